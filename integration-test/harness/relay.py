"""A TCP relay between the server and its store, which can slow or cut what passes."""

import contextlib
import queue
import socket
import socketserver
import threading
import time
from collections.abc import Iterator

from harness.frames import FrameClient
from harness.memcached import Memcached
from harness.messages import for_users
from harness.ports import LOOPBACK
from harness.redis import Redis
from harness.sandbox import Sandbox
from harness.server import Server
from harness.waiting import eventually

# Far below the second of silence after which a node is down.
_DRIP_SECONDS = 0.1
# With two replies each, dripping these takes longer than any test waits.
_FILLERS = [f"filler{number}" for number in range(300)]


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True


class Relay:
    """`env` points a server at the relay. New connections go to `store`, which a test may replace.

    Each reply is held for `delay` seconds. The store sees connections come from `source`, on loopback.
    """

    def __init__(self, box: Sandbox, store: Redis | Memcached, delay: float = 0, source: str = LOOPBACK) -> None:
        self.store = store
        self.sent = b""
        self.received = b""
        self._box = box
        self._delay = delay
        self._source = source
        self._cut_commands_at: bytes | None = None
        self._cut_replies_at: int | None = None
        self._flowing = threading.Event()
        self._flowing.set()
        relay = self

        class Handler(socketserver.BaseRequestHandler):
            def handle(self) -> None:
                relay._join(self.request)

        self.address = f"{LOOPBACK}:{box.serve(_Server((LOOPBACK, 0), Handler))}"
        self.env = {name: value.replace(store.address, self.address) for name, value in store.env.items()}

    def cut_commands_before(self, marker: bytes) -> None:
        """Once: the store gets what comes before `marker`, and then the connection ends."""
        self._cut_commands_at = marker

    def cut_replies_after(self, length: int) -> None:
        """Once: the server gets so many bytes of its next replies, and then the connection ends."""
        self._cut_replies_at = length

    @contextlib.contextmanager
    def congested(self, server: Server) -> Iterator[None]:
        """Keeps one call's pipeline under way for the block, so that later calls queue for a node that is up."""
        self._flowing.clear()
        try:
            filler = FrameClient(self._box, server.grpc_port)
            filler.call(for_users(*_FILLERS))
            filler.flush()
            eventually(lambda: _FILLERS[-1].encode() in self.sent, "the filler to reach the store")
            # A node gets no further pipeline once its replies are late.
            time.sleep(2 * _DRIP_SECONDS)
            yield
        finally:
            self._flowing.set()

    def _join(self, near: socket.socket) -> None:
        store, source = (LOOPBACK, self.store.port), (self._source, 0)
        with contextlib.suppress(OSError), socket.create_connection(store, source_address=source) as far:
            for each in (near, far):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._pass_commands, args=(near, far), daemon=True).start()
            self._pass_replies(far, near)

    def _pass_commands(self, near: socket.socket, far: socket.socket) -> None:
        with contextlib.suppress(OSError):
            marker = None
            while not marker and (data := near.recv(1 << 16)):
                if self._cut_commands_at and self._cut_commands_at in data:
                    marker, self._cut_commands_at = self._cut_commands_at, None
                    data = data.partition(marker)[0]
                self.sent += data
                far.sendall(data)
            far.shutdown(socket.SHUT_WR)

    def _replies(self, far: socket.socket) -> Iterator[bytes]:
        held: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

        def hold() -> None:
            with contextlib.suppress(OSError):
                while data := far.recv(1 << 16):
                    held.put((time.monotonic() + self._delay, data))
            held.put((0, b""))

        threading.Thread(target=hold, daemon=True).start()
        while True:
            due, data = held.get()
            if not data:
                return
            time.sleep(max(0, due - time.monotonic()))
            yield data

    def _pass_replies(self, far: socket.socket, near: socket.socket) -> None:
        for data in self._replies(far):
            if self._cut_replies_at is not None:
                length, self._cut_replies_at = self._cut_replies_at, None
                near.sendall(data[:length])
                return
            self.received += data
            while data and not self._flowing.wait(_DRIP_SECONDS):
                line, end, data = data.partition(b"\n")
                near.sendall(line + end)
            near.sendall(data)
