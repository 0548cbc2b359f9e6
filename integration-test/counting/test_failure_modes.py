"""What each BACKEND_FAILURE_MODE answers for a store that fails or is late."""

import pytest

from harness.client import ENFORCED, ERROR, OK, OVER_LIMIT
from harness.faults import counts_by_user, dead, frozen, on_each_shared_store
from harness.frames import FrameClient
from harness.gateway import ENFORCED_BY_ENVOY, EXAMPLE_RULES, USER_LIMIT, Gateway
from harness.relay import Relay
from harness.rules import LIMIT, descriptor, request, rule, rule_file
from harness.server import Server
from harness.stores import start_store
from harness.waiting import eventually, settled

CALLS = LIMIT + 1
VERDICTS = {"error": [ERROR] * CALLS, "allow": [OK] * CALLS, "deny": [OVER_LIMIT] * CALLS, "local": ENFORCED}
DECISIONS = "headgate_failure_mode_decisions_total"


def without_redis(box, redis, mode, rules=None, **env):
    redis.process.kill()
    return Server(box, redis.env | {"BACKEND_FAILURE_MODE": mode} | env, rules).start(healthy=mode != "error")


@on_each_shared_store
@pytest.mark.parametrize("mode", VERDICTS)
def test_the_mode_decides_during_an_outage_and_the_store_after_it(box, kind, mode):
    store = start_store(box, kind)
    server = Server(box, store.env | {"BACKEND_FAILURE_MODE": mode}).start()

    with dead(store):
        assert server.client.exhaust() == VERDICTS[mode]
        assert server.metrics.value(DECISIONS) == (0 if mode == "error" else CALLS)
        server.wait_for_log("is down")
    assert settled(lambda: server.metrics.value("headgate_store_up"), 1) == 1

    assert server.client.exhaust() == ENFORCED
    assert counts_by_user(store) == {"alice": CALLS}


@pytest.mark.parametrize("mode", VERDICTS)
def test_the_mode_decides_the_very_call_that_finds_redis_frozen(box, redis, mode):
    server = Server(box, redis.env | {"BACKEND_FAILURE_MODE": mode}).start()
    caller = FrameClient(box, server.grpc_port)

    with frozen(redis.process):
        assert [caller.outcome(caller.call(request(), timeout="200m")) for _ in range(CALLS)] == VERDICTS[mode]


@on_each_shared_store
@pytest.mark.parametrize("mode", ["allow", "deny", "local"])
def test_the_verdict_beats_the_deadline_of_a_call_that_a_slow_store_holds_up(box, kind, mode):
    relay = Relay(box, start_store(box, kind))
    server = Server(box, relay.env | {"BACKEND_FAILURE_MODE": mode}).start()

    def verdict():
        return server.client.ask(request(), timeout=0.4).get("overallCode")

    # A busy machine may delay one reply past its deadline. A server that is late itself delays them all.
    with relay.congested(server):
        assert eventually(verdict, "a verdict in time", seconds=8) == VERDICTS[mode][0]
        assert server.metrics.value("headgate_store_up") == 1


@pytest.mark.parametrize(("mode", "status"), [("error", 503), ("allow", 200), ("deny", 429), ("local", 200)])
def test_json_follows_the_mode(box, redis, mode, status):
    assert without_redis(box, redis, mode).post(request()).status == status


@pytest.mark.parametrize(
    ("mode", "statuses"),
    [
        ("error", [500] * (USER_LIMIT + 1)),
        ("allow", [200] * (USER_LIMIT + 1)),
        ("deny", [429] * (USER_LIMIT + 1)),
        ("local", ENFORCED_BY_ENVOY),
    ],
)
def test_a_fail_closed_envoy_follows_the_mode(box, redis, mode, statuses):
    assert Gateway(box, without_redis(box, redis, mode, EXAMPLE_RULES)).start().exhaust() == statuses


@pytest.mark.parametrize("algorithm", ["fixed_window", "sliding_window", "sliding_log", "gcra"])
def test_local_enforces_its_share_of_each_limit(box, redis, algorithm):
    limited = rule(limit=4 * LIMIT)
    limited["rate_limit"]["algorithm"] = algorithm
    server = without_redis(box, redis, "local", rule_file(limited), BACKEND_FAILURE_LOCAL_SHARE="0.25")

    assert server.client.exhaust("alice") == ENFORCED
    assert server.client.exhaust("bob") == ENFORCED


def test_deny_refuses_only_what_a_rule_could_have_refused(box, redis):
    unlimited = {"key": "staff", "rate_limit": {"unlimited": True}}
    server = without_redis(box, redis, "deny", rule_file(rule(), rule("trial", shadow_mode=True), unlimited))

    outcomes = {
        key: server.client.outcome(request(descriptor(**{key: "a"}))) for key in ("user", "trial", "staff", "x")
    }

    assert outcomes == {"user": OVER_LIMIT, "trial": OK, "staff": OK, "x": OK}
