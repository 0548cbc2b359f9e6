"""Runs each example as its README says, and reads what it prints."""

import os
import re

from harness.paths import BINARY, EXAMPLES, PROJECT
from harness.process import run


def lines_of(command, env=None):
    finished = run([command], env)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    # A wait depends on how quickly the example ran.
    return re.sub(r"(retry after|retry in|resets in) \d+ ?s", r"\1 N s", finished.stdout).splitlines()


def run_example(box, name):
    ports = " ".join(str(box.port()) for _ in range(5))
    return lines_of(EXAMPLES / name / "run", os.environ | {"HEADGATE_BIN": str(BINARY), "EXAMPLE_PORTS": ports})


def test_an_exact_limit_for_each_owner_and_resource(box):
    assert run_example(box, "exact-limit") == [
        *["alice uses photos: 200"] * 3,
        "alice uses photos: 429, retry after N s",
        "alice uses videos: 200",
        "bob uses photos: 200",
    ]


def test_a_polled_catalog_behind_envoy(box):
    assert [line for line in run_example(box, "api-catalog") if "-key " in line] == [
        *(f"free-key GET /orders/{order}: 200" for order in (1, 2, 3)),
        "free-key GET /orders/4: 429, retry after N s",
        "free-key POST /orders/1/pay: 200",
        "paid-key GET /orders/1: 200",
        "free-key GET /orders/6: 200",
    ]


def test_a_client_that_obeys_retry_after_is_never_refused_twice_running(box):
    codes = " ".join(line[:3] for line in run_example(box, "bursts"))

    assert re.fullmatch(r"200( 200){4,}( 429( 200)+)+", codes)


def test_local_first_replicas_on_unix_sockets(box):
    printed = "\n".join(run_example(box, "local-first"))

    assert re.findall(r"acme: (\w+)", printed) == ["OK", "OK", "OVER_LIMIT", "OK"]
    # A refused status shows nothing left, and the 10 that it left are used up last.
    assert re.findall(r"(\d+) remaining", printed)[2:] == ["0", "0"]


def test_the_library_with_its_own_store_and_with_the_programs():
    built = PROJECT / os.environ.get("CARGO_TARGET_DIR", "target") / "debug/examples/library"

    assert [line.strip() for line in lines_of(built)] == [
        "One limiter, on the built-in store:",
        "1 admitted, 9 left",
        "2 admitted, 7 left",
        "7 admitted, 0 left",
        "1 refused, retry in N s",
        "Two limiters, on one store of our own:",
        "6 admitted, 4 left",
        "6 refused, retry in N s",
        "4 admitted, 0 left",
        "Counters in the store: 1",
    ]


def test_the_index_names_every_example():
    index = (EXAMPLES / "README.md").read_text()

    assert [path.name for path in EXAMPLES.iterdir() if path.name not in f"{index} README.md __pycache__"] == []
