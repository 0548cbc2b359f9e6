"""How many keys share a call of the script, and that one key's error stays its own."""

import pytest

from harness.backends import running_backend
from harness.client import ENFORCED, ERROR, OK, OVER_LIMIT
from harness.frames import FrameClient
from harness.limits import limit, limited, statuses
from harness.load import in_background
from harness.messages import for_users
from harness.redis import Redis
from harness.redis_cluster import RedisCluster
from harness.redis_proxies import Twemproxy
from harness.relay import Relay
from harness.rules import descriptor, request, rule_file
from harness.server import Server
from harness.waiting import settled

GCRA = rule_file(limited(limit("gcra", 3)))
# The call that congests a relay is for users, and needs the many replies of fixed windows.
TEAMS = rule_file(limited(limit("gcra", 3), key="team"), limited(limit("fixed_window")))
SCRIPTS = 6
USERS = [f"user{number}" for number in range(40)]


def scripts_run(*nodes, commands=("eval", "evalsha")):
    stats = [node.client.info("commandstats").get(f"cmdstat_{name}", {}) for node in nodes for name in commands]
    return sum(each.get("calls", 0) for each in stats)


def scripts_for(server, users, *nodes):
    """How many calls one request takes, once the nodes have the script."""
    body = for_users(*users)
    assert server.client.outcome(body) == OK
    before = scripts_run(*nodes)
    assert {status.remaining for status in statuses(server.client, body)} == {1}
    return scripts_run(*nodes) - before


@pytest.mark.parametrize(("name", "calls"), [("redis", 1), ("sentinel", 1), ("twemproxy", 40), ("envoy-proxy", 40)])
def test_many_keys_share_a_call_unless_there_is_a_proxy(box, name, calls):
    with running_backend(name) as backend:
        server = Server(box, backend.env, GCRA).start()

        assert scripts_for(server, USERS, *backend.nodes) == calls
        assert all(node.client.dbsize() for node in backend.nodes)


@pytest.mark.parametrize(("prefix", "is_one_slot"), [("", False), ("{limits}", True)])
def test_a_cluster_gets_one_slot_a_call(box, prefix, is_one_slot):
    cluster = RedisCluster(box)
    server = Server(box, cluster.env | {"CACHE_KEY_PREFIX": prefix}, GCRA).start()

    assert (scripts_for(server, USERS, *cluster.masters) == 1) is is_one_slot
    assert not any("errorstat_CROSSSLOT" in node.client.info("errorstats") for node in cluster.masters)


def test_a_redis_that_is_not_recognized_gets_one_key_unless_told_otherwise(box):
    redis = Redis(box, "--rename-command", "HELLO", "")

    for setting, calls in {"auto": 40, "many": 1, "one": 40}.items():
        server = Server(box, redis.env | {"REDIS_SCRIPT_KEYS": setting, "CACHE_KEY_PREFIX": setting}, GCRA).start()
        assert scripts_for(server, USERS, redis) == calls


def test_a_server_that_refuses_keys_of_different_slots_gets_them_one_by_one(box):
    server = Server(box, RedisCluster(box).env | {"REDIS_SCRIPT_KEYS": "many"}, GCRA).start()

    assert {status.remaining for status in statuses(server.client, for_users(*USERS))} == {2}
    assert server.log_lines("sharded")


def test_a_large_request_is_many_small_calls_and_sends_each_script_once(box, redis):
    server = Server(box, redis.env, GCRA).start()

    assert scripts_for(server, [f"user{number}" for number in range(2000)], redis) >= 10
    assert scripts_run(redis, commands=["eval"]) == SCRIPTS


@pytest.mark.parametrize("name", ["redis", "cluster", "twemproxy", "envoy-proxy"])
def test_a_requests_charges_keep_their_order_on_a_node_that_has_only_seen_refunds(box, name):
    hit = descriptor(user="alice")
    refund = hit | {"hitsAddend": "400", "isNegativeHits": True}
    with running_backend(name) as backend:
        for node in backend.nodes:
            node.client.script_flush()
        server = Server(box, backend.env, rule_file(limited(limit("gcra", 400)))).start()
        assert server.client.outcome(request(refund)) == OK

        # Too many for one call of a script.
        assert server.client.outcome(request(*[hit] * 400, refund)) == OK

        assert [status.remaining for status in statuses(server.client, request(hit))] == [399]


def in_one_batch(box, redis, users, env=None):
    relay = Relay(box, redis)
    server = Server(box, relay.env | {"WORKER_THREADS": 1} | (env or {}), TEAMS).start()
    assert server.client.outcome(request(descriptor(team="first"))) == OK
    caller = FrameClient(box, server.grpc_port)
    with relay.congested(server):
        before = scripts_run(redis)
        streams = [caller.call(request(descriptor(team=user))) for user in users]
        caller.flush()
        assert settled(lambda: server.metrics.value("headgate_calls_in_flight"), len(users) + 1) == len(users) + 1
    return [caller.outcome(stream) for stream in streams], scripts_run(redis) - before


def test_a_batchs_charges_on_one_key_are_one_call(box, redis):
    assert in_one_batch(box, redis, ["red"] * 50, {"REDIS_SCRIPT_KEYS": "one"}) == ([OK] * 3 + [OVER_LIMIT] * 47, 1)


@pytest.mark.parametrize("fault", ["wrong type", "forbidden"])
def test_one_keys_error_fails_only_that_key(box, redis, fault):
    if fault == "wrong type":
        redis.client.set("hg1|shop|team=bad|", "not a hash")
    else:
        redis.client.execute_command("ACL", "SETUSER", "default", "resetkeys", "~*[^d]|", "~shop_*", "~headgate_*")

    outcomes, _ = in_one_batch(box, redis, ["blue", "bad", "blue", "blue", "bad", "blue"])

    assert outcomes == [OK, ERROR, OK, OK, ERROR, OVER_LIMIT]


@pytest.mark.parametrize("active_check", ["false", "true"])
@pytest.mark.parametrize("how", ["renamed", "forbidden"])
def test_without_time_the_replicas_clock_is_used(box, how, active_check):
    redis = Redis(box, *(("--rename-command", "TIME", "") if how == "renamed" else ()))
    if how == "forbidden":
        redis.client.execute_command("ACL", "SETUSER", "default", "-time")
    server = Server(box, redis.env | {"REDIS_HEALTH_CHECK_ACTIVE_CONNECTION": active_check}, GCRA).start()

    assert server.client.exhaust() == ENFORCED
    assert len(server.wait_for_log("TIME", "replica's clock")) == 1
    assert (server.healthy(), server.log_lines("is down")) == (True, [])


def test_a_script_that_is_stopped_after_its_write_is_not_run_again(box, redis):
    redis.client.execute_command("ACL", "SETUSER", "default", "-pexpire")
    server = Server(box, redis.env, GCRA).start()

    assert "may have been counted" in server.client.ask(request())["error"]

    assert server.wait_for_log("is down")
    redis.client.execute_command("ACL", "SETUSER", "default", "+pexpire")
    assert server.client.hits(3) == ENFORCED[1:]


def test_a_call_passes_a_large_request_of_other_keys(box, redis):
    relay = Relay(box, redis)
    server = Server(box, relay.env | {"WORKER_THREADS": 1}, TEAMS).start()
    assert server.client.outcome(request(descriptor(team="first"))) == OK
    caller = FrameClient(box, server.grpc_port)

    with relay.congested(server):
        large = caller.call(request(*(descriptor(team=f"Q{number}") for number in range(800))))
        caller.flush()
        assert settled(lambda: server.metrics.value("headgate_calls_in_flight"), 2) == 2
        small = caller.call(request())
        caller.flush()
        assert settled(lambda: server.metrics.value("headgate_calls_in_flight"), 3) == 3

    assert [caller.outcome(small), caller.outcome(large)] == [OK, OK]
    assert relay.sent.partition(b"alice")[2].count(b"team=Q") > 400


def test_the_shard_that_lacks_the_script_gets_it_while_another_is_busy(box):
    shards = Redis(box), Redis(box)
    proxy = Twemproxy(box, *(Relay(box, shard, delay=0.005) for shard in shards))
    client = Server(box, proxy.env, rule_file(limited(limit("gcra", 100_000)))).start().client
    for user in USERS:
        client.hit(user)
    busy, quiet = (shard.client.keys("hg1*")[0].removesuffix("|").partition("=")[2] for shard in shards)

    outcomes = []
    with in_background(lambda _: client.hit(busy), workers=6, pause=0.002):
        for _ in range(20):
            shards[1].client.script_flush()
            outcomes.append(client.hit(quiet))

    assert outcomes == [OK] * 20
