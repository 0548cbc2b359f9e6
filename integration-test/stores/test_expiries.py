"""A fixed window's hit is one command, and yet its key always has an expiry that is long enough."""

import time

import pytest

from harness.client import OK
from harness.faults import AMPLE
from harness.limits import charge
from harness.memcached import Memcached
from harness.redis_proxies import Twemproxy
from harness.relay import Relay
from harness.rules import descriptor, request, rule, rule_file
from harness.server import Server
from harness.waiting import DAY, MINUTE, eventually

NO_JITTER = {"EXPIRATION_JITTER_MAX_SECONDS": 0}


def calls(redis, command):
    return redis.client.info("commandstats").get(f"cmdstat_{command}", {}).get("calls", 0)


def wait_for_expiry(redis):
    [key] = redis.counters()
    eventually(lambda: redis.client.ttl(key) > 0, "the key to get its expiry")


def test_only_the_first_hit_on_a_key_sets_its_expiry(box, redis):
    client = Server(box, redis.env, rule_file(rule(limit=AMPLE))).start().client
    client.hit()
    expires = calls(redis, "expire")

    assert client.hits(20) == [OK] * 20

    assert (calls(redis, "incrby"), calls(redis, "expire")) == (21, expires)
    assert redis.client.ttl(*redis.counters()) > DAY - MINUTE


@pytest.mark.parametrize("count_since", [None, 1], ids=["gone", "made anew"])
def test_a_known_key_that_was_lost_gets_an_expiry_again(box, redis, count_since):
    client = Server(box, redis.env).start().client
    client.hits(2)
    [key] = redis.counters()

    redis.client.delete(key)
    if count_since:
        redis.client.set(key, count_since)
    client.hit()

    wait_for_expiry(redis)


def test_a_known_key_gets_an_expiry_when_the_reply_that_would_tell_is_lost(box, redis):
    relay = Relay(box, redis)
    client = Server(box, relay.env).start().client
    client.hit()

    redis.client.flushall()
    relay.cut_replies_after(0)
    client.hit()

    wait_for_expiry(redis)


def test_an_expire_that_a_proxy_lost_is_sent_again(box, redis):
    relay = Relay(box, redis)
    client = Server(box, Twemproxy(box, relay).env).start().client

    relay.cut_commands_before(b"*3\r\n$6\r\nEXPIRE")
    relay.cut_replies_after(0)
    client.hit()

    wait_for_expiry(redis)


def test_a_refund_leaves_the_expiry_alone(box, redis):
    client = Server(box, redis.env).start().client
    client.hits(2)
    [key] = redis.counters()
    redis.client.expire(key, 30 * DAY)

    assert charge(client, -1).remaining == 2

    assert redis.client.ttl(key) > 29 * DAY


def test_windows_that_share_a_key_never_shorten_its_expiry(box, redis):
    """A minute and its first second share a key. One test has every store, so as to wait only once."""
    memcached = Memcached(box)
    stores = {"direct_": redis.env, "proxied_": Twemproxy(box, redis).env, "": memcached.env}
    pairs = [
        [Server(box, env | NO_JITTER | {"CACHE_KEY_PREFIX": prefix}).start().client for _ in range(2)]
        for prefix, env in stores.items()
    ]

    def hit(client, user, unit):
        body = request(descriptor(user=user) | {"limit": {"requestsPerUnit": AMPLE, "unit": unit}})
        assert client.outcome(body) == OK

    def share_keys():
        time.sleep(MINUTE - time.time() % MINUTE)
        start = int(time.time())
        for first, second in pairs:
            for user, units in {"rising": ("SECOND", "MINUTE"), "falling": ("MINUTE", "SECOND")}.items():
                hit(first, user, units[0])
                hit(second, user, units[1])
        return start if int(time.time()) == start and start % MINUTE == 0 else None

    start = eventually(share_keys, "all the hits to fall in a minute's first second", seconds=2 * MINUTE)

    ends = {key: redis.client.expiretime(key) for key in redis.counters()} | memcached.expiries()
    shared = [end for key, end in ends.items() if key.endswith(f"_{start}")]
    assert len(shared) == 2 * len(stores)
    assert min(shared) >= start + MINUTE - 1
