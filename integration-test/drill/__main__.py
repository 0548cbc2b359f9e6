"""Runs each drill in a sandbox of its own, and prints one Markdown table."""

import argparse
import contextlib
import io
import os
import platform
import re
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

from drill import changes, floods, outages
from drill.results import FULL, QUICK, TABLE_HEAD, Result, Scale
from harness.paths import BINARY
from harness.process import run
from harness.sandbox import Sandbox
from harness.waiting import DAY, MINUTE, clear_window_edge

Drill = Callable[[Sandbox, Scale], Iterator[Result]]

DRILLS: dict[str, Drill] = {
    drill.__name__: drill
    for drill in (
        outages.outages,
        outages.late_start,
        outages.sentinel_failover,
        outages.frozen_tls_master,
        outages.failure_modes,
        outages.frozen_neighbour,
        floods.memory_store,
        floods.overrides,
        floods.detailed_metric,
        changes.reloads,
        changes.large_rules,
        changes.rolling_restart,
    )
}


def results_of(name: str, scale: Scale) -> list[Result]:
    """A drill that breaks off is a row that did not hold. Its cause and logs go to standard error."""
    # The rules count by the day.
    clear_window_edge(DAY, margin=3 * MINUTE)
    results, logs = [], io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(logs),
            tempfile.TemporaryDirectory(prefix="headgate-") as folder,
            Sandbox(Path(folder)) as box,
        ):
            for result in DRILLS[name](box, scale):
                results.append(result)
    except Exception:
        print(logs.getvalue(), traceback.format_exc(), sep="\n", file=sys.stderr)
        results.append(Result(f"The drill `{name}`", "runs to its end", "broke off", held=False))
    return results


def describe_setup() -> str:
    model = re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    headgate, redis, memcached = (
        re.findall(r"\d+\.\d+\.\d+", run([program, "--version"]).stdout)[0]
        for program in (BINARY, "redis-server", "memcached")
    )
    return (
        f"Headgate {headgate}, Redis {redis} and memcached {memcached} on loopback, sharing "
        f"{len(os.sched_getaffinity(0))} cores ({model[1] if model else platform.machine()}) with the load."
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/drill", description="Exits with 1 if a bound does not hold.")
    parser.add_argument("--quick", action="store_true", help="the same drills with fewer calls, keys and rules")
    parser.add_argument("--only", action="append", choices=DRILLS, metavar="DRILL", help="one of %(choices)s")
    arguments = parser.parse_args()
    if not os.access(BINARY, os.X_OK):
        parser.error(f"no server at {BINARY}")

    print(f"{describe_setup()}\n\n{TABLE_HEAD}", flush=True)
    all_held = True
    for name in arguments.only or DRILLS:
        for result in results_of(name, QUICK if arguments.quick else FULL):
            print(result.row(), flush=True)
            all_held &= result.held
    return 0 if all_held else 1


if __name__ == "__main__":
    sys.exit(main())
