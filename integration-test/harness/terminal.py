"""A shell in which the manual's commands are typed, one after another."""

import os
import shutil
import signal
import subprocess
from collections.abc import Mapping
from pathlib import Path

from harness.manual import Block, Exchange
from harness.paths import BINARY, PROJECT
from harness.process import write_program
from harness.sandbox import Sandbox
from harness.waiting import eventually, settled

# They change nothing, and read what arrives a moment after a response.
_REPEATABLE = ("headgate usage", "headgate refused", "headgate replay")


def checkout(box: Sandbox) -> Path:
    """A copy of the files that the manual's commands use, as it is after a build."""
    folder = box.folder("headgate")
    for name in ("config", "deploy", "examples"):
        shutil.copytree(PROJECT / name, folder / name)
    (folder / "target/debug").mkdir(parents=True)
    (folder / "target/debug/headgate").symlink_to(BINARY)
    return folder


class Terminal:
    """`replacements` turn what the page says into what the test has, such as its ports."""

    def __init__(
        self,
        box: Sandbox,
        folder: Path,
        env: Mapping[str, str],
        replacements: Mapping[str, str],
        seconds_for_a_command: float = 60,
    ) -> None:
        self._box, self._replacements, self._seconds = box, replacements, seconds_for_a_command
        self._programs = box.folder("bin")
        path = f"{self._programs}:{folder}/target/debug:{env.get('PATH', os.defpath)}"
        env = {"HOME": str(box.folder("home")), **env, "PATH": path}
        self._shell = subprocess.Popen(
            ["bash"], cwd=folder, env=env, stdin=subprocess.PIPE, text=True, start_new_session=True
        )
        box.callback(self._close)

    def _close(self) -> None:
        os.killpg(self._shell.pid, signal.SIGKILL)
        self._shell.communicate()

    def stand_in(self, program: str, script: str) -> None:
        write_program(self._programs / program, script)

    def type_in(self, command: str) -> tuple[int, str]:
        """The exit code, and both streams as a terminal would show them."""
        for said, meant in self._replacements.items():
            command = command.replace(said, meant)
        script, output, code = self._box.file("command", command), self._box.path("output"), self._box.file("code", "")
        assert self._shell.stdin
        print(f"source {script} >{output} 2>&1 </dev/null; echo $? >{code}", file=self._shell.stdin, flush=True)
        return int(eventually(code.read_text, f"`{command}` to end", self._seconds)), output.read_text()

    def output_of(self, command: str) -> str:
        code, printed = self.type_in(command)
        assert code == 0, f"$ {command}\n{printed}"
        return printed

    def follow(self, block: Block) -> None:
        for exchange in block.exchanges():
            self.exchange(exchange)

    def exchange(self, exchange: Exchange) -> None:
        """The command must print what the page shows, and fail only if that is an error."""
        if exchange.command.startswith(_REPEATABLE):
            settled(lambda: exchange.fits(self.type_in(exchange.command)[1]), True)
        code, printed = self.type_in(exchange.command)
        report = f"$ {exchange.command}\n{printed}"
        assert exchange.fits(printed), report
        assert (code != 0) == ("error: " in (exchange.shown or "")), report
