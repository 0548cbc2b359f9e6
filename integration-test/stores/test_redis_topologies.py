"""Redis as a cluster, under Sentinel, and behind proxies."""

import pytest

from harness.client import ENFORCED, OK, OVER_LIMIT
from harness.load import concurrently
from harness.redis import Redis
from harness.redis_cluster import RedisCluster
from harness.redis_proxies import EnvoyRedisProxy, Twemproxy
from harness.redis_sentinel import MASTER_NAME, RedisSentinel
from harness.rules import LIMIT, descriptor, request, rule, rule_file
from harness.server import Server

# Enough that a shard is left without a key less than once in a million runs.
USERS = [f"user{number}" for number in range(40)]


def sharded(box, kind):
    """The settings that reach it, and its shards."""
    if kind == "cluster":
        cluster = RedisCluster(box)
        return cluster.env, cluster.masters
    shards = [Redis(box), Redis(box)]
    proxy = Twemproxy(box, *shards) if kind == "twemproxy" else EnvoyRedisProxy(box, *shards)
    return proxy.env, shards


on_each_sharding = pytest.mark.parametrize("kind", ["cluster", "twemproxy", "envoy"])


@on_each_sharding
def test_two_replicas_admit_exactly_the_limit_on_every_shard(box, kind):
    env, shards = sharded(box, kind)
    clients = [Server(box, env).start().client for _ in range(2)]

    outcomes = concurrently(lambda call: clients[call % 2].hit(USERS[call // 5]), 5 * len(USERS))

    assert outcomes == {OK: LIMIT * len(USERS), OVER_LIMIT: (5 - LIMIT) * len(USERS)}
    assert sum(shard.total() for shard in shards) == 5 * len(USERS)
    assert all(shard.total() for shard in shards)


@on_each_sharding
def test_statuses_keep_their_order_when_a_request_spans_shards(box, kind):
    env, _ = sharded(box, kind)
    server = Server(box, env, rule_file(rule(limit=100))).start()
    descriptors = [descriptor(user=user) | {"hitsAddend": hits} for hits, user in enumerate(USERS, 1)]

    statuses = server.client.ask(request(*descriptors))["statuses"]

    assert [status["limitRemaining"] for status in statuses] == [100 - each["hitsAddend"] for each in descriptors]


@on_each_sharding
def test_a_refund_stops_at_zero(box, kind):
    env, _ = sharded(box, kind)
    server = Server(box, env).start()
    server.client.exhaust()

    assert server.client.outcome(request(descriptor(user="alice") | {"hitsAddend": 9, "isNegativeHits": True})) == OK
    assert server.client.exhaust() == ENFORCED


@on_each_sharding
def test_stop_increment_charges_only_the_spent_key(box, kind):
    env, shards = sharded(box, kind)
    server = Server(box, env | {"STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT": "true"}).start()
    server.client.hits(LIMIT)

    assert server.client.outcome(request(*(descriptor(user=user) for user in ["alice", *USERS]))) == OVER_LIMIT
    assert sum(shard.total() for shard in shards) == LIMIT + 1


@pytest.mark.parametrize("redis_type", ["cluster", "CLUSTER", None])
def test_a_cluster_is_found_from_one_node(box, redis_type):
    cluster = RedisCluster(box)
    server = Server(box, cluster.masters[0].env | {"REDIS_TYPE": redis_type}).start()

    assert [server.client.hit(user) for user in USERS] == [OK] * len(USERS)
    assert cluster.total() == len(USERS)


def test_a_cluster_with_replicas_and_a_password(box):
    cluster = RedisCluster(box, replicated=True, password="cluster-secret")
    server = Server(box, cluster.env | {"REDIS_AUTH": "cluster-secret"}).start()

    assert [server.client.hit(user) for user in USERS] == [OK] * len(USERS)
    assert cluster.total() == len(USERS)


def test_sentinels_lead_to_the_master(box):
    group = RedisSentinel(box, replicas=1, sentinels=3)

    assert Server(box, group.env).start().client.exhaust() == ENFORCED
    assert group.master.total() == LIMIT + 1


def test_sentinel_and_master_have_passwords_of_their_own(box):
    group = RedisSentinel(box, password="master-secret", sentinel_password="sentinel-secret")
    env = {"REDIS_AUTH": "master-secret", "REDIS_SENTINEL_AUTH": "sentinel-secret", "LOG_LEVEL": "debug"}
    server = Server(box, group.env | env).start()

    assert server.client.exhaust() == ENFORCED
    assert "-secret" not in server.process.output()


def test_an_absent_sentinel_in_the_list_is_passed_over(box):
    group = RedisSentinel(box)
    url = f"{MASTER_NAME},127.0.0.1:{box.port()},{group.sentinels[0].address}"

    assert Server(box, group.env | {"REDIS_URL": url}).start().client.exhaust() == ENFORCED
