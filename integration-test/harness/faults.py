"""Ways to break a store, and to see afterwards what it counted."""

import contextlib
import os
import signal
from collections import Counter
from collections.abc import Iterator

import pytest

from harness.client import ERROR, OK, Client
from harness.load import in_background
from harness.memcached import Memcached
from harness.process import Process
from harness.redis import Redis
from harness.rules import DOMAIN
from harness.waiting import eventually

# A limit that no test reaches.
AMPLE = 1_000_000_000

on_each_shared_store = pytest.mark.parametrize("kind", ["redis", "memcache"])


@contextlib.contextmanager
def frozen(process: Process) -> Iterator[None]:
    """Its connections stay open, and new ones are accepted, but nothing is answered."""
    process.signal(signal.SIGSTOP)
    # A thread that the signal has yet to reach would still answer.
    os.waitid(os.P_PID, process.pid, os.WSTOPPED)
    try:
        yield
    finally:
        process.signal(signal.SIGCONT)


@contextlib.contextmanager
def dead(store: Redis | Memcached) -> Iterator[None]:
    """It comes back empty."""
    store.process.kill()
    yield
    store.restart()


def broken(store: Redis | Memcached, fault: str) -> contextlib.AbstractContextManager[None]:
    """`fault` is `killed` or `frozen`."""
    return dead(store) if fault == "killed" else frozen(store.process)


def user_of(key: str) -> str:
    return key.removeprefix(f"{DOMAIN}_user_").rpartition("_")[0]


def counts_by_user(*nodes: Redis | Memcached) -> Counter[str]:
    counts: Counter[str] = Counter()
    for node in nodes:
        counts.update({user_of(key): count for key, count in node.counters().items()})
    return counts


def wait_until_served(client: Client, user: str = "prober") -> None:
    eventually(lambda: client.hit(user) != ERROR, f"a verdict for {user}")


class Ledger:
    """The calls of a load in which each is for a user of its own, so that the store shows the fate of every one."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self.admitted: list[str] = []
        self.failed: list[str] = []

    def hit(self, number: int) -> None:
        user = f"caller{number}"
        (self.admitted if self._client.hit(user) == OK else self.failed).append(user)

    def wait_for_admissions(self, count: int = 30) -> None:
        wanted = len(self.admitted) + count
        eventually(lambda: len(self.admitted) >= wanted, f"{count} more admitted calls")

    def miscounted(self, *nodes: Redis | Memcached, since: int = 0) -> dict[str, int]:
        """The users counted twice, and those admitted from call `since` on but not counted."""
        counts = counts_by_user(*nodes)
        twice = {user: counts[user] for user in self.admitted + self.failed if counts[user] > 1}
        return twice | {user: 0 for user in self.admitted[since:] if not counts[user]}


@contextlib.contextmanager
def under_load(client: Client) -> Iterator[Ledger]:
    """Calls are admitted both before the block and after it."""
    ledger = Ledger(client)
    with in_background(ledger.hit, pause=0.01):
        ledger.wait_for_admissions()
        yield ledger
        ledger.wait_for_admissions()
