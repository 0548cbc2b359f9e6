"""What a decision costs, and what a key takes, under each algorithm."""

import math
from dataclasses import replace
from functools import partial

from driver.markdown import number, print_head, print_row
from driver.rig import Rig
from driver.scenarios import Scenario
from driver.servers import compatible
from harness.web import Json

_SYNCED = {"sync_interval": "250ms"}
_LOG, _SLIDING, _GCRA = ({"algorithm": name} for name in ("sliding_log", "sliding_window", "gcra"))

# Each rule's limits, and the hits on each key when memory is measured.
_RULES: dict[str, tuple[tuple[Json, ...], int]] = {
    "`fixed_window`": (({},), 1),
    "`fixed_window`, `charge: admitted`": (({"charge": "admitted"},), 1),
    "`sliding_log`, 1 hit a key": ((_LOG,), 1),
    "`sliding_log`, 100 hits a key": ((_LOG,), 100),
    "`sliding_window`": ((_SLIDING,), 1),
    "`gcra`": ((_GCRA,), 1),
    "`gcra` and `sliding_window`": ((_GCRA, _SLIDING), 1),
    "`fixed_window`, `sync_interval: 250ms`": ((_SYNCED,), 1),
    "`sliding_window`, `sync_interval: 250ms`": ((_SLIDING | _SYNCED,), 1),
}

# Each column's title, the run that it comes from, and its figure there.
_COLUMNS = [
    ("On Redis: server CPU, µs", "cost", "server_us"),
    ("Redis CPU, µs", "cost", "redis_us"),
    ("Redis bytes a key", "footprint", "redis_bytes"),
    ("In memory: server CPU, µs", "cost in memory", "server_us"),
    ("Server bytes a key", "footprint in process", "server_bytes"),
]

# A process grows in steps of megabytes, so these are as many as SYNC_MAX_KEYS and MEMORY_MAX_KEYS comfortably allow.
_CALLS_ON_REDIS, _CALLS_IN_MEMORY = 90_000, 900_000


def _filling(load: Scenario, hits: int) -> Scenario:
    calls = _CALLS_IN_MEMORY if load.in_memory else _CALLS_ON_REDIS
    return replace(load, requests=calls, keys=calls // hits)


def report(rig: Rig) -> float:
    """Prints the table, and returns how many replies were wrong."""
    start, wrong = compatible(rig.headgate), 0.0
    print_head(["Rule"], [title for title, _, _ in _COLUMNS])
    for label, (limits, hits) in _RULES.items():
        synced = "sync_interval" in limits[0]
        load = Scenario(limits=limits, keys=Scenario.keys // hits, settling_seconds=0.3 if synced else 0)
        costs = {"cost": partial(rig.cost, start, load)}
        footprints = {"footprint": partial(rig.footprint, start, _filling(load, hits))}
        if not synced:
            in_memory = replace(load, in_memory=True)
            costs["cost in memory"] = partial(rig.cost, start, in_memory)
            footprints["footprint in process"] = partial(rig.footprint, start, _filling(in_memory, hits))
        # Memory hardly varies between rounds, and is slow to fill.
        results = rig.in_turns(costs) | replace(rig, rounds=1).in_turns(footprints)
        wrong += sum(results.get(run, {"wrong": math.inf})["wrong"] for run in costs | footprints)
        if synced:
            # The memory store ignores sync_interval. What the process keeps is its copy of each shared count.
            results["footprint in process"] = results.get("footprint", {})
        print_row(label, *(number(results.get(run, {}).get(figure)) for _, run, figure in _COLUMNS))
    return wrong
