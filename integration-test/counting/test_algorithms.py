"""The four algorithms, with every way of charging them, in memory and on every kind of Redis."""

import time

import pytest

from harness.backends import BACKENDS, running_backend
from harness.client import OK, OVER_LIMIT
from harness.limits import ALGORITHMS, charge, limit, limited, outcomes, statuses
from harness.load import concurrently
from harness.reloading import reload_now
from harness.rules import descriptor, request, rule_file
from harness.server import Server
from harness.waiting import DAY, HOUR, LONGEST_WAIT, settled

each_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)
ALICE, ORG = descriptor(user="alice"), descriptor(org="acme")


@pytest.fixture(scope="module", params=BACKENDS)
def backend(request):
    with running_backend(request.param) as running:
        yield running


@pytest.fixture
def serve(box, backend):
    backend.emptied()
    return lambda *rules, **env: Server(box, backend.env | env, rule_file(*rules)).start()


def about(seconds):
    return pytest.approx(seconds, abs=LONGEST_WAIT)


@each_algorithm
def test_addends_looks_and_refunds(serve, algorithm):
    client = serve(limited(limit(algorithm))).client

    assert outcomes(client, 0, 1, 2, 0, 7, 0) == [(OK, 10), (OK, 9), (OK, 7), (OK, 7), (OK, 0), (OK, 0)]
    assert outcomes(client, -4, -100, 10, 1) == [(OK, 4), (OK, 10), (OK, 0), (OVER_LIMIT, 0)]
    assert charge(client, user="bob").outcome == (OK, 9)


@each_algorithm
def test_charge_says_whether_a_refused_hit_counts(serve, algorithm):
    rules = [limited(limit(algorithm, charge=mode), value=mode) for mode in ("always", "admitted")]
    client = serve(*rules, limited(limit(algorithm))).client

    found = {
        mode: [charge(client, hits, user=mode).outcome for hits in (8, 5, 2)]
        for mode in ("always", "admitted", "default")
    }

    assert found["always"] == [(OK, 2), (OVER_LIMIT, 0), (OVER_LIMIT, 0)]
    assert found["admitted"] == [(OK, 2), (OVER_LIMIT, 0), (OK, 0)]
    assert found["default"] == found["always" if algorithm == "fixed_window" else "admitted"]


@each_algorithm
def test_concurrent_hits_admit_exactly_the_limit(serve, backend, algorithm):
    rule = limited(limit(algorithm, 40, charge="admitted"))
    clients = [serve(rule).client for _ in range(2 if backend.nodes else 1)]

    counts = concurrently(lambda number: charge(clients[number % len(clients)]).outcome, 80)

    assert counts == {(OK, left): 1 for left in range(40)} | {(OVER_LIMIT, 0): 40}


def test_each_algorithm_reports_its_own_reset(serve):
    client = serve(*(limited(limit(name), value=name) for name in ALGORITHMS)).client
    slice_ends = 2 * HOUR - time.time() % (2 * HOUR)
    midnight = DAY - time.time() % DAY

    # Admitted; refused for want of 2; and too large ever to pass.
    resets = {name: [charge(client, hits, user=name).reset for hits in (8, 4, 11)] for name in ALGORITHMS}

    assert resets == {
        "fixed_window": about([midnight] * 3),
        "sliding_log": about([DAY, DAY, DAY]),
        # The 8 hits weigh 6 once a quarter of their slice has left the window.
        "sliding_window": about([DAY + slice_ends, DAY + slice_ends - 1.5 * HOUR, DAY]),
        "gcra": about([0.8 * DAY, 0.2 * DAY, DAY]),
    }


def test_a_burst_is_apart_from_the_rate_and_token_bucket_is_gcra(serve):
    client = serve(limited(limit("token_bucket", 24, burst=3))).client

    assert outcomes(client, 1, 2, 1) == [(OK, 2), (OK, 0), (OVER_LIMIT, 0)]
    refused = charge(client)
    assert (refused.limit, refused.reset) == (24, about(HOUR))


def test_the_debt_of_gcra_is_at_most_a_window_past_its_burst(serve):
    client = serve(limited(limit("gcra", 24, burst=3, charge="always"))).client

    charge(client, 1_000_000)

    assert charge(client).reset == about(DAY + HOUR)


def test_on_the_real_clock_each_keeps_its_promise_and_admits_again(serve):
    size = 4
    # The least time in which each may admit one more than `size`, and twice `size` and one.
    shortest = {
        "fixed_window": (0, 1),
        "sliding_log": (1, 2),
        "sliding_window": (11 / 12, 22 / 12),
        "gcra": (0.25, 1.25),
    }
    client = serve(*(limited(limit(name, size, "second", charge="admitted"), value=name) for name in ALGORITHMS)).client
    admitted = {name: [] for name in ALGORITHMS}

    def fewest_admitted():
        sent = time.time()
        answers = statuses(client, request(*(descriptor(user=name) for name in ALGORITHMS)))
        for name, status in zip(ALGORITHMS, answers, strict=True):
            admitted[name] += [(sent, time.time())] if status.code == OK else []
        return min(map(len, admitted.values()))

    assert settled(fewest_admitted, 2 * size + 1) == 2 * size + 1
    for name, calls in admitted.items():
        for apart, seconds in zip((size, 2 * size), shortest[name], strict=True):
            spans = [answered - sent for (sent, _), (_, answered) in zip(calls, calls[apart:], strict=False)]
            assert min(spans) >= seconds - 0.001, name


def test_a_refund_removes_the_newest_hits_of_a_log(serve):
    client = serve(limited(limit("sliding_log"))).client
    charge(client, 3)
    time.sleep(1.1)
    charge(client, 3)

    left = charge(client, -3)

    assert left.remaining == 7
    assert DAY - LONGEST_WAIT < left.reset < DAY


def test_several_limits_show_the_longest_wait_or_else_the_least_left(serve):
    client = serve(limited(limit("gcra", 6, "hour"), limit("sliding_log", 8), limit("sliding_window", 100))).client

    found = [charge(client, hits) for hits in (5, 2, 4, 1)]

    assert [(each.code, each.limit, each.remaining) for each in found] == [
        (OK, 6, 1),
        (OVER_LIMIT, 6, 0),
        (OVER_LIMIT, 8, 0),
        (OK, 6, 0),
    ]
    assert [each.reset for each in found[1:3]] == about([HOUR / 6, DAY])


def test_within_one_rule_a_refused_hit_counts_only_where_charge_is_always(serve):
    client = serve(limited(limit("sliding_log", 3), limit("fixed_window", 10))).client

    assert outcomes(client, 8, 1, 1, 1) == [(OVER_LIMIT, 0), (OK, 1), (OK, 0), (OVER_LIMIT, 0)]


@each_algorithm
def test_shadow_mode_and_the_stats(serve, algorithm):
    server = serve(limited(limit(algorithm), shadow_mode=True))

    assert outcomes(server.client, 7, 3, 2) == [(OK, 3), (OK, 0), (OK, 0)]
    expected = {"total_hits": 12, "within_limit": 10, "near_limit": 2, "over_limit": 2, "shadow_mode": 2}
    metric = "ratelimit_service_rate_limit_"
    assert {stat: server.metrics.value(metric + stat, key1="user") for stat in expected} == expected


@each_algorithm
def test_quotas_refuse_once_all_are_spent(serve, algorithm):
    quotas = limited(limit(algorithm, 1), quota_mode=True), limited(limit(algorithm, 3), key="org", quota_mode=True)
    client = serve(*quotas).client

    assert [client.outcome(request(ALICE, ORG)) for _ in range(4)] == [OK, OK, OK, OVER_LIMIT]


@each_algorithm
def test_a_replaced_limit_is_neither_enforced_nor_charged(serve, algorithm):
    replacing = limited(limit(algorithm, 3, replaces=[{"name": "base"}]), key="org")
    client = serve(limited(limit(algorithm, 1, name="base")), replacing).client

    assert [client.outcome(request(ALICE, ORG)) for _ in range(4)] == [OK, OK, OK, OVER_LIMIT]
    assert client.hits(2) == [OK, OVER_LIMIT]


def test_replacing_one_of_several_limits_leaves_the_others(serve):
    replacing = limited(limit("gcra", 100, replaces=[{"name": "burst"}]), key="org")
    client = serve(limited(limit("gcra", 1, name="burst"), limit("sliding_log", 3)), replacing).client

    assert [client.outcome(request(ALICE, ORG)) for _ in range(4)] == [OK, OK, OK, OVER_LIMIT]


@each_algorithm
@pytest.mark.parametrize(("stop", "left"), [("true", 9), ("false", 7)])
def test_stop_increment_spares_the_other_descriptors_of_a_refused_request(serve, algorithm, stop, left):
    rules = limited(limit(algorithm, 1)), limited(limit(algorithm), key="org")
    client = serve(*rules, STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT=stop).client

    assert [client.outcome(request(ALICE, ORG)) for _ in range(3)] == [OK, OVER_LIMIT, OVER_LIMIT]
    assert charge(client, 0, org="acme").remaining == left


@each_algorithm
def test_an_edited_size_keeps_the_count_and_ends_a_cached_refusal(serve, algorithm):
    def rule(size):
        return limited(limit(algorithm, size, charge="admitted"))

    server = serve(rule(10), LOCAL_CACHE_SIZE_IN_BYTES=100_000)
    assert outcomes(server.client, 10, 1) == [(OK, 0), (OVER_LIMIT, 0)]

    reload_now(server, rule_file(rule(15)), 15)
    assert outcomes(server.client, 1) == [(OK, 4)]

    reload_now(server, rule_file(rule(5)), 5)
    assert outcomes(server.client, 1) == [(OVER_LIMIT, 0)]


@each_algorithm
def test_the_largest_limit_and_addend(serve, algorithm):
    largest, saturated = 2**53 - 1, 2**32 - 1
    client = serve(limited(limit(algorithm, largest, "year", unit_multiplier=10, charge="admitted"))).client

    assert outcomes(client, 2**64 - 1, 1, 2**52) == [(OVER_LIMIT, 0), (OK, saturated), (OK, saturated)]
    assert charge(client, largest).code == OVER_LIMIT
