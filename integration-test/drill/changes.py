"""Loading rules, reloading them, and restarting replicas."""

import time
from collections.abc import Iterator

from drill.results import Result, Scale, at_most
from harness.client import OK
from harness.faults import AMPLE
from harness.load import in_background
from harness.redis import Redis
from harness.reloading import many_rules, reload_now
from harness.rollout import roll_under_load
from harness.sandbox import Sandbox
from harness.server import Server
from harness.usage import memory_megabytes

RULES_PER_RELOAD = 1000
# Room for the allocator's swings. Keeping the old rules would cost far more.
GROWTH_MEGABYTES = 10
LOAD_SECONDS = 2


def reloads(box: Sandbox, scale: Scale) -> Iterator[Result]:
    redis = Redis(box)
    server = Server(box, redis.env, many_rules(RULES_PER_RELOAD, AMPLE)).start()
    megabytes = []

    with in_background(lambda _: server.client.hit()) as outcomes:
        for limit in range(AMPLE + 1, AMPLE + 1 + scale.reloads):
            reload_now(server, many_rules(RULES_PER_RELOAD, limit), limit)
            megabytes.append(memory_megabytes(server.process))

    name, tenth = f"{scale.reloads:,} reloads of {RULES_PER_RELOAD:,} rules", scale.reloads // 10
    yield at_most(f"{name}: failures among {outcomes.total():,} calls", outcomes.total() - outcomes[OK], 0)
    yield at_most(f"{name}: hits miscounted", abs(outcomes[OK] - redis.total()), 0)
    growth = max(megabytes[-tenth:]) - max(megabytes[tenth : 2 * tenth])
    yield at_most(f"{name}: memory growth from the second tenth to the last", growth, GROWTH_MEGABYTES, "MB", 1)


def large_rules(box: Sandbox, scale: Scale) -> Iterator[Result]:
    server = Server(box, rules=many_rules(scale.rules, AMPLE))
    started = time.monotonic()
    server.start()
    took = time.monotonic() - started
    assert server.metrics.value("headgate_rules") == scale.rules
    yield at_most(f"{scale.rules:,} rules: from launch to healthy", took, LOAD_SECONDS, "s", 2)


def rolling_restart(box: Sandbox, scale: Scale) -> Iterator[Result]:
    redis = Redis(box)
    statuses = roll_under_load(box, redis, scale.restart_rounds)
    name = f"{2 * scale.restart_rounds} restarts of two replicas behind a fail-closed Envoy"
    yield at_most(f"{name}: failures among {statuses.total():,} requests", statuses.total() - statuses[200], 0)
    yield at_most(f"{name}: hits miscounted", abs(statuses[200] - redis.total()), 0)
