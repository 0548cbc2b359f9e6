"""An in-process gRPC server with one method."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc

from harness.ports import LOOPBACK
from harness.sandbox import Sandbox


def serve_grpc(box: Sandbox, service: str, method: str, handler: Any, threads: int = 2) -> int:
    """Returns its port."""
    handlers = grpc.method_handlers_generic_handler(service, {method: handler})
    server = grpc.server(ThreadPoolExecutor(threads), [handlers])
    port = server.add_insecure_port(f"{LOOPBACK}:{box.port()}")
    server.start()
    box.callback(server.stop, None)
    return int(port)
