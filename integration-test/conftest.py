"""Fixtures that every test may use."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness.certificates import Authority
from harness.installation import Namespace
from harness.kubernetes import SharedCluster
from harness.paths import BINARY
from harness.redis import Redis
from harness.sandbox import Sandbox
from harness.waiting import HOUR, clear_window_edge

pytest_plugins = ["harness.page_fixtures"]


def pytest_sessionstart() -> None:
    if not os.access(BINARY, os.X_OK):
        raise pytest.UsageError(f"no server at {BINARY}: run `cargo build`, or set HEADGATE_BIN")


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    """The tests of stores run on Valkey too, except those of memcached."""
    file = metafunc.definition.path
    if file.parent.name == "stores" and file.stem != "test_memcached":
        metafunc.parametrize("program", ["redis", "valkey"], indirect=True)


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """A case on memcached is the same whichever program stands for Redis."""
    items[:] = [item for item in items if not ("[valkey-" in item.name and "memcache" in item.name)]


@pytest.fixture(autouse=True)
def program(request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(Redis, "default_program", getattr(request, "param", "redis"))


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


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory: pytest.TempPathFactory, worker_id: str) -> Iterator[SharedCluster]:
    own = tmp_path_factory.getbasetemp()
    with tempfile.TemporaryDirectory(prefix="headgate-") as folder, Sandbox(Path(folder)) as box:
        yield SharedCluster(box, own if worker_id == "master" else own.parent)


@pytest.fixture
def namespace(box: Sandbox, shared_cluster: SharedCluster) -> Iterator[Namespace]:
    with shared_cluster.borrowed() as cluster:
        yield Namespace(box, cluster)
