"""One Redis or Valkey server."""

from pathlib import Path
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from harness.certificates import ServerTls
from harness.paths import linked_tool
from harness.ports import LOOPBACK
from harness.process import Process
from harness.sandbox import Sandbox
from harness.waiting import LONGEST_WAIT

_LINKED = {"valkey": "valkey-server", "redis-6": "redis-server-6"}


def _command(program: str) -> str | Path:
    return "redis-server" if program == "redis" else linked_tool(_LINKED[program])


def redis_env(url: str, kind: str | None = None) -> dict[str, str]:
    return {"REDIS_SOCKET_TYPE": "tcp", "REDIS_URL": url} | ({"REDIS_TYPE": kind} if kind else {})


class Redis:
    """Listens on a TCP port, with TLS if asked, and on a Unix socket, which is how the test itself looks inside.

    `options` are further arguments of redis-server. `config` is the text of its file, which a sentinel needs.
    `program` is `redis`, `valkey` or `redis-6`.
    """

    default_program = "redis"

    def __init__(
        self,
        box: Sandbox,
        *options: str | int,
        password: str | None = None,
        tls: ServerTls | None = None,
        port: int | None = None,
        config: str = "",
        program: str | None = None,
    ) -> None:
        self._box = box
        self._password = password
        self.port = port or box.port()
        self.address = f"{LOOPBACK}:{self.port}"
        self.env = redis_env(self.address)
        folder = box.folder("redis")
        self.socket = folder / "redis.sock"

        arguments = ["--bind", LOOPBACK, "--unixsocket", self.socket, "--dir", folder, "--save", ""]
        arguments += _tls_options(self.port, tls) if tls else ["--port", str(self.port)]
        if password:
            arguments += ["--requirepass", password, "--masterauth", password]
        command = _command(program or self.default_program)
        self.process = Process(box, [command, box.file("redis.conf", config), *options, *map(str, arguments)])
        self.process.wait_for_listener(self.socket)
        self.client = self.connect()

    def connect(self, database: int = 0) -> Any:
        """A redis-py client. It is untyped because that library's types mix its blocking and async replies."""
        client = redis.Redis(
            unix_socket_path=str(self.socket),
            db=database,
            password=self._password,
            decode_responses=True,
            socket_timeout=LONGEST_WAIT,
            retry=Retry(NoBackoff(), 1),
        )
        self._box.callback(client.close)
        return client

    def restart(self) -> None:
        self.process.restart()
        self.process.wait_for_listener(self.socket)

    def counters(self, database: int = 0) -> dict[str, int]:
        client = self.connect(database) if database else self.client
        keys = [key for key in client.keys("*") if "headgate_replicas" not in key]
        return {key: int(count) for key in keys if (count := client.get(key)) is not None}

    def total(self) -> int:
        """The hits counted here, over all keys."""
        return sum(self.counters().values())

    def is_synchronised(self) -> bool:
        """Whether this replica has its master's data."""
        return bool(self.client.info("replication").get("master_link_status") == "up")

    def drop_connections(self) -> None:
        """Makes every client dial again."""
        self.client.client_kill_filter(_type="normal", skipme=True)


def _tls_options(port: int, tls: ServerTls) -> list[str]:
    # Redis wants a CA file for its own outgoing links even when it checks no client.
    trusted = tls.client_authority.certificate if tls.client_authority else tls.identity.certificate
    options = {
        "--port": 0,
        "--tls-port": port,
        "--tls-cert-file": tls.identity.certificate,
        "--tls-key-file": tls.identity.key,
        "--tls-ca-cert-file": trusted,
        "--tls-auth-clients": "yes" if tls.client_authority else "no",
        "--tls-cluster": "yes",
        "--tls-replication": "yes",
    }
    return [str(word) for option in options.items() for word in option]
