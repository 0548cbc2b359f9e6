"""Loopback ports that no parallel test will take."""

import contextlib
import random
import socket
from collections.abc import Iterator
from pathlib import Path

LOOPBACK = "127.0.0.1"

# Below the ephemeral range, so that no outgoing connection takes a port before its server binds it.
_CANDIDATES = range(20000, 32000)


@contextlib.contextmanager
def reserved_port() -> Iterator[int]:
    """A free TCP port. Holding the UDP port of the same number is the lock that other test processes see."""
    for port in random.SystemRandom().sample(_CANDIDATES, 100):
        with socket.socket(type=socket.SOCK_DGRAM) as lock:
            try:
                lock.bind((LOOPBACK, port))
                with socket.socket() as probe:
                    probe.bind((LOOPBACK, port))
            except OSError:
                continue
            yield port
            return
    raise RuntimeError("found no free port")


def listening(where: int | Path, host: str = LOOPBACK) -> bool:
    """Whether a TCP port or a Unix socket accepts connections."""
    if isinstance(where, Path):
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(str(where)) == 0
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
        return probe.connect_ex((host, where)) == 0
