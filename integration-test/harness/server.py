"""The server under test."""

import functools
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import grpc

from harness.client import Client
from harness.metrics import MetricsPage
from harness.paths import BINARY
from harness.ports import LOOPBACK
from harness.process import Command, Process
from harness.rules import rule_file, write_files
from harness.sandbox import Sandbox
from harness.waiting import eventually
from harness.web import Json, Response, fetch, status_of

# None leaves a variable unset that the harness would otherwise set.
Env = Mapping[str, str | int | Path | None]


def linked_as(box: Sandbox, name: str) -> Path:
    """The binary under another name, as the container image offers it."""
    link = box.folder("bin") / name
    link.symlink_to(BINARY)
    return link


def run_tool(box: Sandbox, *command: str | Path) -> Process:
    """Runs the binary to its end. It has a server's settings, so that it stays on loopback should it serve instead."""
    process = Server(box, command=command).spawn().process
    process.exit_code()
    return process


class Server:
    """A server configured through its environment alone, as a deployment would. Nothing runs until `start`.

    `rules` is one file's text, or several by name. Unless `env` names a store, the server counts in memory.
    """

    process: Process

    def __init__(
        self,
        box: Sandbox,
        env: Env | None = None,
        rules: str | Mapping[str, str] | None = None,
        command: Command = (BINARY,),
    ) -> None:
        self._box = box
        self._command = command
        self.http_port, self.grpc_port, self.debug_port = box.port(), box.port(), box.port()
        self.address = f"{LOOPBACK}:{self.grpc_port}"
        self.metrics = MetricsPage(self.debug_port)

        root = box.folder("runtime")
        self.rules_folder = root / "ratelimit" / "config"
        self.rules_folder.mkdir(parents=True)
        self.write(rule_file() if rules is None else rules)

        env = env or {}
        settings: Env = {
            "PATH": "/usr/bin:/bin",
            "HOST": LOOPBACK,
            "GRPC_HOST": LOOPBACK,
            "DEBUG_HOST": LOOPBACK,
            "PORT": self.http_port,
            "GRPC_PORT": self.grpc_port,
            "DEBUG_PORT": self.debug_port,
            "RUNTIME_ROOT": root,
            "RUNTIME_SUBDIRECTORY": "ratelimit",
            "RUNTIME_WATCH_ROOT": "false",
            "RUNTIME_IGNOREDOTFILES": "true",
            "USE_STATSD": "false",
            "BACKEND_TYPE": None if "REDIS_URL" in env else "memory",
            **env,
        }
        self.env = {name: str(value) for name, value in settings.items() if value is not None}

    def write(self, rules: str | Mapping[str, str]) -> None:
        write_files(self.rules_folder, {"rules.yaml": rules} if isinstance(rules, str) else rules)

    def spawn(self) -> Self:
        """Runs the server without waiting for it."""
        self.process = Process(self._box, self._command, self.env)
        return self

    def start(self, *, healthy: bool = True) -> Self:
        """Runs the server until it listens and, unless told otherwise, reports that it is healthy."""
        self.spawn()
        for listener in (self.http_port, self.debug_port, self._grpc_listener()):
            self.process.wait_for_listener(listener)
        if healthy:
            self.wait_until_healthy()
        return self

    def _grpc_listener(self) -> int | Path:
        return Path(self.env["GRPC_UDS"]) if "GRPC_UDS" in self.env else self.grpc_port

    def healthy(self) -> bool:
        return status_of(self.http_port, "/healthcheck") == 200

    def wait_until_healthy(self) -> None:
        self.process.wait_until(self.healthy, "to be healthy")

    @functools.cached_property
    def client(self) -> Client:
        return self.connect()

    def connect(self, tls: grpc.ChannelCredentials | None = None) -> Client:
        """A client with a connection of its own."""
        listener = self._grpc_listener()
        return Client(self._box, f"unix:{listener}" if isinstance(listener, Path) else self.address, tls)

    def post(self, body: Json | str, headers: Mapping[str, str] | None = None) -> Response:
        """Sends a request, or any text, to /json."""
        return fetch(self.http_port, "/json", (body if isinstance(body, str) else json.dumps(body)).encode(), headers)

    def debug_page(self, path: str) -> str:
        response = fetch(self.debug_port, path)
        assert response.status == 200, f"{path} answered {response.status}"
        return response.text

    def loads(self) -> tuple[float, float]:
        """How many times rules have been loaded, and how many times refused."""
        metric = "ratelimit_service_config_load"
        return self.metrics.value(f"{metric}_success"), self.metrics.value(f"{metric}_error")

    def log(self) -> str:
        return self.process.stderr()

    def log_lines(self, *words: str) -> list[str]:
        """The log's lines that hold all of `words`, in any letter case."""
        return [line for line in self.log().splitlines() if all(word.lower() in line.lower() for word in words)]

    def log_points_at(self, file: str, *position: int) -> bool:
        """Whether the log names a file, followed by a line and perhaps a column."""
        return re.search(r"\D+".join([re.escape(file), *map(str, position)]) + r"\b", self.log()) is not None

    def wait_for_log(self, *words: str) -> list[str]:
        return eventually(lambda: self.log_lines(*words), f"a log line with {words}")
