"""Behind a proxy, one key or one shard takes no other down, and no error is misread."""

import itertools

import pytest

from harness.client import ENFORCED, ERROR, OK
from harness.faults import AMPLE, counts_by_user, frozen, wait_until_served
from harness.limits import charge, limit, limited
from harness.memcached import Memcached
from harness.messages import for_users
from harness.ports import LOOPBACK
from harness.redis import Redis
from harness.redis_cluster import RedisCluster
from harness.redis_proxies import EnvoyClusterProxy, EnvoyRedisProxy, Twemproxy
from harness.rules import descriptor, request, rule, rule_file
from harness.server import Server
from harness.shards import USERS
from harness.waiting import eventually, readings, settled

ACTIVE_CHECK = {"REDIS_HEALTH_CHECK_ACTIVE_CONNECTION": "true"}


@pytest.mark.parametrize("algorithm", ["fixed_window", "gcra"])
@pytest.mark.parametrize(("buffer", "fits", "too_long"), [(512, 300, 600), (16384, 16000, 20000)])
def test_a_key_too_long_for_twemproxy_is_hashed_and_limited(box, redis, algorithm, buffer, fits, too_long):
    env = Twemproxy(box, redis, buffer=buffer).env | {"CACHE_KEY_PREFIX": "eu:"}
    client = Server(box, env, rule_file(limited(limit(algorithm, 3)))).start().client

    for user in ("x" * too_long, "x" * too_long + "y", "x" * fits):
        assert client.exhaust(user) == ENFORCED

    assert (len(redis.client.keys("eu:sha256:*")), len(redis.client.keys("eu:*xxx*"))) == (2, 1)


@pytest.mark.parametrize("proxied", [False, True], ids=["direct", "envoy"])
def test_a_long_key_keeps_its_form_where_it_fits(box, redis, proxied):
    env = EnvoyRedisProxy(box, redis).env if proxied else redis.env

    assert Server(box, env).start().client.hit("x" * 20000) == OK
    assert counts_by_user(redis) == {"x" * 20000: 1}


@pytest.mark.parametrize("fault", ["demoted", "killed"])
@pytest.mark.parametrize("broken", [0, 1])
@pytest.mark.parametrize("proxy", [Twemproxy, EnvoyRedisProxy])
def test_a_broken_shard_fails_only_its_own_keys(box, proxy, broken, fault):
    shards = [Redis(box), Redis(box)]
    server = Server(box, proxy(box, *shards).env | ACTIVE_CHECK, rule_file(rule(limit=AMPLE))).start()
    assert {server.client.hit(user) for user in USERS} == {OK}
    elsewhere = set(counts_by_user(shards[1 - broken]))

    if fault == "killed":
        shards[broken].process.kill()
    else:
        shards[broken].client.replicaof(LOOPBACK, box.port())

    assert {user for user in USERS if server.client.hit(user) == OK} == elsewhere
    assert server.wait_for_log("a shard behind", "is down")
    assert {user for user in USERS if server.client.hit(user) == OK} == elsewhere
    assert (server.healthy(), server.metrics.value("headgate_store_outages_total")) == (True, 0)


def test_a_proxy_with_no_shard_left_is_down_in_its_own_words(box, redis):
    server = Server(box, Twemproxy(box, redis).env | ACTIVE_CHECK).start()

    redis.process.kill()

    assert settled(server.healthy, False) is False
    assert server.wait_for_log("is down", "Connection refused")
    redis.restart()
    server.wait_until_healthy()


def test_a_clusters_errors_do_not_lead_away_from_its_proxy(box):
    cluster = RedisCluster(box)
    server = Server(box, EnvoyRedisProxy(box, cluster.masters[0]).env, rule_file(rule(limit=AMPLE))).start()
    # This proxy knows one master, and passes on the MOVED for the others' keys.
    served = [user for user in USERS if server.client.hit(user) == OK]

    with cluster.down():
        assert "CLUSTERDOWN" in server.client.ask(for_users(served[0]))["error"]

    wait_until_served(server.client, served[0])
    assert [user for user in USERS if server.client.hit(user) == OK] == served
    assert cluster.total() == cluster.masters[0].total()


def test_synced_hits_that_a_memcached_proxy_times_out_on_are_not_sent_again(box):
    node = Memcached(box)
    rules = rule_file(limited(limit("fixed_window", AMPLE, sync_interval="100ms")))
    server = Server(box, Twemproxy(box, node, timeout_ms=100).env, rules).start()
    charge(server.client)
    assert settled(node.total, 1) == 1

    with frozen(node.process):
        charge(server.client, 10)
        server.wait_for_log("timed out")

    eventually(lambda: server.metrics.value("headgate_store_up"), "the proxy to work again")
    assert max(readings(node.total, 1)) <= 11


def test_a_dead_shard_behind_a_memcached_proxy_does_not_stop_a_start(box):
    nodes = [Memcached(box), Memcached(box)]
    proxy = Twemproxy(box, *nodes)
    for node in nodes:
        node.process.kill()
        client = Server(box, proxy.env).start().client
        assert {client.hit(user) for user in USERS} == {OK, ERROR}
        node.restart()


def test_a_moved_that_a_proxy_passes_on_does_not_lead_away_from_it(box):
    masters = RedisCluster(box, password="only-envoy-knows").masters
    server = Server(box, EnvoyClusterProxy(box, masters, "only-envoy-knows").env, rule_file(rule(limit=AMPLE))).start()
    wait_until_served(server.client)
    slot = masters[0].client.execute_command("CLUSTER KEYSLOT", "{b}")

    def is_redirected(owner):
        name = owner.client.execute_command("CLUSTER", "MYID")
        for node in masters:
            node.client.execute_command("CLUSTER", "SETSLOT", slot, "NODE", name)
        owner.client.execute_command("CLUSTER", "BUMPEPOCH")
        server.client.ask(request(descriptor(user="{b}") | {"hitsAddend": 0}))
        return server.log_lines("taken for a proxy")

    # Envoy may happen to read the slots between a move and the call.
    owners = itertools.cycle(masters[::-1])
    eventually(lambda: is_redirected(next(owners)), "a MOVED to come through")

    wait_until_served(server.client, "{b}")
    assert {server.client.hit(user) for user in USERS} == {OK}
    assert not server.log_lines("will be used as one")


def test_a_cluster_whose_nodes_cannot_be_told_from_a_proxy_is_still_found(box):
    cluster = RedisCluster(box, "--rename-command", "RESET", "")
    server = Server(box, cluster.masters[0].env, rule_file(rule(limit=AMPLE))).start()

    eventually(lambda: {server.client.hit(user) for user in USERS} == {OK}, "every key to be served")

    assert server.log_lines("will be used as one")
    assert all(master.total() for master in cluster.masters)
