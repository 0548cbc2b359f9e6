"""A name server with one SRV name, whose targets are all on loopback."""

import socket
import socketserver
import struct

from harness.ports import LOOPBACK
from harness.sandbox import Sandbox

SERVICE = "_memcache._tcp.cache.test"

_A, _SRV, _CLASS_IN = 1, 33, 1
_HEADER_LENGTH = 12
_AUTHORITATIVE_ANSWER = 0x8580
_POINTER_TO_QUESTION = b"\xc0\x0c"


class NameServer:
    """Answers for `SERVICE` with `ports` on the host `target`, in the order given. A test may change `ports`."""

    # Resolves without a lookup, so no question can reach the machine's own name servers.
    target = "localhost."

    def __init__(self, box: Sandbox, *ports: int) -> None:
        self.ports = list(ports)
        self.srv_queries = 0
        answer = self._answer

        class Handler(socketserver.BaseRequestHandler):
            def handle(self) -> None:
                query, channel = self.request
                channel.sendto(answer(query), self.client_address)

        self.address = f"{LOOPBACK}:{box.serve(socketserver.UDPServer((LOOPBACK, 0), Handler))}"

    def _answer(self, query: bytes) -> bytes:
        name_end = query.index(0, _HEADER_LENGTH) + 1
        name, (kind,) = query[_HEADER_LENGTH:name_end].lower(), struct.unpack_from("!H", query, name_end)
        records = []
        if (name, kind) == (_encode(SERVICE), _SRV):
            self.srv_queries += 1
            records = [struct.pack("!HHH", 0, 0, port) + _encode(self.target) for port in self.ports]
        elif (name, kind) == (_encode(self.target), _A):
            records = [socket.inet_aton(LOOPBACK)]

        header = query[:2] + struct.pack("!HHHHH", _AUTHORITATIVE_ANSWER, 1, len(records), 0, 0)
        # A time to live of 0 keeps the answers out of caches.
        answers = (
            _POINTER_TO_QUESTION + struct.pack("!HHIH", kind, _CLASS_IN, 0, len(data)) + data for data in records
        )
        return header + query[_HEADER_LENGTH : name_end + 4] + b"".join(answers)


def _encode(name: str) -> bytes:
    return b"".join(bytes([len(label)]) + label.encode() for label in name.rstrip(".").split(".")) + b"\0"
