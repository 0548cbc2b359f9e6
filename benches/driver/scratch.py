"""A sandbox for one measurement."""

import contextlib
import io
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from harness.sandbox import Sandbox


@contextlib.contextmanager
def scratch() -> Iterator[Sandbox]:
    """The harness prints each process's log as it ends. That is held back, and shown only after a failure."""
    logs = io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(logs),
            tempfile.TemporaryDirectory(prefix="headgate-") as folder,
            Sandbox(Path(folder)) as box,
        ):
            yield box
    except Exception:
        print(logs.getvalue(), file=sys.stderr)
        raise
