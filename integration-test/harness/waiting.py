"""Waits for things to happen, with timeouts that only a real failure reaches."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

LONGEST_WAIT = 20.0
MINUTE, HOUR, DAY = 60, 3600, 86400

_POLL_INTERVAL = 0.02


def eventually(probe: Callable[[], T | None], what: str, seconds: float = LONGEST_WAIT) -> T:
    """The first true result of `probe`. `what` names the awaited event in the failure."""
    deadline = time.monotonic() + seconds
    while not (result := probe()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {seconds} s for {what}")
        time.sleep(_POLL_INTERVAL)
    return result


def settled(read: Callable[[], T], expected: T, seconds: float = LONGEST_WAIT) -> T:
    """`expected` once `read` gives it, else the last reading, so that the caller's assertion shows the difference."""
    deadline = time.monotonic() + seconds
    while (reading := read()) != expected and time.monotonic() < deadline:
        time.sleep(_POLL_INTERVAL)
    return reading


def readings(read: Callable[[], T], seconds: float) -> set[T]:
    """Every value that `read` gives over a while, to show that something does not change."""
    deadline = time.monotonic() + seconds
    seen = {read()}
    while time.monotonic() < deadline:
        time.sleep(_POLL_INTERVAL)
        seen.add(read())
    return seen


def clear_window_edge(window: int, margin: float) -> None:
    """Sleeps into the next window if fewer than `margin` seconds are left of this one."""
    left = window - time.time() % window
    if left < margin:
        time.sleep(left + 0.01)
