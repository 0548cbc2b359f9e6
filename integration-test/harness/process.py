"""Child processes that end with their sandbox."""

import subprocess
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from harness.ports import listening
from harness.sandbox import Sandbox
from harness.waiting import LONGEST_WAIT, eventually

Command = Sequence[str | int | Path]

_REPORTED_CHARACTERS = 4000


class Process:
    """A running command. Without `env`, it inherits the tests' environment."""

    def __init__(self, box: Sandbox, command: Command, env: Mapping[str, str] | None = None) -> None:
        self.name = Path(str(command[0])).name
        self._command = [str(word) for word in command]
        self._env = env
        self._folder = box.root
        self._stdout = box.file(f"{self.name}.out", "")
        self._stderr = box.file(f"{self.name}.err", "")
        self._child = self._spawn()
        box.callback(self._report)
        box.callback(self.kill)

    def _spawn(self) -> subprocess.Popen[bytes]:
        with self._stdout.open("ab") as stdout, self._stderr.open("ab") as stderr:
            return subprocess.Popen(
                self._command, env=self._env, cwd=self._folder, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr
            )

    def _report(self) -> None:
        """pytest shows what this prints when the test has failed."""
        if output := self.output():
            print(f"--- {self.name} ---\n{output[-_REPORTED_CHARACTERS:]}")

    @property
    def pid(self) -> int:
        return self._child.pid

    def alive(self) -> bool:
        return self._child.poll() is None

    def stdout(self) -> str:
        return self._stdout.read_text(errors="replace")

    def stderr(self) -> str:
        return self._stderr.read_text(errors="replace")

    def output(self) -> str:
        return self.stdout() + self.stderr()

    def signal(self, number: int) -> None:
        self._child.send_signal(number)

    def kill(self) -> None:
        self._child.kill()
        self._child.wait()

    def restart(self) -> None:
        """Kills the process if it still runs, and runs the same command again. The logs carry on."""
        self.kill()
        self._child = self._spawn()

    def exit_code(self, seconds: float = LONGEST_WAIT) -> int:
        """Waits for the process to end by itself."""
        return self._child.wait(seconds)

    def wait_until(self, probe: Callable[[], object], what: str) -> None:
        """Like `eventually`, but fails at once if the process exits."""
        eventually(lambda: not self.alive() or probe(), f"{self.name} {what}")
        if not self.alive():
            raise AssertionError(f"{self.name} exited with {self._child.returncode}:\n{self.output()}")

    def wait_for_listener(self, where: int | Path) -> None:
        self.wait_until(lambda: listening(where), f"to listen on {where}")


def run(command: Command, env: Mapping[str, str] | None = None) -> subprocess.CompletedProcess[str]:
    """Runs a command to its end."""
    words = [str(word) for word in command]
    return subprocess.run(words, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=60)


def write_program(path: Path, script: str) -> None:
    """A shell script that stands in for a program."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/bash\n{script}\n")
    path.chmod(0o755)
