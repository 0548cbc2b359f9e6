"""Rules that each replica decides by itself, and exchanges in the background."""

import signal
import time

import pytest

from harness.backends import REDIS_BACKENDS, running_backend
from harness.client import OK, OVER_LIMIT
from harness.faults import frozen
from harness.limits import charge, limit, limited, outcomes, statuses
from harness.load import concurrently
from harness.memcached import Memcached
from harness.rules import descriptor, request, rule_file
from harness.server import Server
from harness.waiting import DAY, HOUR, eventually, settled

each_window = pytest.mark.parametrize("algorithm", ["fixed_window", "sliding_window"])


def synced(algorithm, requests=100, interval="50ms", **fields):
    return limit(algorithm, requests, sync_interval=interval, **fields)


def replicas(box, env, *limits, count=3):
    return [Server(box, env, rule_file(limited(*limits))).start() for _ in range(count)]


def clients(box, env, *limits, count=3):
    return [server.client for server in replicas(box, env, *limits, count=count)]


def assert_all_come_to(remaining, *group):
    expected = [remaining] * len(group)
    assert settled(lambda: [charge(client, 0).remaining for client in group], expected) == expected


@pytest.mark.parametrize("name", REDIS_BACKENDS)
def test_three_replicas_come_to_one_count(box, name):
    backend = box.enter_context(running_backend(name))
    for algorithm in ("fixed_window", "sliding_window"):
        group = clients(box, backend.env, synced(algorithm))

        assert [charge(client, hits).code for client, hits in zip(group, (10, 20, 30), strict=True)] == [OK] * 3
        assert_all_come_to(40, *group)
        charge(group[0], -15)
        assert_all_come_to(55, *group)
        assert charge(group[1], 55).code == OK
        assert_all_come_to(0, *group)
        assert [client.hit() for client in group] == [OVER_LIMIT] * 3


def test_replicas_share_a_fixed_window_through_memcached(box):
    group = clients(box, Memcached(box).env, synced("fixed_window"))

    for client in group:
        charge(client, 10)

    assert_all_come_to(70, *group)


@each_window
def test_the_overshoot_is_at_most_what_the_other_replicas_admit_in_two_intervals(box, redis, algorithm):
    size, step, rounds = 62, 4, 8
    group = clients(box, redis.env, synced(algorithm, size, charge="admitted"))
    admitted = 0

    # Waiting for the counts to agree stands for the two intervals, which a busy machine would stretch.
    for _ in range(rounds):
        admitted += concurrently(lambda number: group[number % 3].hit(), 3 * step)[OK]
        assert_all_come_to(max(size - admitted, 0), *group)

    assert size <= admitted <= size + 2 * step


@each_window
def test_replicas_that_cannot_exchange_answer_at_once_and_each_admit_the_limit(box, redis, algorithm):
    group = clients(box, redis.env, synced(algorithm, 5))

    with frozen(redis.process):
        assert [client.hits(6) for client in group] == [[OK] * 5 + [OVER_LIMIT]] * 3


@each_window
def test_hits_made_while_redis_is_down_are_sent_when_it_returns(box, redis, algorithm):
    first, second = replicas(
        box, redis.env | {"REDIS_HEALTH_CHECK_ACTIVE_CONNECTION": "true"}, synced(algorithm), count=2
    )
    redis.process.kill()
    eventually(lambda: not first.healthy(), "the outage to be noticed")

    assert charge(first.client, 30).outcome == (OK, 70)
    redis.restart()

    assert_all_come_to(70, first.client, second.client)


@each_window
def test_unsent_hits_are_flushed_on_shutdown(box, redis, algorithm):
    [leaving] = replicas(box, redis.env, synced(algorithm, interval="1h"), count=1)
    [staying] = clients(box, redis.env, synced(algorithm), count=1)
    assert charge(leaving.client, 30).code == OK
    assert redis.client.keys("hg1*") == []
    assert redis.total() == 0

    leaving.process.signal(signal.SIGTERM)

    assert leaving.process.exit_code() == 0
    assert_all_come_to(70, staying)


def test_many_hits_go_out_as_few_commands(box, redis):
    [client] = clients(box, redis.env, synced("fixed_window", 10_000, "1s"), count=1)

    statuses(client, request(*[descriptor(user="alice")] * 2_000))

    assert settled(redis.total, 2_000) == 2_000
    assert redis.client.info("commandstats")["cmdstat_incrby"]["calls"] < 100


@each_window
def test_one_replica_alone_is_exact(box, redis, algorithm):
    [client] = clients(box, redis.env, synced(algorithm, 150, "1ms", charge="admitted"), count=1)

    assert concurrently(lambda _: client.hit(), 300) == {OK: 150, OVER_LIMIT: 150}


def test_several_limits_are_synced_together(box, redis):
    limits = synced("fixed_window", 50, unit="hour", charge="admitted"), synced("sliding_window", 20)
    first, second = clients(box, redis.env, *limits, count=2)

    assert outcomes(first, 15, 6) == [(OK, 5), (OVER_LIMIT, 0)]
    assert_all_come_to(5, first, second)


def test_a_window_that_ends_admits_again(box, redis):
    for algorithm in ("fixed_window", "sliding_window"):
        [client] = clients(box, redis.env, synced(algorithm, 2, unit="second"), count=1)
        eventually(lambda client=client: client.hit() == OVER_LIMIT, "a refusal")

        assert settled(client.hit, OK) == OK


def test_a_refusal_reports_the_wait_until_it_would_pass(box, redis):
    first, second = clients(box, redis.env, synced("sliding_window", 100), count=2)
    slice_ends = 2 * HOUR - time.time() % (2 * HOUR)
    charge(first, 100)
    assert_all_come_to(0, first, second)

    # One hit fits once a hundredth of the slice has left the window.
    expected = pytest.approx(DAY + slice_ends - 0.99 * 2 * HOUR, abs=60)
    assert settled(lambda: charge(second).reset, expected, seconds=10) == expected


def test_keys_past_the_cap_are_counted_in_the_store(box, redis):
    [server] = replicas(box, redis.env | {"SYNC_MAX_KEYS": 1}, synced("fixed_window", 2, "1h"), count=1)

    assert server.client.hits(1, "alice") + server.client.hits(3, "bob") == [OK, OK, OK, OVER_LIMIT]
    assert redis.total() == 3
    assert server.metrics.value("headgate_sync_bypassed_total") == 3


def test_the_memory_store_takes_the_rule_as_exact(box):
    [client] = clients(box, None, synced("sliding_window", 2), count=1)

    assert client.hits(3) == [OK, OK, OVER_LIMIT]


@pytest.mark.parametrize("edit", [{"unit_multiplier": 3}, {"time_zone": "Asia/Kathmandu"}], ids=["window", "calendar"])
def test_replicas_on_memcached_share_their_counts_after_an_edit(box, edit):
    memcached, before = Memcached(box), synced("fixed_window", unit_multiplier=2)
    env = memcached.env
    [old] = replicas(box, env, before, count=1)
    charge(old.client)
    eventually(lambda: sum(memcached.counters().values()) == 1, "the hit in the old window")
    loads = old.loads()
    old.write(rule_file(limited(before | edit)))
    eventually(lambda: old.loads() != loads, "the edit")
    [new] = clients(box, env, before | edit, count=1)

    charge(old.client, 10)
    charge(new, 20)

    assert_all_come_to(70, old.client, new)
