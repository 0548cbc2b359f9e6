"""A gRPC client that writes its own HTTP/2 frames, to do what gRPC libraries will not: split, stall and batch them."""

import itertools
import socket
import ssl
from collections import defaultdict

from envoy.service.ratelimit.v3 import rls_pb2
from google.protobuf import json_format

from harness.client import ERROR
from harness.messages import METHOD, encoded
from harness.ports import LOOPBACK
from harness.sandbox import Sandbox
from harness.waiting import LONGEST_WAIT
from harness.web import Json

DATA, HEADERS, RST_STREAM, SETTINGS, PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = 0, 1, 3, 4, 6, 7, 8, 9
END_STREAM, ACK, END_HEADERS, PADDED = 1, 1, 4, 8

_CANCEL = 8
_PREFIX_LENGTH = 5
_WIDE_WINDOW = 1 << 30


def prefixed(message: bytes, compressed: bool = False) -> bytes:
    """A message as it travels in DATA frames."""
    return bytes([compressed]) + len(message).to_bytes(4) + message


def header_block(timeout: str | None = None) -> bytes:
    """A call's headers as HPACK literals. `timeout` is in gRPC's form, such as `20m`."""
    headers = {":method": "POST", ":scheme": "http", ":path": METHOD, ":authority": "headgate"}
    headers |= {"content-type": "application/grpc", "te": "trailers"} | ({"grpc-timeout": timeout} if timeout else {})
    return b"".join(
        b"\0" + b"".join(bytes([len(text)]) + text.encode() for text in header) for header in headers.items()
    )


class FrameClient:
    """Frames queue up until `flush` or a wait for a reply, so that many calls can leave in one write."""

    def __init__(self, box: Sandbox, port: int, tls: ssl.SSLContext | None = None) -> None:
        connection = socket.create_connection((LOOPBACK, port), LONGEST_WAIT)
        self._socket = box.enter_context(tls.wrap_socket(connection) if tls else connection)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._incoming = box.enter_context(self._socket.makefile("rb"))
        self._outgoing = bytearray(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
        self._streams = itertools.count(1, 2)
        self._bodies: defaultdict[int, bytes] = defaultdict(bytes)
        self._ended: set[int] = set()
        self.queue(SETTINGS, 0)
        self.queue(WINDOW_UPDATE, 0, _WIDE_WINDOW.to_bytes(4))

    def queue(self, kind: int, stream: int, payload: bytes = b"", flags: int = 0) -> None:
        self._outgoing += len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload

    def flush(self, piece: int | None = None) -> None:
        """Sends what is queued, in writes of `piece` bytes or in one."""
        step = piece or len(self._outgoing) or 1
        for start in range(0, len(self._outgoing), step):
            self._socket.sendall(self._outgoing[start : start + step])
        self._outgoing.clear()

    def new_stream(self) -> int:
        return next(self._streams)

    def begin(self, timeout: str | None = None) -> int:
        """Queues a call's headers alone, and returns its stream."""
        stream = self.new_stream()
        self.queue(HEADERS, stream, header_block(timeout), END_HEADERS)
        return stream

    def call(self, body: Json | bytes, timeout: str | None = None) -> int:
        """Queues a whole call, and returns its stream. Bytes are sent as they are, so they need their prefix."""
        stream = self.begin(timeout)
        self.queue(DATA, stream, body if isinstance(body, bytes) else prefixed(encoded(body)), END_STREAM)
        return stream

    def cancel(self, stream: int) -> None:
        self.queue(RST_STREAM, stream, _CANCEL.to_bytes(4))

    def hang_up(self) -> None:
        self._socket.shutdown(socket.SHUT_RDWR)

    def has_ended(self, stream: int) -> bool:
        """As far as the frames read so far tell."""
        return stream in self._ended

    def wait(self, stream: int) -> None:
        """Until the server has ended the stream."""
        self.flush()
        while not self.has_ended(stream):
            self._receive()

    def wait_for_goaway(self) -> None:
        self.flush()
        while self._receive() != GOAWAY:
            pass

    def reply(self, stream: int) -> Json:
        """The reply in proto3 JSON form, which is empty if the call failed."""
        self.wait(stream)
        message = rls_pb2.RateLimitResponse.FromString(self._bodies.pop(stream, b"")[_PREFIX_LENGTH:])
        return json_format.MessageToDict(message)

    def outcome(self, stream: int) -> str:
        """OK, OVER_LIMIT or ERROR."""
        return str(self.reply(stream).get("overallCode", ERROR))

    def _receive(self) -> int:
        """Takes in one frame, and returns its type."""
        head = self._incoming.read(9)
        if not head:
            raise ConnectionError("the server closed the connection")
        kind, flags, stream = head[3], head[4], int.from_bytes(head[5:])
        payload = self._incoming.read(int.from_bytes(head[:3]))
        if kind == DATA:
            self._bodies[stream] += payload
        if kind == RST_STREAM or (kind in (DATA, HEADERS) and flags & END_STREAM):
            self._ended.add(stream)
        if kind in (SETTINGS, PING) and not flags & ACK:
            self.queue(kind, 0, payload if kind == PING else b"", ACK)
            self.flush()
        return kind
