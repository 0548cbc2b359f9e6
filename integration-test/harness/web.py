"""A one-call HTTP client, and a backend for Envoy to forward to."""

import contextlib
import http.client
import http.server
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from harness.ports import LOOPBACK
from harness.sandbox import Sandbox
from harness.waiting import LONGEST_WAIT

Json = dict[str, Any]


@dataclass(frozen=True)
class Response:
    status: int
    headers: http.client.HTTPMessage
    text: str

    def json(self) -> Any:
        return json.loads(self.text)


def fetch(
    port: int,
    path: str = "/",
    body: bytes | None = None,
    headers: Mapping[str, str] | None = None,
    *,
    host: str = LOOPBACK,
    source: str | None = None,
) -> Response:
    """A GET, or a POST if there is a body, on a new connection. `source` is the loopback address to call from."""
    connection = http.client.HTTPConnection(host, port, LONGEST_WAIT, (source, 0) if source else None)
    with contextlib.closing(connection):
        connection.request("GET" if body is None else "POST", path, body, headers or {})
        response = connection.getresponse()
        return Response(response.status, response.headers, response.read().decode(errors="replace"))


def status_of(port: int, path: str) -> int | None:
    """The status of a GET, or None while nothing answers."""
    try:
        return fetch(port, path).status
    except (OSError, http.client.HTTPException):
        return None


class Handler(http.server.BaseHTTPRequestHandler):
    """A base for in-process HTTP servers that keeps their requests out of the test's output."""

    def body(self) -> bytes:
        return self.rfile.read(int(self.headers.get("Content-Length", 0)))

    def reply(self, status: int, body: bytes = b"", headers: Mapping[str, str] | None = None) -> None:
        self.send_response(status)
        for name, value in {"Content-Length": str(len(body)), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass


class _Server(http.server.ThreadingHTTPServer):
    request_queue_size = 128  # The default, 5, drops connections under concurrent load.


def serve_http(box: Sandbox, handler: type[Handler]) -> int:
    return box.serve(_Server((LOOPBACK, 0), handler))


def backend(box: Sandbox) -> int:
    """The port of a server that answers every request with 200."""

    class AlwaysOk(Handler):
        def do_GET(self) -> None:
            self.reply(200, b"backend\n")

        def do_POST(self) -> None:
            self.body()
            self.do_GET()

    return serve_http(box, AlwaysOk)
