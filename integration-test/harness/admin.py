"""The admin API, and the commands that an operator runs."""

import json
import subprocess
from pathlib import Path

from harness.paths import BINARY
from harness.process import run
from harness.rules import DOMAIN
from harness.server import Server
from harness.web import Json, Response, fetch

TOKEN = "open-sesame-7f3a"
WITH_TOKEN = {"ADMIN_TOKEN": TOKEN}
READ_TOKEN = "look-only-21c9"
WITH_BOTH_TOKENS = WITH_TOKEN | {"ADMIN_READ_TOKEN": READ_TOKEN}


def headgate(*arguments: str | int | Path, **env: str) -> subprocess.CompletedProcess[str]:
    """Runs a subcommand with no variables but those given."""
    return run([BINARY, *arguments], env)


def location_of(server: Server) -> dict[str, str]:
    """The variables by which `usage` and `reset` find a server."""
    return {name: server.env[name] for name in ("DEBUG_HOST", "DEBUG_PORT")}


def command(server: Server, *arguments: str | int | Path) -> subprocess.CompletedProcess[str]:
    """Runs a subcommand that asks this server, with the admin token."""
    return headgate(*arguments, **location_of(server), **WITH_TOKEN)


def answer(server: Server, *arguments: str | int | Path) -> Json:
    """What such a subcommand prints under `--json`. It must succeed."""
    result = command(server, *arguments, "--json")
    assert result.returncode == 0, result.stderr
    return dict(json.loads(result.stdout))


class Admin:
    """Calls one server's admin API. Descriptors are text, as on the command line; with none given, alice's."""

    def __init__(self, server: Server, authorization: str | None = f"Bearer {TOKEN}") -> None:
        self._port = server.debug_port
        self._headers = {} if authorization is None else {"Authorization": authorization}

    def call(self, route: str, body: Json | None = None) -> Response:
        return fetch(self._port, f"/admin/{route}", None if body is None else json.dumps(body).encode(), self._headers)

    def _list(self, name: str, route: str, body: Json | None = None) -> list[Json]:
        response = self.call(route, body)
        assert response.status == 200, response.text
        return list(response.json()[name])

    def usage(self, descriptor: str = "user=alice") -> Json:
        return self._list("descriptors", "usage", {"domain": DOMAIN, "descriptors": [descriptor]})[0]

    def used(self, descriptor: str = "user=alice") -> list[int]:
        """The amount in use under each of the rule's limits."""
        return [limit["used"] for limit in self.usage(descriptor)["limits"]]

    def reset(self, descriptor: str = "user=alice") -> Json:
        return self._list("descriptors", "reset", {"domain": DOMAIN, "descriptors": [descriptor]})[0]

    def most_refused(self) -> list[Json]:
        return self._list("clients", "refused")
