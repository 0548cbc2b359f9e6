"""Calls that share a pipeline get what they would have got one by one."""

import pytest

from harness.client import ERROR, OK, OVER_LIMIT
from harness.faults import counts_by_user, on_each_shared_store
from harness.frames import FrameClient
from harness.load import concurrently
from harness.messages import for_users
from harness.relay import Relay
from harness.rules import descriptor, request, rule, rule_file
from harness.server import Server
from harness.stores import start_store
from harness.waiting import settled

STOP_INCREMENT = {"STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT": "true"}


def verdict(reply):
    return reply.get("overallCode", ERROR), reply.get("statuses", [{}])[0].get("limitRemaining", 0)


def in_one_batch(box, store, bodies, limit, env=None):
    """The verdicts of calls that queue up in order behind a slow pipeline, and what the store was sent."""
    relay = Relay(box, store)
    server = Server(box, relay.env | {"WORKER_THREADS": 1} | (env or {}), rule_file(rule(limit=limit))).start()
    caller = FrameClient(box, server.grpc_port)
    with relay.congested(server):
        streams = [caller.call(body) for body in bodies]
        caller.flush()
        in_flight = len(bodies) + 1
        assert settled(lambda: server.metrics.value("headgate_calls_in_flight"), in_flight) == in_flight
    return [verdict(caller.reply(stream)) for stream in streams], relay.sent


def hits(count):
    return request(descriptor(user="alice") | {"hitsAddend": str(count)})


@on_each_shared_store
def test_two_replicas_under_load_hand_out_each_remaining_count_once(box, kind):
    store, limit, burst, bursts = start_store(box, kind), 1500, 50, 40
    replicas = [Server(box, store.env, rule_file(rule(limit=limit))).start() for _ in range(2)]

    def call_in_a_burst(number):
        caller = FrameClient(box, replicas[number % 2].grpc_port)
        return tuple(verdict(caller.reply(stream)) for stream in [caller.call(request()) for _ in range(burst)])

    verdicts = [each for replies in concurrently(call_in_a_burst, bursts).elements() for each in replies]

    assert sorted(verdicts) == [(OK, left) for left in range(limit)] + [(OVER_LIMIT, 0)] * (burst * bursts - limit)
    assert store.total() == burst * bursts


@on_each_shared_store
def test_hits_on_one_key_merge_into_one_pair_of_commands(box, kind):
    store = start_store(box, kind)

    verdicts, sent = in_one_batch(box, store, [request()] * 100, limit=60)

    assert verdicts == [(OK, left) for left in reversed(range(60))] + [(OVER_LIMIT, 0)] * 40
    # A day that starts a week takes one more, to extend the expiry.
    assert sent.count(b"alice") in (2, 3)
    assert counts_by_user(store)["alice"] == 100


@on_each_shared_store
def test_a_refund_runs_between_the_hits_before_and_after_it(box, kind):
    store = start_store(box, kind)
    refund = request(descriptor(user="alice") | {"hitsAddend": 50, "isNegativeHits": True})

    verdicts, _ = in_one_batch(box, store, [hits(4), hits(0), hits(7), refund, hits(2), hits(3)], limit=10)

    assert verdicts == [(OK, 6), (OK, 6), (OVER_LIMIT, 0), (OK, 10), (OK, 8), (OK, 5)]
    assert counts_by_user(store)["alice"] == 5


@on_each_shared_store
def test_a_huge_addend_fails_no_other_call_of_its_batch(box, kind):
    huge = hits(2**64 - 1)

    verdicts, _ = in_one_batch(box, start_store(box, kind), [hits(1), huge, huge, for_users("bob"), hits(1)], limit=10)

    assert verdicts == [(OK, 9), (OVER_LIMIT, 0), (OVER_LIMIT, 0), (OK, 9), (OVER_LIMIT, 0)]


def test_a_key_of_another_type_fails_no_other_call_of_its_batch(box, redis):
    Server(box, redis.env).start().client.hit("taken")
    [key] = redis.counters()
    redis.client.delete(key)
    redis.client.rpush(key, "not a counter")

    verdicts, _ = in_one_batch(box, redis, [request(), for_users("taken"), request()], limit=10)

    assert verdicts == [(OK, 9), (ERROR, 0), (OK, 8)]


@on_each_shared_store
def test_stop_increment_plays_a_batch_in_order(box, kind):
    store = start_store(box, kind)
    bodies = [for_users("alice", f"guest{number}") for number in range(6)]

    verdicts, _ = in_one_batch(box, store, bodies, limit=3, env=STOP_INCREMENT)

    assert verdicts == [(OK, 2), (OK, 1), (OK, 0)] + [(OVER_LIMIT, 0)] * 3
    # On memcached, the last three are given back after their verdicts.
    expected = [1, 1, 1, 0, 0, 0]
    assert settled(lambda: [counts_by_user(store)[f"guest{number}"] for number in range(6)], expected) == expected


@pytest.mark.parametrize("env", [{}, STOP_INCREMENT], ids=["plain", "stop increment"])
def test_racing_replicas_never_admit_past_a_limit(box, redis, env):
    clients = [Server(box, redis.env | env, rule_file(rule(limit=100))).start().client for _ in range(2)]

    outcomes = concurrently(lambda call: clients[call % 2].outcome(for_users("alice", f"guest{call}")), 300, workers=16)

    assert outcomes == {OK: 100, OVER_LIMIT: 200}
