"""Fixtures that every test may use."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness.certificates import Authority
from harness.paths import BINARY
from harness.redis import Redis
from harness.sandbox import Sandbox
from harness.waiting import HOUR, clear_window_edge


def pytest_sessionstart() -> None:
    if not os.access(BINARY, os.X_OK):
        raise pytest.UsageError(f"no server at {BINARY}: run `cargo build`, or set HEADGATE_BIN")


@pytest.fixture
def box() -> Iterator[Sandbox]:
    # Rules in the tests count by the hour or the day, and midnight is also the end of an hour.
    clear_window_edge(HOUR, margin=45)
    # pytest's own tmp_path can be longer than a Unix socket's path may be.
    with tempfile.TemporaryDirectory(prefix="headgate-") as folder, Sandbox(Path(folder)) as sandbox:
        yield sandbox


@pytest.fixture
def redis(box: Sandbox) -> Redis:
    return Redis(box)


@pytest.fixture
def authority(box: Sandbox) -> Authority:
    return Authority(box)
