"""Where the project's files and the binary under test are."""

import os
import sys
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
EXAMPLES = PROJECT / "examples"
BINARY = Path(os.environ.get("HEADGATE_BIN", PROJECT / "target/debug/headgate")).absolute()

# Holds the commands that requirements.txt installs, whether or not the environment is activated.
PYTHON_TOOLS = Path(sys.executable).parent
LINKED_TOOLS = PROJECT / "target/tools"


def linked_tool(name: str) -> Path:
    """A program that does not come from Debian, and so may not be on the path."""
    tool = LINKED_TOOLS / name
    assert tool.exists(), f"there is no {name}: run scripts/install-test-tools {name}"
    return tool
