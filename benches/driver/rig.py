"""Takes measurements, each on fresh processes."""

import json
import os
import re
import signal
import statistics
import subprocess
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from driver.machine import cpu_microseconds, peak_bytes, resident_bytes
from driver.scenarios import Scenario
from driver.scratch import scratch
from driver.servers import Starter, compatible, start_envoy, start_redis
from harness.waiting import DAY, clear_window_edge, eventually

Figures = dict[str, float]
Name = TypeVar("Name")

_SECONDS_PER_LOAD = 60
# The calls of the two runs under callgrind, beyond each key's first.
_FEW_COUNTED, _MANY_COUNTED = 5_000, 20_000


@dataclass(frozen=True)
class Rig:
    generator: Path
    headgate: Path
    rounds: int
    scale: float
    takes_least: bool

    def in_turns(self, runs: Mapping[Name, Callable[[], Figures]]) -> dict[Name, Figures]:
        """Each figure is the median or the least, but `wrong` is the worst. A run that does not finish is left out."""
        results: dict[Name, list[Figures]] = {name: [] for name in runs}
        for _ in range(self.rounds):
            for name in list(results):
                clear_window_edge(DAY, margin=3 * _SECONDS_PER_LOAD)
                try:
                    results[name].append(runs[name]())
                except subprocess.TimeoutExpired:
                    del results[name]
        return {name: {column: self._combined(column, own) for column in own[0]} for name, own in results.items()}

    def cost(self, start: Starter, scenario: Scenario) -> Figures:
        """CPU and Redis commands for each decision, with the latency and the peak memory."""
        scenario = scenario.scaled(self.scale)
        with scratch() as box:
            redis, address = start_redis(box, scenario, self.generator)
            server = start(box, scenario, address)
            start_ms = cpu_microseconds(server.pid) / 1000
            port, check = server.http_port if scenario.protocol == "json" else server.grpc_port, server.check
            if scenario.protocol == "envoy":
                port, check = start_envoy(box, scenario, server, self.generator), "verdict"

            def spent() -> Figures:
                cpu = {"server_us": cpu_microseconds(server.pid), "redis_us": cpu_microseconds(redis.process.pid)}
                commands = redis.client.info("stats")["total_commands_processed"]
                return cpu | {"total_us": sum(cpu.values()), "commands": commands}

            warm_up = self.send(port, check, replace(scenario, requests=scenario.warm_up))
            before = spent()
            run = self.send(port, check, scenario)
            figures = {column: (after - before[column]) / scenario.requests for column, after in spent().items()}
            figures["peak_mb"] = peak_bytes(server.pid) / 2**20

        calls = scenario.warm_up + scenario.requests
        due = min(scenario.limit, calls) if server.decides else calls
        wrong = warm_up["wrong"] + run["wrong"] + abs(warm_up["admitted"] + run["admitted"] - due)
        if scenario.in_memory or not server.decides:
            del figures["redis_us"], figures["commands"]
        return run | figures | {"start_ms": start_ms, "wrong": wrong}

    def instructions(self, binary: Path, scenario: Scenario) -> float:
        """The server's own, for each decision. The difference of two runs leaves out its start."""
        scenario = scenario.scaled(self.scale)
        few, many = (max(1, round(calls * self.scale)) for calls in (_FEW_COUNTED, _MANY_COUNTED))
        totals = [self._instructions_in(binary, replace(scenario, requests=scenario.keys + n)) for n in (few, many)]
        return (totals[1] - totals[0]) / max(1, many - few)

    def _instructions_in(self, binary: Path, scenario: Scenario) -> int:
        with scratch() as box:
            _, address = start_redis(box, scenario, self.generator)
            counts = box.file("callgrind.out", "")
            start = compatible("valgrind", "--tool=callgrind", "--vgdb=no", f"--callgrind-out-file={counts}", binary)
            server = start(box, scenario, address)
            if self.send(server.grpc_port, server.check, scenario)["wrong"]:
                raise SystemExit(f"{binary} failed calls under callgrind.")
            os.kill(server.pid, signal.SIGTERM)

            def totals() -> list[str]:
                return re.findall(r"^totals: (\d+)\n", counts.read_text(), re.MULTILINE)

            eventually(totals, "callgrind to write its counts")
            return int(totals()[0])

    def footprint(self, start: Starter, scenario: Scenario) -> Figures:
        """How much the server and Redis grow for each key."""
        scenario = scenario.scaled(self.scale)
        with scratch() as box:
            redis, address = start_redis(box, scenario, self.generator)
            server = start(box, scenario, address)

            def held(keys: int) -> Figures:
                eventually(lambda: scenario.in_memory or redis.client.dbsize() == keys, "the keys to reach Redis")
                return {"server_bytes": resident_bytes(server.pid), "redis_bytes": redis.client.info()["used_memory"]}

            # One other key takes the warm-up, which fills buffers that are no key's cost.
            warm_up = replace(scenario, requests=scenario.warm_up, keys=1)
            self.send(server.grpc_port, server.check, warm_up, first_key=scenario.keys)
            before = held(1)
            run = self.send(server.grpc_port, server.check, scenario)
            growth = {name: (after - before[name]) / scenario.keys for name, after in held(1 + scenario.keys).items()}
        return growth | {"wrong": run["wrong"] + run["refused"]}

    def send(self, port: int, check: str, scenario: Scenario, first_key: int = 0) -> Figures:
        options = {
            "port": port,
            "protocol": scenario.protocol,
            "check": check,
            "requests": scenario.requests,
            "connections": scenario.connections,
            "streams": scenario.streams,
            "keys": scenario.keys,
            "first-key": first_key,
            "names": ",".join(scenario.names),
        }
        if scenario.lease_holders:
            options["lease-holders"] = scenario.lease_holders
        if scenario.per_second:
            options["per-second"] = scenario.per_second
        command = [str(self.generator), "send", *(f"--{name}={value}" for name, value in options.items())]
        summary: Figures = json.loads(subprocess.check_output(command, timeout=_SECONDS_PER_LOAD * max(1, self.scale)))
        time.sleep(scenario.settling_seconds)
        return summary

    def _combined(self, column: str, runs: list[Figures]) -> float:
        values = [run[column] for run in runs]
        if column == "wrong" or (self.takes_least and column == "per_second"):
            return max(values)
        return min(values) if self.takes_least else statistics.median(values)
