"""What a managed service, an older Redis or a proxy with several connections does not promise."""

import itertools

import pytest

from harness.admin import WITH_TOKEN, Admin
from harness.client import ENFORCED, OK
from harness.limits import ALGORITHMS, limit, limited
from harness.managed_redis import ManagedRedis, keys_of
from harness.messages import for_users
from harness.redis import Redis
from harness.rules import DOMAIN, rule_file
from harness.server import Server
from harness.waiting import eventually, settled

STOP_INCREMENT = {"STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT": "true"}


@pytest.mark.parametrize("env", [{}, STOP_INCREMENT], ids=["alone", "whole"])
@pytest.mark.parametrize("algorithm", ["fixed_window", "gcra"])
def test_a_key_that_the_service_calls_too_long_is_hashed_and_limited(box, redis, algorithm, env):
    def route(command):
        is_too_long = any(len(key) > 32768 for key in keys_of(command))
        return "ERR max key size exceeded. Limit: 32768 bytes" if is_too_long else redis

    env = ManagedRedis(box, route).env | env
    first, second = (Server(box, env, rule_file(limited(limit(algorithm, 3)))).start().client for _ in range(2))

    for length in (50_000, 40_000, 30_000):
        request = for_users("x" * length, f"short{length}")
        assert [client.outcome(request) for client in (first, second, second, first)] == ENFORCED

    assert (len(redis.client.keys("sha256:*")), len(redis.client.keys("*xxx*"))) == (2, 1)
    assert all(redis.client.ttl(key) > 0 for key in redis.client.scan_iter())


def test_any_number_of_exceptions_is_set_and_cleared_in_few_arguments(box, redis):
    service = ManagedRedis(box, lambda command: "ERR too many arguments" if len(command) > 3999 else redis)
    admin = Admin(Server(box, service.env | WITH_TOKEN).start())
    many = {"domain": DOMAIN, "descriptors": [f"user={number}" for number in range(5000)], "limit": 0}

    assert admin.call("exceptions", many | {"for": "1ms"}).status == 200
    assert admin.call("exceptions", many | {"descriptors": ["user=a"]}).status == 200

    assert redis.client.hlen("headgate_exceptions") == len(["version", "user=a"])


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_redis_6_that_replicates_a_script_as_its_text(box, algorithm):
    redis = Redis(box, "--lua-replicate-commands", "no", program="redis-6")
    rules = rule_file(limited(limit(algorithm, 3, charge="admitted")))
    client = Server(box, redis.env | STOP_INCREMENT, rules).start().client

    assert client.exhaust() == ENFORCED
    assert [client.outcome(for_users("bob", "eve")) for _ in range(4)] == ENFORCED


def test_an_expire_that_overtakes_its_incrby_is_sent_again(box, redis):
    elsewhere, seen = Redis(box), set()

    def route(command):
        if command[0] in (b"HELLO", b"RESET"):
            return "unsupported command"
        # On a server without the key, each key's first EXPIRE answers 0, as it does when it comes too early.
        is_early = command[0] == b"EXPIRE" and command[1] not in seen
        if is_early:
            seen.add(command[1])
        return elsewhere if is_early else redis

    env = ManagedRedis(box, route).env | {"REDIS_HEALTH_CHECK_ACTIVE_CONNECTION": "true"}
    client = Server(box, env).start().client

    assert {client.hit(f"user{number}") for number in range(20)} == {OK}
    assert settled(lambda: [key for key in redis.client.scan_iter() if redis.client.ttl(key) == -1], []) == []
    assert redis.total() == 20


def copy_with_bans(box, count):
    """Two servers with the same table, whose cursors mean nothing to each other."""
    master, replica = Redis(box), Redis(box)
    bans = {"domain": DOMAIN, "descriptors": [f"user={number}" for number in range(count)], "limit": 0}
    assert Admin(Server(box, master.env | WITH_TOKEN).start()).call("exceptions", bans).status == 200
    replica.client.hset("headgate_exceptions", mapping=master.client.hgetall("headgate_exceptions"))
    return master, replica


def test_a_table_that_comes_in_pages_from_two_servers_is_read_again(box):
    master, replica = copy_with_bans(box, 1000)
    servers = [itertools.cycle([master, replica])]

    def route(command):
        if command[0] == b"HSCAN":
            command[-1] = b"100"
            return next(servers[0])
        return "NOPERM this user has no permissions to run the 'eval' command" if command[0] == b"EVAL" else master

    server = Server(box, ManagedRedis(box, route).env | WITH_TOKEN).start()
    server.wait_for_log("changed or moved while it was read")
    assert server.metrics.value("headgate_exceptions") == 0

    servers[0] = itertools.repeat(replica)
    assert settled(lambda: server.metrics.value("headgate_exceptions"), 1000) == 1000


def test_a_replica_that_lags_behind_a_proxy_lifts_no_ban(box):
    master, lagging = copy_with_bans(box, 1)
    reads = []

    def route(command):
        if command[0] in (b"HELLO", b"RESET"):
            return "unsupported command"
        if command[0] not in (b"HGET", b"HSCAN"):
            return master
        reads.append(command)
        return lagging

    server = Server(box, ManagedRedis(box, route).env | WITH_TOKEN).start()
    ban = {"domain": DOMAIN, "limit": 0}
    for through, user in [(Server(box, master.env | WITH_TOKEN).start(), "bob"), (server, "eve")]:
        assert Admin(through).call("exceptions", ban | {"descriptors": [f"user={user}"]}).status == 200

    reads.clear()
    eventually(lambda: len(reads) >= 3, "some polls of the lagging replica")
    assert OK not in (server.client.hit("bob"), server.client.hit("eve"))
