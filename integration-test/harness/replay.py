"""Plays a compatibility case, and reports what happened in the form that cases/README.md describes."""

import json
import re
import time
from pathlib import Path

import yaml

from harness.metrics import MetricsPage
from harness.paths import PROJECT
from harness.redis import Redis
from harness.sandbox import Sandbox
from harness.server import Server
from harness.statsd import StatsdSink
from harness.stores import Store
from harness.waiting import DAY, HOUR, MINUTE, clear_window_edge, eventually
from harness.web import Json

CASES = PROJECT / "integration-test/cases"

# Longest first.
_UNITS = {
    "YEAR": 365 * DAY,
    "MONTH": 30 * DAY,
    "WEEK": 7 * DAY,
    "DAY": DAY,
    "HOUR": HOUR,
    "MINUTE": MINUTE,
    "SECOND": 1,
}
_WINDOW_END = "{window end}"
_MAX_EXPIRY_JITTER = 300
_HTTP_STATUSES = {200: "OK", 429: "OVER_LIMIT"}
_COMPARED_STATS = re.compile(r"ratelimit\.service\.(rate_limit\.|call\.|global_shadow_mode)")
_COMPARED_SERIES = re.compile(r"ratelimit_service_(rate_limit|should_rate_limit|global_shadow)")


def load_cases() -> dict[str, Json]:
    return {_name(path): yaml.load(path.read_text(), yaml.CSafeLoader) for path in sorted(CASES.glob("*/*.yaml"))}


def _name(path: Path) -> str:
    return f"{path.parent.name}/{path.stem}"


class Replay:
    """A server set up for `case`, with the sinks that the case compares."""

    def __init__(self, box: Sandbox, case: Json, store: Store) -> None:
        self._case = case
        mentions = json.dumps([case["files"], case["steps"]]).upper()
        self._units = [unit for unit in _UNITS if re.search(rf"UNIT\W+{unit}", mentions)]
        self._statsd, self._metrics = StatsdSink(box), MetricsPage.on_free_port(box)

        env = store.env | case.get("env", {})
        if "stats" in case:
            env |= self._statsd.env
        if "prometheus" in case:
            env |= self._metrics.env
        if "mapper" in case:
            env["PROMETHEUS_MAPPER_YAML"] = str(box.file("mapper.yaml", case["mapper"]))
        self.server = Server(box, env, case["files"])

    def play(self, transport: str) -> list[Json] | None:
        """The steps with the replies that were given, or None if a window ended meanwhile, which resets counts."""
        self.server.start()
        self.server.client.health()  # Connects, so that the first step does not spend its window on that.
        shortest = min((_UNITS[unit] for unit in self._units), default=HOUR)
        clear_window_edge(shortest, margin=min(shortest, 3))
        self._started = int(time.time())
        steps = [self._step(step, transport) for step in self._case["steps"]]
        return steps if int(time.time()) // shortest == self._started // shortest else None

    def _step(self, step: Json, transport: str) -> Json:
        if "write" in step:
            self._reload(step["write"])
            return step

        before = time.time()
        if transport == "grpc" and "send" in step:
            reply = self.server.client.ask(step["send"])
        else:
            reply = self._post(step["send"] if "send" in step else step["post"])
        return step | {"reply": {"error": True} if "error" in reply else _timeless(reply, before, time.time())}

    def _post(self, body: Json | str) -> Json:
        response = self.server.post(body)
        if response.status == 400:
            return {"error": response.text}
        assert response.status in _HTTP_STATUSES, f"/json answered {response.status}: {response.text}"
        reply: Json = response.json()
        assert reply["overallCode"] == _HTTP_STATUSES[response.status]
        return reply

    def _reload(self, files: dict[str, str]) -> None:
        before = self.server.loads()
        self.server.write(files)
        eventually(lambda: self.server.loads() != before, "the new files to be loaded or refused")

    def keys(self, redis: Redis) -> Json:
        """The non-zero counters, with each window's start replaced by its unit."""
        found: Json = {}
        for key, count in redis.counters().items():
            stem, _, start = key.rpartition("_")
            # Windows of several units can start together, as an hour and a day do at midnight.
            fitting = [unit for unit in self._units if start == str(self._started - self._started % _UNITS[unit])]
            unit = min(fitting, key=lambda unit: f"{stem}_{{{unit}}}" not in self._case["keys"], default=None)
            if unit:
                expires_at, window_end = redis.client.expiretime(key), int(start) + _UNITS[unit]
                latest = time.time() + _UNITS[unit] + _MAX_EXPIRY_JITTER + 1
                assert window_end - 1 <= expires_at <= latest, f"{key} expires at {expires_at}"
            if count:
                found[f"{stem}_{{{unit}}}" if unit else key] = count
        return found

    def stats(self) -> Json:
        return {name: total for name, total in self._statsd.totals().items() if total and _COMPARED_STATS.match(name)}

    def series(self) -> Json:
        found = {}
        for series in self._metrics.series():
            if series.value and _COMPARED_SERIES.match(series.name):
                labels = ",".join(sorted(f'{name}="{value}"' for name, value in series.labels.items()))
                found[f"{series.name}{{{labels}}}"] = int(series.value)
        return found


def _timeless(reply: Json, before: float, after: float) -> Json:
    """Replaces each time to reset with a marker, provided that it is right."""
    waits: set[str] = set()
    for status in reply.get("statuses", []):
        unit = _UNITS.get(status.get("currentLimit", {}).get("unit"))
        right = {str(unit - second % unit) for second in range(int(before), int(after) + 1)} if unit else set()
        if status.get("durationUntilReset") in {f"{wait}s" for wait in right}:
            status["durationUntilReset"] = _WINDOW_END
            waits |= right
    for header in reply.get("responseHeadersToAdd", []):
        if header["key"].lower().endswith("reset") and header["value"] in waits:
            header["value"] = _WINDOW_END
    return reply
