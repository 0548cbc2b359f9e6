"""Release builds of the server and of the load generator."""

import json
import subprocess
from pathlib import Path

from harness.paths import PROJECT


def _build(kind: str, name: str) -> Path:
    command = ["cargo", "build", "--release", "--locked", f"--{kind}", name, "--message-format=json-render-diagnostics"]
    messages = map(json.loads, subprocess.check_output(command, cwd=PROJECT, text=True).splitlines())
    built = {each["target"]["name"]: each["executable"] for each in messages if each.get("executable")}
    return Path(built[name])


def build_headgate() -> Path:
    return _build("bin", "headgate")


def build_generator() -> Path:
    return _build("bench", "load")
