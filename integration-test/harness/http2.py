"""Just enough HTTP/2 to watch the life of a connection, which gRPC libraries hide."""

import socket
from collections.abc import Iterator

SETTINGS, PING, GOAWAY = 4, 6, 7

_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_HEADER_LENGTH = 9
_ACK = 1


def frame_types(connection: socket.socket) -> Iterator[int]:
    """Opens HTTP/2, and yields the type of each frame that the server sends until it closes the connection."""
    connection.sendall(_PREFACE + _frame(SETTINGS))
    with connection.makefile("rb") as stream:
        try:
            while len(header := stream.read(_HEADER_LENGTH)) == _HEADER_LENGTH:
                payload = stream.read(int.from_bytes(header[:3]))
                kind, flags = header[3], header[4]
                yield kind
                if kind in (SETTINGS, PING) and not flags & _ACK:
                    connection.sendall(_frame(kind, _ACK, payload if kind == PING else b""))
        except ConnectionError:
            return


def _frame(kind: int, flags: int = 0, payload: bytes = b"") -> bytes:
    return len(payload).to_bytes(3) + bytes([kind, flags]) + bytes(4) + payload
