"""Many reloads, good and broken, while calls keep coming."""

import signal

import pytest

from harness.client import OK
from harness.faults import AMPLE
from harness.load import in_background
from harness.messages import for_users
from harness.reloading import reload_now
from harness.rules import request, rule, rule_file
from harness.server import Server
from harness.stores import STORES, start_store
from harness.waiting import eventually

RELOADS = 50


def reload_with_limit(server, limit):
    reload_now(server, rule_file(rule(limit=limit)), limit)


@pytest.mark.parametrize("kind", STORES)
def test_reloads_fail_no_call_and_keep_the_count_and_its_stats(box, kind):
    server = Server(box, start_store(box, kind).env, rule_file(rule(limit=AMPLE))).start()

    with in_background(lambda _: server.client.hit()) as outcomes:
        for step in range(1, RELOADS + 1):
            reload_with_limit(server, AMPLE + step)

    assert outcomes.keys() == {OK}
    assert server.metrics.value("ratelimit_service_rate_limit_total_hits") == outcomes[OK]
    assert server.client.ask(request())["statuses"][0]["limitRemaining"] == AMPLE + RELOADS - outcomes[OK] - 1


def test_a_call_sees_one_whole_set_of_rules_even_between_broken_ones(box):
    server = Server(box, rules=rule_file(rule(limit=AMPLE))).start()
    body = for_users(*(f"user{number}" for number in range(50)))

    def limits_in_one_reply(_):
        return len({status["currentLimit"]["requestsPerUnit"] for status in server.client.ask(body)["statuses"]})

    with in_background(limits_in_one_reply, workers=2) as distinct_limits:
        for step in range(1, 11):
            server.write("domain: [")
            server.process.signal(signal.SIGHUP)
            eventually(lambda: server.metrics.value("headgate_rules_stale"), "the broken rules to be refused")
            reload_with_limit(server, AMPLE + step)

    assert distinct_limits.keys() == {1}
    assert server.metrics.value("headgate_rules_stale") == 0
