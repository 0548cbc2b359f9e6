"""Stores of several nodes, while a node is lost or keys move."""

import pytest

from harness.client import ERROR, OK, OVER_LIMIT
from harness.faults import AMPLE, broken, frozen, under_load, user_of, wait_until_served
from harness.frames import FrameClient
from harness.load import in_background
from harness.messages import for_users
from harness.ports import LOOPBACK
from harness.redis_cluster import RedisCluster
from harness.redis_sentinel import MASTER_NAME, RedisSentinel
from harness.rules import descriptor, request, rule, rule_file
from harness.server import Server
from harness.shards import PARTIAL_COVERAGE, USERS, Shards
from harness.waiting import LONGEST_WAIT, eventually

# An election that fails is only repeated after some seconds.
ELECTION_SECONDS = 60


def wait_for_promotion(replica):
    eventually(lambda: replica.client.info("replication")["role"] == "master", "a promotion", ELECTION_SECONDS)


def wait_for_replication(master, replica):
    written = master.client.info("replication")["master_repl_offset"]
    eventually(lambda: replica.client.info("replication")["slave_repl_offset"] >= written, "the replica to catch up")


def wait_for_new_keys(node):
    before = node.client.dbsize()
    eventually(lambda: node.client.dbsize() > before + 10, "calls to reach the node")


@pytest.mark.parametrize("cause", ["killed", "frozen", "ordered"])
def test_a_sentinel_failover_keeps_replicated_counts_and_counts_nothing_twice(box, cause):
    group = RedisSentinel(box, replicas=1)
    [replica], [sentinel] = group.replicas, group.sentinels
    server = Server(box, group.env).start()
    server.client.exhaust()
    wait_for_replication(group.master, replica)
    eventually(lambda: sentinel.client.sentinel_slaves(MASTER_NAME)[0]["master-link-status"] == "ok", "a candidate")

    with under_load(server.client) as ledger:
        if cause == "ordered":
            sentinel.client.execute_command("SENTINEL", "FAILOVER", MASTER_NAME)
        elif cause == "frozen":
            box.enter_context(frozen(group.master.process))
        else:
            group.master.process.kill()
        wait_for_promotion(replica)
        server.wait_for_log("has moved to", replica.address)
        wait_for_new_keys(replica)
        ledger.wait_for_admissions()
        after_the_move = len(ledger.admitted)

    assert ledger.miscounted(replica, since=after_the_move) == {}
    assert server.client.hit() == OVER_LIMIT


def test_the_loss_of_every_sentinel_fails_no_call(box):
    group = RedisSentinel(box)
    server = Server(box, group.env).start()

    with under_load(server.client) as ledger:
        group.sentinels[0].process.kill()
        ledger.wait_for_admissions(200)

    assert (ledger.failed, ledger.miscounted(group.master)) == ([], {})


@pytest.mark.parametrize("fault", ["killed", "frozen"])
def test_a_replica_takes_over_from_a_lost_cluster_master(box, fault):
    cluster = RedisCluster(box, *PARTIAL_COVERAGE, "--cluster-node-timeout", 1500, replicated=True)
    lost, heir = cluster.masters[0], cluster.replicas[0]
    server = Server(box, cluster.env, rule_file(rule(limit=1))).start()
    assert server.client.outcome(for_users(*USERS)) == OK
    wait_for_replication(lost, heir)

    with under_load(server.client) as ledger:
        if fault == "frozen":
            box.enter_context(frozen(lost.process))
        else:
            lost.process.kill()
        wait_for_promotion(heir)
        wait_for_new_keys(heir)
        after_the_move = len(ledger.admitted)

    assert ledger.miscounted(heir, *cluster.masters[1:], since=after_the_move) == {}
    assert {server.client.hit(user) for user in USERS} == {OVER_LIMIT}
    assert eventually(lambda: server.metrics.value("headgate_store_up"), "the lost master to be forgotten")


def move_key(cluster, key, source, target, between_steps):
    """Moves the key's slot in the steps that `redis-cli --cluster reshard` takes."""

    def cluster_command(node, *words):
        return node.client.execute_command("CLUSTER", *words)

    slot = cluster_command(source, "KEYSLOT", key)
    source_id, target_id = cluster_command(source, "MYID"), cluster_command(target, "MYID")
    cluster_command(target, "SETSLOT", slot, "IMPORTING", source_id)
    cluster_command(source, "SETSLOT", slot, "MIGRATING", target_id)
    between_steps()
    keys = cluster_command(source, "GETKEYSINSLOT", slot, 100)
    source.client.migrate(LOOPBACK, target.port, keys, 0, int(LONGEST_WAIT * 1000))
    between_steps()
    for node in dict.fromkeys([target, source, *cluster.masters]):
        cluster_command(node, "SETSLOT", slot, "NODE", target_id)
    between_steps()


def test_slots_that_move_under_load_fail_no_call_and_keep_every_count(box):
    cluster = RedisCluster(box)
    source, target, _ = cluster.masters
    server = Server(box, cluster.env, rule_file(rule(limit=AMPLE))).start()
    server.client.ask(for_users(*USERS))
    moved = list(source.counters())[:4]
    body = for_users(*map(user_of, moved))

    with in_background(lambda _: server.client.outcome(body)) as outcomes:

        def let_calls_pass():
            wanted = outcomes.total() + 20
            eventually(lambda: outcomes.total() >= wanted, "more calls")

        for key in moved:
            move_key(cluster, key, source, target, let_calls_pass)

    assert outcomes.keys() == {OK}
    assert [target.counters().get(key) for key in moved] == [1 + outcomes[OK]] * len(moved)
    assert all(target.client.ttl(key) > 0 for key in moved)


on_each_sharding = pytest.mark.parametrize("kind", ["cluster", "memcache"])


@on_each_sharding
@pytest.mark.parametrize(("fault", "stop_increment"), [("killed", "false"), ("frozen", "true")])
def test_a_node_that_is_down_fails_only_its_own_keys(box, kind, fault, stop_increment):
    shards = Shards(box, kind, {"STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT": stop_increment})

    with broken(shards.node, fault):
        users = [shards.user_on_it, shards.user_elsewhere] * 5
        assert [shards.server.client.hit(user) for user in users] == [ERROR, OK] * 5
        assert eventually(lambda: shards.server.metrics.value("headgate_store_nodes_down"), "the node to be down") == 1

    wait_until_served(shards.server.client, shards.user_on_it)


@on_each_sharding
@pytest.mark.parametrize("stop_increment", ["false", "true"])
def test_other_keys_do_not_wait_behind_a_call_to_a_frozen_node(box, kind, stop_increment):
    shards = Shards(box, kind, {"STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT": stop_increment})
    caller = FrameClient(box, shards.server.grpc_port)

    with frozen(shards.node.process):
        stuck, free = caller.call(for_users(shards.user_on_it)), caller.call(for_users(shards.user_elsewhere))
        assert caller.outcome(free) == OK
        assert not caller.has_ended(stuck)
        assert caller.outcome(stuck) == ERROR


@on_each_sharding
@pytest.mark.parametrize("stop_increment", ["false", "true"])
def test_a_live_nodes_refusal_stands_beside_a_frozen_node_and_a_synced_rule(box, kind, stop_increment):
    env = {"BACKEND_FAILURE_MODE": "allow", "STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT": stop_increment}
    shards = Shards(box, kind, env)
    server, synced = shards.server, {"unit": "day", "requests_per_unit": AMPLE, "sync_interval": "1s"}
    server.write(rule_file(rule(limit=0), {"key": "team", "rate_limit": synced}))
    eventually(lambda: server.client.limit() == 0, "the new rules")
    both = request(descriptor(user=shards.user_elsewhere), descriptor(user=shards.user_on_it), descriptor(team="a"))

    with frozen(shards.node.process):
        assert server.client.outcome(both, timeout=0.9) == OVER_LIMIT


def test_a_sentinel_that_names_a_dead_master_is_passed_over(box):
    stale, current = RedisSentinel(box), RedisSentinel(box)
    stale.master.process.kill()
    url = ",".join([MASTER_NAME, stale.sentinels[0].address, current.sentinels[0].address])

    server = Server(box, current.env | {"REDIS_URL": url}).start()

    assert (server.client.hit(), current.master.total()) == (OK, 1)


@on_each_sharding
def test_the_failure_mode_decides_only_the_descriptors_of_the_lost_node(box, kind):
    shards = Shards(box, kind, {"BACKEND_FAILURE_MODE": "deny"})

    shards.node.process.kill()
    denied, counted = shards.server.client.ask(for_users(shards.user_on_it, shards.user_elsewhere))["statuses"]

    assert (denied["code"], counted["code"], counted["limitRemaining"]) == (OVER_LIMIT, OK, AMPLE - 2)
