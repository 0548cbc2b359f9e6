"""Where the project's files and the binary under test are."""

import os
import sys
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
EXAMPLES = PROJECT / "examples"
BINARY = Path(os.environ.get("HEADGATE_BIN", PROJECT / "target/debug/headgate")).absolute()

# Holds the commands that requirements.txt installs, whether or not the environment is activated.
PYTHON_TOOLS = Path(sys.executable).parent
