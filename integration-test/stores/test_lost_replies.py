"""Connections to the store that end in the middle of a pipeline."""

import pytest

from harness.client import ERROR, OK
from harness.faults import counts_by_user, on_each_shared_store, under_load, wait_until_served
from harness.messages import for_users
from harness.relay import Relay
from harness.rules import descriptor, request, rule, rule_file
from harness.server import Server
from harness.stores import start_store
from harness.waiting import eventually

EXPIRE = b"$6\r\nEXPIRE"


def relayed(box, store, rules=None):
    relay = Relay(box, store)
    return relay, Server(box, relay.env, rules).start()


def keys_without_expiry(redis):
    return [key for key in redis.counters() if redis.client.ttl(key) == -1]


@on_each_shared_store
@pytest.mark.parametrize("bytes_received", [0, 2])
def test_a_charge_whose_reply_was_lost_fails_and_is_not_sent_again(box, kind, bytes_received):
    store = start_store(box, kind)
    relay, server = relayed(box, store)

    relay.cut_replies_after(bytes_received)
    assert server.client.hit() == ERROR
    wait_until_served(server.client)

    assert counts_by_user(store)["alice"] == 1


def test_an_expire_that_was_lost_is_sent_again_without_its_increment(box, redis):
    relay, server = relayed(box, redis)

    relay.cut_commands_before(EXPIRE)
    # The increment's own reply arrived, so its verdict stands.
    assert server.client.hit() == OK

    eventually(lambda: not keys_without_expiry(redis), "the key to get its expiry")
    assert counts_by_user(redis) == {"alice": 1}


def test_an_expire_is_kept_until_redis_can_be_reached_again(box, redis):
    relay, server = relayed(box, redis)
    absent = start_store(box, "redis")
    absent.process.kill()

    relay.store = absent
    relay.cut_commands_before(EXPIRE)
    server.client.ask(for_users("alice", "bob"))
    server.wait_for_log("is down")
    assert len(keys_without_expiry(redis)) == 1

    relay.store = redis
    eventually(lambda: not keys_without_expiry(redis), "the key to get its expiry")
    assert counts_by_user(redis) == {"alice": 1}


def test_a_memcached_counter_has_its_expiry_before_its_first_increment(box):
    store = start_store(box, "memcache")
    relay, server = relayed(box, store)

    relay.cut_commands_before(b"incr ")
    assert server.client.hit() == ERROR
    wait_until_served(server.client)

    assert counts_by_user(store)["alice"] == 0
    assert min(store.expiries().values()) > 0


@on_each_shared_store
def test_a_refund_whose_reply_was_lost_is_not_sent_again(box, kind):
    store = start_store(box, kind)
    relay, server = relayed(box, store)
    server.client.hits(3)

    relay.cut_replies_after(0)
    assert server.client.outcome(request(descriptor(user="alice") | {"hitsAddend": 1, "isNegativeHits": True})) == ERROR
    wait_until_served(server.client)

    assert counts_by_user(store)["alice"] == 2


def test_a_script_whose_reply_was_lost_is_not_run_again(box, redis):
    sliding = rule(limit=10)
    sliding["rate_limit"]["algorithm"] = "sliding_window"
    relay, server = relayed(box, redis, rule_file(sliding))
    assert server.client.hit() == OK

    relay.cut_replies_after(0)
    assert server.client.hit() == ERROR
    wait_until_served(server.client)

    assert server.client.ask(request())["statuses"][0]["limitRemaining"] == 7


@on_each_shared_store
def test_cuts_under_load_leave_each_admitted_hit_counted_once(box, kind):
    store = start_store(box, kind)
    relay, server = relayed(box, store)

    with under_load(server.client) as ledger:
        for bytes_received in range(12):
            relay.cut_replies_after(bytes_received)
            ledger.wait_for_admissions(10)

    assert ledger.failed
    assert ledger.miscounted(store) == {}


def test_the_loss_of_an_idle_connection_fails_no_call(box, redis):
    server = Server(box, redis.env).start()
    connections = redis.client.info("stats")["total_connections_received"]

    redis.drop_connections()
    eventually(lambda: redis.client.info("stats")["total_connections_received"] > connections, "a new connection")

    assert server.client.hit() == OK
    assert server.metrics.value("headgate_store_outages_total") == 0
