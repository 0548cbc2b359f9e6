"""Millions of distinct keys against the caps on counters and on stats."""

from collections.abc import Iterator

from drill.results import Result, Scale, at_most
from harness.client import ENFORCED, OK, OVER_LIMIT
from harness.load import concurrently
from harness.messages import encoded_for_users, send
from harness.redis import Redis
from harness.rules import rule, rule_file
from harness.sandbox import Sandbox
from harness.server import Server
from harness.usage import memory_megabytes

KEYS_PER_CALL = 1000
DEFAULT_MAX_SERIES = 10_000
FULL_REGISTRY_MEGABYTES = 128
# A full store's tables may still be rebuilt larger. One that ignored its cap would grow fivefold.
GROWTH_WHEN_FULL = 1.25


def _flood(server: Server, keys: range, override: int | None = None) -> None:
    # Replacing text of the same length leaves the encoding valid, and takes Python far less time than encoding.
    template = encoded_for_users((f"########-{number}" for number in range(KEYS_PER_CALL)), override)
    firsts = keys[::KEYS_PER_CALL]

    def call(number: int) -> object:
        reply = send(server.client, template.replace(b"########", b"%08d" % firsts[number]))
        return reply.get("overallCode", reply.get("error"))

    outcomes = concurrently(call, len(firsts), workers=3)
    assert outcomes == {OK: len(firsts)}, f"the flood's calls got {outcomes}"


def memory_store(box: Sandbox, scale: Scale) -> Iterator[Result]:
    cap = scale.keys // 10  # In a full run, the default.
    server = Server(box, {"MEMORY_MAX_KEYS": cap}).start()
    assert server.client.exhaust() == ENFORCED

    _flood(server, range(2 * cap))
    when_full = memory_megabytes(server.process, peak=True)
    _flood(server, range(2 * cap, scale.keys))

    name = f"{scale.keys:,} keys in the memory store"
    evicted = server.metrics.value("headgate_memory_evictions_total")
    yield at_most(f"{name}: counters kept", scale.keys + 1 - evicted, cap)
    check = f"{name}: peak memory, against {GROWTH_WHEN_FULL} times that after {2 * cap:,}"
    yield at_most(check, memory_megabytes(server.process, peak=True), round(GROWTH_WHEN_FULL * when_full), "MB")
    verdict = server.client.hit()
    yield Result(f"{name}: a client that was refused before them", OVER_LIMIT, verdict, verdict == OVER_LIMIT)


def _stat_registry(box: Sandbox, name: str, keys: int, rules: str, override: int | None) -> Iterator[Result]:
    # The counters are in Redis, so that the server's memory is that of its stats.
    redis = Redis(box, "--maxmemory", "64mb", "--maxmemory-policy", "allkeys-random")
    server = Server(box, redis.env, rules).start()

    _flood(server, range(keys), override)

    counted = server.metrics.value("ratelimit_service_rate_limit_total_hits")
    yield at_most(f"{name}: stat series", server.metrics.value("headgate_stats_series"), DEFAULT_MAX_SERIES)
    yield at_most(f"{name}: hits missing from the stats", abs(keys - counted), 0)
    peak = memory_megabytes(server.process, peak=True)
    yield at_most(f"{name}: peak memory, scrapes included", peak, FULL_REGISTRY_MEGABYTES, "MB")


def overrides(box: Sandbox, scale: Scale) -> Iterator[Result]:
    return _stat_registry(box, f"{scale.keys:,} keys under overrides", scale.keys, rule_file(), override=5)


def detailed_metric(box: Sandbox, scale: Scale) -> Iterator[Result]:
    rules = rule_file(rule(detailed_metric=True))
    return _stat_registry(box, f"{scale.keys:,} keys under `detailed_metric`", scale.keys, rules, override=None)
