"""Docker or podman, as scripts/test-image chose."""

import json
import os
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from harness.waiting import eventually
from harness.web import Json

ENGINE = os.environ["ENGINE"]
USES_STAND_INS = bool(os.environ["STAND_INS"])
STAND_IN = "localhost/headgate-stand-in"
IMAGE = "localhost/headgate-test"

STARTING_SECONDS = 120
_COMMAND_SECONDS = 900
BUILD_SECONDS = 2 * 3600

Result = subprocess.CompletedProcess[str]


def call(
    command: Sequence[str | Path],
    *,
    check: bool = True,
    env: Mapping[str, str] | None = None,
    seconds: int = _COMMAND_SECONDS,
) -> Result:
    """Runs a command to its end. The result's `stdout` holds both streams."""
    result = subprocess.run(
        command,
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=seconds,
    )
    assert result.returncode == 0 or not check, f"{command} failed:\n{result.stdout}"
    return result


def engine(*arguments: str | Path, check: bool = True) -> Result:
    return call([ENGINE, *arguments], check=check)


def build_arguments() -> dict[str, str]:
    arguments = {"PROFILE": os.environ["PROFILE"]}
    if USES_STAND_INS:
        arguments |= {"BUILD_IMAGE": f"{STAND_IN}/rust", "RUNTIME_IMAGE": f"{STAND_IN}/runtime"}
    return arguments


def build_command() -> list[str]:
    return [ENGINE, "build", *(f"--build-arg={name}={value}" for name, value in build_arguments().items())]


def build(context: Path, *, check: bool = True) -> Result:
    command: list[str | Path] = [*build_command(), "--tag", IMAGE, context]
    return call(command, check=check, env={"BUILDKIT_PROGRESS": "plain"}, seconds=BUILD_SECONDS)


class Container:
    def __init__(self, name: str) -> None:
        self.name = name

    def inspect(self) -> Json:
        output = subprocess.check_output([ENGINE, "container", "inspect", self.name])
        return dict(json.loads(output)[0])

    def log(self) -> str:
        return engine("logs", self.name).stdout

    def execute(self, *command: str) -> Result:
        return engine("exec", self.name, *command, check=False)

    def is_healthy(self) -> bool:
        # podman schedules its checks through systemd, which the machine may lack.
        if ENGINE == "podman":
            return engine("healthcheck", "run", self.name, check=False).returncode == 0
        return bool(self.inspect()["State"]["Health"]["Status"] == "healthy")

    def wait_until_healthy(self) -> None:
        eventually(self.is_healthy, f"{self.name} to be healthy", STARTING_SECONDS)

    def stop(self) -> int:
        """The exit code after SIGTERM. It is 137 if the engine had to kill the process."""
        engine("stop", "-t", "30", self.name)
        return int(self.inspect()["State"]["ExitCode"])
