"""How long `headgate counters` takes for a million counters, and what it does to the calls meanwhile."""

import math
import os
import subprocess
import time
from dataclasses import replace
from functools import partial

from driver.machine import peak_bytes
from driver.markdown import number, print_head, print_row
from driver.rig import Figures, Rig
from driver.scenarios import DOMAIN, Scenario
from driver.scratch import scratch
from driver.servers import compatible, start_redis
from harness.admin import WITH_TOKEN
from harness.load import in_background
from harness.ports import LOOPBACK
from harness.web import status_of

_FILLING = Scenario(requests=1_000_000, keys=1_000_000)
_GCRA = replace(_FILLING, limits=({"algorithm": "gcra"},))
_STORES = {
    "Memory": replace(_FILLING, in_memory=True),
    "Redis": _FILLING,
    "Redis, `gcra`": _GCRA,
    "A cluster, `gcra`": replace(_GCRA, in_cluster=True),
}
_COLUMNS = {
    "Seconds": "seconds",
    "Server grows, MiB": "server_mb",
    "Command's peak, MiB": "command_mb",
    "p99 before, µs": "p99_before",
    "p99 meanwhile, µs": "p99_meanwhile",
    "Slowest health check, ms": "health_ms",
}
_CALLS_A_SECOND, _SECONDS_OF_CALLS = 2_000, 3


def _health_check_ms(port: int) -> float:
    started = time.monotonic()
    return 1000 * (time.monotonic() - started) if status_of(port, "/healthcheck") == 200 else math.inf


def _measure(rig: Rig, filling: Scenario) -> Figures:
    filling = filling.scaled(rig.scale)
    calls = replace(filling, requests=_CALLS_A_SECOND * _SECONDS_OF_CALLS, per_second=_CALLS_A_SECOND)
    with scratch() as box:
        _, address = start_redis(box, filling, rig.generator)
        env = WITH_TOKEN | {"MEMORY_MAX_KEYS": str(2 * filling.keys)}
        server = compatible(rig.headgate, more_env=env)(box, filling, address)
        rig.send(server.grpc_port, "verdict", filling)
        before, peak = rig.send(server.grpc_port, "verdict", calls), peak_bytes(server.pid)

        # It shares a core with the load and Redis, and is not what they are to wait for.
        command = ["nice", str(rig.headgate), "counters", "--domain", DOMAIN, "--csv"]
        command += ["--server", f"{LOOPBACK}:{server.debug_port}"]
        table, started = box.path("counters.csv"), time.monotonic()
        with table.open("w") as output:
            listing = subprocess.Popen(command, env=os.environ | WITH_TOKEN, stdout=output)
        with in_background(lambda _: _health_check_ms(server.http_port), workers=1, pause=0.1) as checks:
            meanwhile = rig.send(server.grpc_port, "verdict", calls)
        _, status, usage = os.wait4(listing.pid, 0)
        seconds, listing.returncode = time.monotonic() - started, status
        with table.open() as lines:
            missing = abs(filling.keys + 1 - sum(1 for _ in lines))
        return {
            "seconds": seconds,
            "server_mb": (peak_bytes(server.pid) - peak) / 2**20,
            "command_mb": usage.ru_maxrss / 2**10,
            "p99_before": before["p99_us"],
            "p99_meanwhile": meanwhile["p99_us"],
            "health_ms": max(checks),
            "wrong": missing + status + meanwhile["wrong"],
        }


def report(rig: Rig) -> float:
    """Prints the table, and returns how many rows or replies were wrong."""
    results = rig.in_turns({label: partial(_measure, rig, filling) for label, filling in _STORES.items()})
    print_head(["Store"], list(_COLUMNS))
    for label, figures in results.items():
        print_row(label, *(number(figures[name]) for name in _COLUMNS.values()))
    return len(_STORES) - len(results) + sum(figures["wrong"] for figures in results.values())
