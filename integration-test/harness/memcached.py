"""One memcached server."""

import getpass
import socket
import urllib.parse
from collections.abc import Iterator

from harness.certificates import ServerTls
from harness.ports import LOOPBACK
from harness.process import Process
from harness.sandbox import Sandbox
from harness.waiting import LONGEST_WAIT


def memcached_env(*nodes: "Memcached") -> dict[str, str]:
    return {"BACKEND_TYPE": "memcache", "MEMCACHE_HOST_PORT": ",".join(node.address for node in nodes)}


class Memcached:
    """Listens on a TCP port, with TLS if asked, and on a plain one, which is how the test itself looks inside."""

    def __init__(self, box: Sandbox, tls: ServerTls | None = None) -> None:
        self.port, self._plain_port = box.port(), box.port()
        self.address = f"{LOOPBACK}:{self.port}"
        self.env = memcached_env(self)

        # Without the maintainer thread, no key moves and no crawl runs while the test lists the keys.
        command = ["memcached", "-u", getpass.getuser(), "-t", "1", "-o", "no_lru_maintainer", "-l", self.address]
        command += ["-l", f"{'notls:' if tls else ''}{LOOPBACK}:{self._plain_port}"]
        if tls:
            command += ["-Z", "-o", f"ssl_chain_cert={tls.identity.certificate},ssl_key={tls.identity.key}"]
            if tls.client_authority:
                command += ["-o", f"ssl_verify_mode=2,ssl_ca_cert={tls.client_authority.certificate}"]
        self.process = Process(box, command)
        self._wait()

    def _wait(self) -> None:
        self.process.wait_for_listener(self.port)
        self.process.wait_for_listener(self._plain_port)

    def restart(self) -> None:
        self.process.restart()
        self._wait()

    def expiries(self) -> dict[str, int]:
        """When each key expires, in Unix seconds; -1 is never."""
        lines = self._ask("lru_crawler metadump all")
        items = [dict(field.split("=", 1) for field in line.split()) for line in lines]
        return {urllib.parse.unquote(item["key"]): int(item["exp"]) for item in items}

    def counters(self) -> dict[str, int]:
        replies = {key: list(self._ask(f"get {key}")) for key in self.expiries()}
        return {key: int(reply[1]) for key, reply in replies.items() if reply}

    def total(self) -> int:
        return sum(self.counters().values())

    def _ask(self, command: str) -> Iterator[str]:
        with socket.create_connection((LOOPBACK, self._plain_port), LONGEST_WAIT) as connection:
            connection.sendall(f"{command}\r\n".encode())
            with connection.makefile(encoding="utf-8") as replies:
                while (line := replies.readline().strip()) != "END":
                    if not line or line.startswith(("BUSY", "ERROR", "CLIENT_ERROR", "SERVER_ERROR")):
                        raise RuntimeError(f"memcached answered {line!r} to {command!r}")
                    yield line
