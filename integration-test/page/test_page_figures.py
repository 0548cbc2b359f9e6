"""The status page's figures are held against the answers that were given, for every kind of rule."""

import json
import signal

import pytest

from harness.admin import WITH_TOKEN, answer
from harness.client import ERROR, OK, OVER_LIMIT
from harness.limits import ALGORITHMS, limit, limited
from harness.load import in_background
from harness.rules import DOMAIN, descriptor, request, rule, rule_file
from harness.server import Server
from harness.waiting import eventually, readings, settled

ALICE = descriptor(user="alice")
SIZED = ALICE | {"limit": {"requestsPerUnit": 2, "unit": "HOUR"}}
TRIAL = [{"unit": "day", "requests_per_unit": 1}]
KINDS = {
    **{algorithm: (limited(limit(algorithm, 2)), ALICE) for algorithm in ALGORITHMS},
    "several limits": (limited(limit("gcra", 9, "year"), limit("fixed_window", 2)), ALICE),
    "block": (limited(limit("fixed_window", 2, block_for="2d")), ALICE),
    "synced": (limited(limit("fixed_window", 2, sync_interval="1s")), ALICE),
    "shared": (rule(value="a*", share_threshold=True), ALICE),
    "quota": (rule(quota_mode=True), ALICE),
    "zero": (rule(limit=0), ALICE),
    "unlimited": ({"key": "user", "rate_limit": {"unlimited": True}}, ALICE),
    "no limit": ({"key": "user"}, ALICE),
    "trial": (rule(trial_limits=TRIAL), ALICE),
    "trial alone": ({"key": "user", "trial_limits": TRIAL}, ALICE),
    "override": (rule(), SIZED),
    "override without a rule": (rule("other"), SIZED),
    "resized": (rule(unit="hour", resizable=True), SIZED),
    "peek": (rule(), ALICE | {"hitsAddend": 0}),
}


def figures(server, calls):
    """Descriptors allowed, refused and shadowed, and calls refused, once so many calls are recorded."""

    def samples():
        found = json.loads(server.debug_page("/api/history"))["samples"]
        return found if sum(each["calls"] for each in found) == calls else None

    # A sample may fall between a call's own counts.
    last = eventually(samples, "the calls to be recorded")[-1]["second"]
    found = eventually(lambda: (found := samples())[-1]["second"] > last and found, "one more sample")
    verdicts = [sum(each["verdicts"][index] for each in found) for index in range(3)]
    return [*verdicts, sum(each["refused_calls"] for each in found)]


def by_rule(server):
    return [row[1:] for row in json.loads(server.debug_page("/api/counts"))["counts"]]


def expected(outcomes):
    return [outcomes.count(OK), outcomes.count(OVER_LIMIT), 0, outcomes.count(OVER_LIMIT)]


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_rule(box, redis, kind):
    stated, sent = KINDS[kind]
    server = Server(box, redis.env | {"LOCAL_CACHE_SIZE_IN_BYTES": 1 << 20}, rule_file(stated)).start()

    outcomes = [server.client.outcome(request(sent)) for _ in range(6)]
    server.client.ask(request(sent | {"hitsAddend": 1, "isNegativeHits": True}))

    assert figures(server, 7) == expected(outcomes)
    if kind.startswith("override"):
        assert json.loads(server.debug_page("/api/counts"))["overrides"] == [2, 4, 0]
    elif kind not in ("no limit", "trial alone"):
        assert by_rule(server) == [expected(outcomes)[:3]]


@pytest.mark.parametrize(("env", "flag"), [({}, True), ({"SHADOW_MODE": "true"}, False)])
def test_shadow_mode(box, env, flag):
    server = Server(box, env, rule_file(rule(shadow_mode=flag))).start()

    assert server.client.hits(5) == [OK] * 5
    assert figures(server, 5) == [3, 0, 2, 0]


def test_a_spent_quota_refuses_only_once_all_are_spent(box):
    server = Server(box, rules=rule_file(rule(limit=1, quota_mode=True), rule("credit", 4, quota_mode=True))).start()

    outcomes = [server.client.outcome(request(ALICE, descriptor(credit="a"))) for _ in range(5)]

    assert outcomes == [OK] * 4 + [OVER_LIMIT]
    assert by_rule(server) == [[4, 1, 0], [4, 1, 0]]


def test_releases_and_true_costs_are_no_answers(box):
    server = Server(box, rules=rule_file(limited({"in_flight": 1}, limit("fixed_window", 99), lease_key="id"))).start()
    outcomes = [server.client.outcome(request(descriptor(user="alice", id="held")))]
    for number in range(4):
        take = descriptor(user="alice", id=str(number))
        outcomes.append(server.client.outcome(request(take)))
        server.client.ask(request(take | {"isNegativeHits": True}, ALICE | {"hitsAddend": 1}))

    assert figures(server, 9) == expected(outcomes) == [1, 4, 0, 4]


@pytest.mark.parametrize("size", [["--limit", 0], ["--limit", 1], ["--unlimited"]])
def test_exceptions(box, size):
    server = Server(box, WITH_TOKEN).start()
    answer(server, "exception", "set", "--domain", DOMAIN, "user=alice", *size)

    outcomes = server.client.hits(5)

    assert figures(server, 5) == expected(outcomes)


@pytest.mark.parametrize("mode", ["error", "allow", "deny", "local"])
def test_each_failure_mode(box, redis, mode):
    server = Server(box, redis.env | {"BACKEND_FAILURE_MODE": mode}).start()
    redis.process.kill()

    outcomes = server.client.hits(5)

    assert (ERROR in outcomes) == (mode == "error")
    assert figures(server, 5) == expected(outcomes)


def test_the_page_shows_what_overrides_refuse(visit, browser):
    server = visit()

    with in_background(lambda _: server.client.outcome(request(SIZED)), workers=1, pause=0.05):
        browser.wait_for("#traffic-chart .refused")
        browser.wait_for("#call-chart .refused-call")
        browser.wait_for("#overrides", "2 allowed")


def test_a_reload_loses_no_answer_and_blanks_no_rate(visit, browser):
    server = visit(rules=rule_file(rule(limit=10**6)))
    rate = "#rule-rows tr:nth-child(2) .number span"

    with in_background(lambda _: server.client.hit(), workers=1, pause=0.01) as outcomes:
        browser.wait_for(f"{rate}.allowed")
        eventually(lambda: len(json.loads(server.debug_page("/api/history"))["samples"]) > 3, "a steady rate")
        server.write(rule_file(rule(limit=10**7)))
        seen = readings(lambda: browser.texts(rate)[0], 4)
        browser.wait_for("#rule-rows", "10000000 per day")

    assert not seen & {"0/s", "\N{EN DASH}"}
    assert figures(server, outcomes.total())[0] == outcomes[OK]


def test_the_badge_tells_of_deleted_rules(visit, browser):
    server = visit()

    (server.rules_folder / "rules.yaml").unlink()

    browser.wait_for("#health.bad", "No rules")
    browser.wait_for("#troubles", "nothing is limited")


@pytest.mark.parametrize("stop", [signal.SIGSTOP, signal.SIGKILL])
def test_the_badge_tells_of_a_frozen_or_dead_server_even_when_paused(visit, browser, stop):
    server = visit()
    browser.click("#pause")

    server.process.signal(stop)

    assert settled(lambda: browser.text("#health"), "Unreachable", seconds=10) == "Unreachable"
