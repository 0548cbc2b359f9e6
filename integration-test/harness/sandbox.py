"""The lifetime, folder and ports of one test."""

import contextlib
import itertools
import socketserver
import threading
from pathlib import Path

from harness.ports import reserved_port


class Sandbox(contextlib.ExitStack):
    """Owns what a test starts, and ends it in reverse order."""

    def __init__(self, root: Path) -> None:
        super().__init__()
        self.root = root
        self._serial = itertools.count(1)

    def path(self, name: str) -> Path:
        """A path that ends in `name` and that nothing has used yet."""
        return self.root / f"{next(self._serial)}-{name}"

    def folder(self, name: str) -> Path:
        path = self.path(name)
        path.mkdir()
        return path

    def file(self, name: str, text: str) -> Path:
        path = self.path(name)
        path.write_text(text)
        return path

    def port(self) -> int:
        return self.enter_context(reserved_port())

    def serve(self, server: socketserver.TCPServer) -> int:
        """Runs an in-process TCP or UDP server on a thread, and returns its port."""
        self.enter_context(server)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        self.callback(server.shutdown)
        return server.server_address[1]
