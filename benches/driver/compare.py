"""Runs each scenario on Headgate, the empty handler and the peers, side by side."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from driver import servers
from driver.markdown import number, print_head, print_row
from driver.rig import Rig
from driver.scenarios import SCENARIOS, Scenario
from driver.targets import (
    CACHED_LIMITADOR,
    COLUMNS,
    EMPTY,
    HEADGATE,
    LIMITADOR,
    REFERENCE,
    RELEASED,
    Results,
    print_targets,
)


@dataclass(frozen=True)
class Peers:
    released: Path | None
    reference: Path | None
    limitador: Path | None


def _contenders(rig: Rig, scenario: Scenario, peers: Peers) -> dict[str, servers.Starter]:
    found = {EMPTY: servers.empty_handler(rig.generator), HEADGATE: servers.compatible(rig.headgate)}
    if scenario.on_both_cores:
        # It has one thread.
        del found[EMPTY]
    if peers.released:
        found[RELEASED] = servers.compatible(peers.released)
    if scenario.needs_headgate:
        return found
    if peers.reference and not scenario.in_memory:
        found[REFERENCE] = servers.compatible(peers.reference)
    if peers.limitador and not (scenario.protocol == "json" or scenario.exact_rules or scenario.stop_increment):
        found[LIMITADOR] = servers.limitador(peers.limitador, "redis")
        if not scenario.in_memory:
            found[CACHED_LIMITADOR] = servers.limitador(peers.limitador, "redis_cached")
    return found


def report(rig: Rig, names: list[str], peers: Peers) -> float:
    """Prints the figures and the targets, and returns how many of Headgate's replies were wrong."""
    results: Results = {}
    print_head(["Scenario", "Server"], list(COLUMNS.values()))
    for name in names:
        contenders = _contenders(rig, SCENARIOS[name], peers)
        table = rig.in_turns(
            {server: partial(rig.cost, start, SCENARIOS[name]) for server, start in contenders.items()}
        )
        for server, binary in {HEADGATE: rig.headgate, RELEASED: peers.released}.items():
            if SCENARIOS[name].counts_instructions and binary and server in table:
                table[server]["instructions"] = rig.instructions(binary, SCENARIOS[name])
        results |= {(name, server): figures for server, figures in table.items()}
        for server in contenders:
            cells = [number(table.get(server, {}).get(column)) for column in COLUMNS]
            print_row(f"`{name}`", server if server in table else f"{server} (did not finish)", *cells)
    wrong = sum(results.get((name, HEADGATE), {"wrong": math.inf})["wrong"] for name in names)
    print()
    print_targets(results, wrong)
    return wrong
