"""The compose file, brought up from a copy of the project."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

import yaml

from harness.web import Json
from image.engine import ENGINE, IMAGE, STAND_IN, USES_STAND_INS, Container, Result, build_arguments, call, engine

_PROJECT_NAME = "headgate-test"


def _overrides() -> Json:
    """Only the images differ from the compose file."""
    services: Json = {"headgate": {"image": IMAGE, "build": {"args": build_arguments()}}}
    if USES_STAND_INS:
        services |= {name: {"image": f"{STAND_IN}/{name}"} for name in ("redis", "envoy", "backend", "prometheus")}
        services["xds"] = {"build": {"args": {"PYTHON_IMAGE": f"{STAND_IN}/python"}}}
    return {"services": services}


class Demo:
    def __init__(self, project: Path, *, over_xds: bool = False) -> None:
        self.rules = project / "examples/envoy/rules/edge.yaml"
        self._over_xds = over_xds
        self._env = {"CONFIG_TYPE": "GRPC_XDS_SOTW" if over_xds else "", "ADMIN_TOKEN": ""}

        file, overrides = project / "docker-compose.yml", project / "overrides.json"
        overrides.write_text(json.dumps(_overrides()))
        self._services: Json = yaml.safe_load(file.read_text())["services"]
        program = ["docker", "compose"] if ENGINE == "docker" else ["podman-compose"]
        profile = ["--profile", "xds"] if over_xds else []
        self.command = [*program, "-p", _PROJECT_NAME, "-f", str(file), "-f", str(overrides), *profile]

    def compose(self, *arguments: str, check: bool = True) -> Result:
        return call([*self.command, *arguments], check=check, env=self._env)

    def container(self, service: str) -> Container:
        labels = [f"com.docker.compose.project={_PROJECT_NAME}", f"com.docker.compose.service={service}"]
        listed = engine("ps", "--all", "--quiet", *(f"--filter=label={label}" for label in labels))
        return Container(listed.stdout.split()[-1])

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        rules = self.rules.read_text()
        try:
            self._start()
            yield
        finally:
            # pytest shows this when a test has failed.
            print(self.compose("logs", check=False).stdout)
            self.compose("down", "--timeout", "2", check=False)
            self.rules.write_text(rules)

    def _start(self) -> None:
        if self._over_xds:
            self.compose("build", "xds")
            self._up("xds")
        if ENGINE == "podman":
            self._start_healthy_dependencies("envoy")
        self._up()

    def _start_healthy_dependencies(self, service: str) -> None:
        """What compose does itself, except under a podman that is before 4.6 or has no systemd."""
        for name, dependency in self._services[service].get("depends_on", {}).items():
            if dependency["condition"] == "service_healthy":
                self._start_healthy_dependencies(name)
                self._up(name)
                self.container(name).wait_until_healthy()

    def _up(self, *services: str) -> None:
        self.compose("up", "--detach", "--no-build", "--no-recreate", *services)
