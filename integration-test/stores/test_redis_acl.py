"""Each row of the manual's ACL table is enough for what it is listed for."""

import re
import signal

import pytest

from harness.admin import WITH_TOKEN, Admin, answer
from harness.client import ENFORCED, OK
from harness.limits import ALGORITHMS, charge, limit, limited
from harness.manual import PAGES
from harness.messages import for_users
from harness.redis import Redis, redis_env
from harness.redis_cluster import RedisCluster
from harness.redis_sentinel import RedisSentinel
from harness.rules import rule_file
from harness.server import Server
from harness.shards import USERS
from harness.waiting import eventually

LOGIN = {"REDIS_AUTH": "limiter:secret", "CACHE_KEY_PREFIX": "rl:", "FOLLOW_EXCEPTIONS": "false"}
AS_ADMIN = LOGIN | WITH_TOKEN | {"SHARE_SUMMARY": "false"}
READING_EXCEPTIONS = "Reading exceptions"


def commands_for(*purposes):
    section = PAGES["stores.md"].sections["ACL"]
    rows = dict(re.findall(r"^\| (.+?) \| (.+?) \|$", section, re.MULTILINE))
    listed = ", ".join(rows[purpose] for purpose in ("Every use", *purposes))
    return [f"+{command.lower().replace(' ', '|')}" for command in listed.split(", ")]


def allow(node, *purposes):
    node.client.execute_command("ACL", "SETUSER", "limiter", "on", ">secret", "~rl:*", *commands_for(*purposes))


def assert_nothing_was_denied(*nodes):
    assert [entry for node in nodes for entry in node.client.acl_log()] == []


def test_fixed_windows(box, redis):
    allow(redis)
    server = Server(box, redis.env | LOGIN | {"REDIS_HEALTH_CHECK_ACTIVE_CONNECTION": "true"}).start()

    assert server.client.exhaust() == ENFORCED
    assert redis.client.ttl(*redis.counters()) > 0
    assert_nothing_was_denied(redis)


def test_peeks_and_stop_increment(box, redis):
    allow(redis, "Peeks, `headgate usage`, stop increment and `sync_interval`")
    client = Server(box, redis.env | LOGIN | {"STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT": "true"}).start().client

    assert client.outcome(for_users("alice", "bob")) == OK
    assert charge(client, 0).remaining == 2
    # It tries the script when it connects, and no call does.
    assert {(entry["object"], entry["count"]) for entry in redis.client.acl_log()} == {("eval", 1), ("evalsha", 1)}


def test_stop_increment_in_one_step(box, redis):
    allow(redis, "Peeks, `headgate usage`, stop increment and `sync_interval`", "Stop increment in one round trip")
    client = Server(box, redis.env | LOGIN | {"STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT": "true"}).start().client
    redis.client.config_resetstat()

    assert client.outcome(for_users("alice", "bob")) == OK
    assert "cmdstat_evalsha" in redis.client.info("commandstats")
    assert_nothing_was_denied(redis)


def test_refunds(box, redis):
    allow(redis, "Refunds")
    client = Server(box, redis.env | LOGIN).start().client

    assert [charge(client, hits).remaining for hits in (3, -1, -5)] == [0, 1, 3]
    assert_nothing_was_denied(redis)


def test_resets(box, redis):
    allow(redis, "Resets", READING_EXCEPTIONS)
    server = Server(box, redis.env | AS_ADMIN).start()
    server.client.exhaust()

    Admin(server).reset()

    assert server.client.exhaust() == ENFORCED
    assert_nothing_was_denied(redis)


def test_exceptions(box, redis):
    allow(redis, READING_EXCEPTIONS, "Changing exceptions")
    first, second = (Admin(Server(box, redis.env | AS_ADMIN).start()) for _ in range(2))
    client = {"domain": "shop", "descriptors": ["user=alice"]}

    assert first.call("exceptions", client | {"limit": 9}).status == 200
    assert second.call("exceptions/remove", client).status == 200
    assert_nothing_was_denied(redis)


def test_listing_counters(box, redis):
    peeks = "Peeks, `headgate usage`, stop increment and `sync_interval`"
    allow(redis, READING_EXCEPTIONS, peeks, "Listing counters, beside what reads them")
    server = Server(box, redis.env | AS_ADMIN).start()
    server.client.hit()

    assert len(answer(server, "counters", "--domain", "shop")["counters"]) == 1
    assert_nothing_was_denied(redis)


def test_summaries(box, redis):
    allow(redis, READING_EXCEPTIONS, "The fleet's summaries")
    first, second = (Server(box, redis.env | LOGIN | WITH_TOKEN).start() for _ in range(2))

    eventually(lambda: len(answer(first, "replicas")["replicas"]) == 2, "both replicas")
    second.process.signal(signal.SIGTERM)
    second.process.exit_code()

    assert redis.client.hlen("rl:headgate_replicas") == 1
    assert_nothing_was_denied(redis)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_any_other_rule(box, redis, algorithm):
    allow(redis, "Any other rule")
    rules = rule_file(limited(limit(algorithm, charge="admitted")))
    server = Server(box, redis.env | LOGIN | {"REDIS_HEALTH_CHECK_ACTIVE_CONNECTION": "true"}, rules).start()

    assert [charge(server.client, hits).remaining for hits in (4, 3, 0, -5, 1)] == [6, 3, 3, 8, 7]
    assert_nothing_was_denied(redis)


def test_a_cluster(box):
    cluster = RedisCluster(box)
    for node in cluster.nodes:
        allow(node, "A cluster")
    server = Server(box, cluster.env | LOGIN).start()

    assert {server.client.hit(user) for user in USERS} == {OK}
    stats = [node.client.info for node in cluster.nodes]
    eventually(lambda: any("cmdstat_cluster|slots" in info("commandstats") for info in stats), "the slots to be read")
    assert_nothing_was_denied(*cluster.nodes)


def test_a_master_under_sentinel(box):
    group = RedisSentinel(box)
    allow(group.master)

    assert Server(box, group.env | LOGIN).start().client.exhaust() == ENFORCED
    assert_nothing_was_denied(group.master)


def test_another_database(box):
    redis = Redis(box)
    allow(redis, "A database other than 0")

    assert Server(box, redis_env(f"redis://{redis.address}/3") | LOGIN).start().client.exhaust() == ENFORCED
    assert_nothing_was_denied(redis)
