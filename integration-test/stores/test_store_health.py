"""Health tests what the rules need, on the node in question, and reports the store's own words."""

import pytest

from harness.client import ENFORCED, ERROR, OK
from harness.faults import AMPLE, counts_by_user, frozen
from harness.limits import charge, limit, limited
from harness.ports import LOOPBACK
from harness.redis import Redis, redis_env
from harness.redis_cluster import RedisCluster
from harness.redis_sentinel import MASTER_NAME, RedisSentinel
from harness.relay import Relay
from harness.rules import rule, rule_file
from harness.server import Server
from harness.shards import USERS
from harness.waiting import eventually, settled
from harness.web import fetch

ACTIVE_CHECK = {"REDIS_HEALTH_CHECK_ACTIVE_CONNECTION": "true"}


def wait_for_reason(server, words):
    eventually(lambda: words in fetch(server.http_port, "/healthcheck").text, f"{words!r} as the reason")


def test_each_master_of_a_cluster_is_tested_in_its_own_slots(box):
    cluster = RedisCluster(box)
    server = Server(box, cluster.env | ACTIVE_CHECK).start()

    for full, master in enumerate(cluster.masters, 1):
        master.client.config_set("maxmemory", 1)
        assert server.wait_for_log(master.address, "is down", "OOM")
        assert settled(lambda: server.metrics.value("headgate_store_nodes_down"), full) == full

    wait_for_reason(server, "OOM")


def test_protected_mode_is_named(box):
    """Redis 7.0 takes 127.0.0.2 for another host."""
    redis = Redis(box, "--protected-mode", "yes", program="redis")
    server = Server(box, Relay(box, redis, source="127.0.0.2").env).start(healthy=False)

    wait_for_reason(server, "protected mode")


def test_a_redis_full_of_clients_is_not_taken_for_a_wrong_password(box):
    redis = Redis(box, password="right")
    redis.client.config_set("maxclients", 1)
    server = Server(box, redis.env | {"REDIS_AUTH": "right"}).start(healthy=False)

    wait_for_reason(server, "max number of clients")
    assert not server.log_lines("wrong password")


@pytest.mark.parametrize(
    ("forbidden", "needy"),
    [("eval", limit("gcra")), ("evalsha", limit("gcra")), ("get", limit("fixed_window", sync_interval="1s"))],
    ids=["eval", "evalsha", "get"],
)
def test_a_forbidden_command_matters_only_while_a_rule_needs_it(box, redis, forbidden, needy):
    redis.client.execute_command("ACL", "SETUSER", "default", f"-{forbidden}")
    server = Server(box, redis.env | ACTIVE_CHECK).start()

    server.write(rule_file(rule(), limited(needy, key="team")))
    wait_for_reason(server, f"'{forbidden}'")
    assert server.client.exhaust() == ENFORCED

    server.write(rule_file())
    server.wait_until_healthy()


@pytest.mark.parametrize("read_only", ["yes", "no"])
def test_a_sentinel_that_names_a_replica_is_passed_over(box, read_only):
    current, stale = RedisSentinel(box), RedisSentinel(box)
    stale.master.client.config_set("replica-read-only", read_only)
    stale.master.client.replicaof(LOOPBACK, current.master.port)
    url = ",".join([MASTER_NAME, stale.sentinels[0].address, current.sentinels[0].address])

    server = Server(box, redis_env(url, "sentinel")).start()

    assert (server.client.hit(), current.master.total()) == (OK, 1)


def test_synced_hits_that_meet_clusterdown_are_sent_later(box):
    cluster = RedisCluster(box)
    rules = rule_file(limited(limit("fixed_window", AMPLE, sync_interval="100ms")))
    server = Server(box, cluster.env, rules).start()
    charge(server.client, 5)
    assert settled(cluster.total, 5) == 5

    with cluster.down():
        charge(server.client, 50)
        server.wait_for_log("is down", "CLUSTERDOWN")

    assert settled(cluster.total, 55) == 55


def test_the_slots_are_not_taken_from_a_master_that_is_cut_off(box):
    options = ("--cluster-node-timeout", 1500, "--enable-debug-command", "yes")
    cluster = RedisCluster(box, *options, replicated=True, program="valkey")
    isolated, heir = cluster.masters[0], cluster.replicas[0]
    server = Server(box, cluster.env, rule_file(rule(limit=AMPLE))).start()
    assert {server.client.hit(user) for user in USERS} == {OK}
    user = min(counts_by_user(isolated))

    isolated.client.execute_command("DEBUG", "DROP-CLUSTER-PACKET-FILTER", -2)
    eventually(lambda: heir.client.info("replication")["role"] == "master", "a promotion", seconds=60)

    eventually(lambda: server.client.hit(user) != ERROR and counts_by_user(heir)[user] > 1, "the heir to count")


def test_under_a_failure_mode_a_replica_is_healthy_once_its_first_attempt_has_ended(box, redis):
    with frozen(redis.process):
        server = Server(box, redis.env | {"BACKEND_FAILURE_MODE": "allow"}).start()

        assert server.metrics.value("headgate_store_outages_total") == 1
        assert server.client.hit() == OK
