"""Bounded concurrent load, reported as a count of each outcome."""

import contextlib
import itertools
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Outcome = TypeVar("Outcome")


def concurrently(call: Callable[[int], Outcome], calls: int, workers: int = 8) -> Counter[Outcome]:
    """Makes `calls` calls, giving each its number."""
    with ThreadPoolExecutor(workers) as pool:
        return Counter(pool.map(call, range(calls)))


@contextlib.contextmanager
def in_background(
    call: Callable[[int], Outcome], workers: int = 4, pause: float = 0.005, at_most: int = 100_000
) -> Iterator[Counter[Outcome]]:
    """Keeps calling for the length of the block. The counts grow meanwhile, and are final after it."""
    outcomes: Counter[Outcome] = Counter()
    numbers = itertools.count()
    finished, lock = threading.Event(), threading.Lock()

    def work() -> None:
        while not finished.wait(pause) and (number := next(numbers)) < at_most:
            outcome = call(number)
            with lock:
                outcomes[outcome] += 1

    with ThreadPoolExecutor(workers) as pool:
        running = [pool.submit(work) for _ in range(workers)]
        try:
            yield outcomes
        finally:
            finished.set()
        for worker in running:
            worker.result()
