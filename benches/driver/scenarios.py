"""The loads, and the rules that they run against."""

import json
from dataclasses import dataclass, replace
from typing import Self

from harness.rules import document
from harness.web import Json

DOMAIN = "bench"
WARM_UP = 10_000
FAR_MS = 10


@dataclass(frozen=True)
class Scenario:
    protocol: str = "grpc"
    requests: int = 60_000
    warm_up: int = WARM_UP
    connections: int = 4
    streams: int = 32
    keys: int = 10_000
    names: tuple[str, ...] = ("user",)  # One descriptor for each.
    runs_out: bool = False  # Halfway through the measured calls. For one key only.
    in_memory: bool = False
    exact_rules: int = 0  # Rules with a value, in place of one bare key.
    limits: tuple[Json, ...] = ({},)  # What each limit states beside its size.
    settling_seconds: float = 0  # For background work that belongs to the calls' cost.
    stop_increment: bool = False
    on_both_cores: bool = False
    in_cluster: bool = False  # Of one master.
    round_trip_ms: int = 0  # Added to Redis's.
    per_second: int | None = None  # Otherwise as fast as the replies come.
    lease_holders: int = 0  # Each key is then a lease, which one of so many clients takes.
    counts_instructions: bool = False

    @property
    def limit(self) -> int:
        return self.warm_up + self.requests // 2 if self.runs_out else 10**9

    @property
    def needs_headgate(self) -> bool:
        return self.limits != ({},)

    @property
    def refills(self) -> bool:
        return any(limit.get("algorithm") == "gcra" for limit in self.limits)

    def scaled(self, scale: float) -> Self:
        requests, warm_up = (max(1, round(count * scale)) for count in (self.requests, self.warm_up))
        keys = self.keys if self.exact_rules else max(1, round(self.keys * scale))
        return replace(self, requests=requests, warm_up=warm_up, keys=keys)

    def rule_file(self) -> str:
        # A rate of 1 with a large burst admits everything, and yet leaves a debt to store.
        bucket = {"requests_per_unit": 1, "burst": self.limit}
        limits = [
            {"unit": "day", "requests_per_unit": self.limit}
            | (bucket if each.get("algorithm") == "gcra" else {})
            | each
            for each in self.limits
        ]
        limited: Json = {"rate_limit": limits[0]} if len(limits) == 1 else {"rate_limits": limits}
        if self.lease_holders:
            limited = {"lease_key": "request", "rate_limits": [{"in_flight": 100_000}, *limits]}
        values = [{"value": f"client-{number}"} for number in range(self.exact_rules)] or [{}]
        rules = [{"key": name, **value, **limited} for name in self.names for value in values]
        return json.dumps(document(*rules, domain=DOMAIN))


def _scripted(algorithm: str, **fields: int) -> Scenario:
    """Each key gets four hits, so none runs out."""
    return Scenario(requests=30_000, limits=({"algorithm": algorithm, "requests_per_unit": 1_000, **fields},))


def _leased(holders: int) -> Scenario:
    """Each call takes a new lease, and none is released."""
    return Scenario(requests=30_000, warm_up=500, keys=30_000, lease_holders=holders, limits=({"charge": "always"},))


_THREE = ("user", "path", "org")
_FAR = Scenario(requests=3_000, warm_up=600, round_trip_ms=FAR_MS, per_second=600)

SCENARIOS = {
    "spread": Scenario(counts_instructions=True),
    "hot": Scenario(keys=1, runs_out=True),
    "three": Scenario(names=_THREE, counts_instructions=True),
    "quiet": Scenario(requests=5_000, warm_up=5_000, connections=1, streams=1),
    "memory": Scenario(in_memory=True),
    "two-cores": Scenario(on_both_cores=True),
    "far": _FAR,
    "stop": Scenario(names=_THREE, stop_increment=True),
    "far-stop": replace(_FAR, names=_THREE, stop_increment=True),
    "gcra": _scripted("gcra", burst=1_000),
    "sliding_window": _scripted("sliding_window"),
    "sliding_log": _scripted("sliding_log"),
    "gcra-hot": Scenario(requests=30_000, keys=1, runs_out=True, limits=({"algorithm": "gcra"},)),
    "gcra-cluster": replace(_scripted("gcra", burst=1_000), in_cluster=True),
    "10-leases": _leased(3_000),
    "10000-leases": _leased(3),
    "json": Scenario(protocol="json"),
    "envoy": Scenario(protocol="envoy", requests=30_000),
    "10-rules": Scenario(in_memory=True, keys=10, exact_rules=10),
    "100000-rules": Scenario(in_memory=True, keys=10, exact_rules=100_000),
}
