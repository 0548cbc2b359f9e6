"""A web server that publishes rules, for CONFIG_TYPE=HTTP."""

import hashlib
import http.server
import ssl
from dataclasses import dataclass

from harness.certificates import ServerTls
from harness.ports import LOOPBACK
from harness.sandbox import Sandbox
from harness.waiting import eventually
from harness.web import Handler


@dataclass(frozen=True)
class Poll:
    headers: dict[str, str]  # By name in lower case.
    status: int


class RuleSite:
    """Serves `body` at /rules, with `status`. `redirects` maps other paths to a location."""

    def __init__(self, box: Sandbox, body: str, tls: ServerTls | None = None, *, etags: bool = True) -> None:
        self.body, self.status = body, 200
        self.redirects: dict[str, str] = {}
        self.polls: list[Poll] = []
        site = self

        class Publisher(Handler):
            def do_GET(self) -> None:
                status, body = site.status, site.body.encode()
                headers = {"ETag": f'"{hashlib.sha256(body).hexdigest()}"'} if etags else {}
                if self.path in site.redirects:
                    status, body, headers = 302, b"", {"Location": site.redirects[self.path]}
                elif status == 200 and etags and self.headers["If-None-Match"] == headers["ETag"]:
                    status, body = 304, b""
                site.polls.append(Poll({name.lower(): value for name, value in self.headers.items()}, status))
                self.reply(status, body, headers)

        server = http.server.ThreadingHTTPServer((LOOPBACK, 0), Publisher)
        if tls:
            server.socket = _context(tls).wrap_socket(server.socket, server_side=True)
        self.origin = f"{'https' if tls else 'http'}://{LOOPBACK}:{box.serve(server)}"
        self.url = f"{self.origin}/rules"
        self.env = {"CONFIG_TYPE": "HTTP", "CONFIG_HTTP_URL": self.url, "CONFIG_HTTP_INTERVAL": "50ms"}

    def wait_for_polls(self, count: int = 3) -> None:
        """After three, one poll that began after this call has been taken in."""
        wanted = len(self.polls) + count
        eventually(lambda: len(self.polls) >= wanted, f"{count} more polls")


def _context(tls: ServerTls) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tls.identity.certificate, tls.identity.key)
    if tls.client_authority:
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(tls.client_authority.certificate)
    return context
