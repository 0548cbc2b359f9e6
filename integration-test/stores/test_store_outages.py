"""A single store that dies, freezes, forgets or refuses, and then comes back."""

import socket

import pytest

from harness.client import ENFORCED, ERROR, OK, OVER_LIMIT
from harness.faults import broken, counts_by_user, dead, frozen, on_each_shared_store, under_load, wait_until_served
from harness.frames import FrameClient
from harness.messages import for_users
from harness.ports import LOOPBACK
from harness.redis import Redis, redis_env
from harness.relay import Relay
from harness.rules import LIMIT, request, rule, rule_file
from harness.server import Server
from harness.stores import start_store
from harness.waiting import eventually, settled

on_each_fault = pytest.mark.parametrize("fault", ["killed", "frozen"])


def outage_metrics(server):
    return [server.metrics.value(f"headgate_store_{name}") for name in ("up", "nodes_down", "outages_total")]


@on_each_shared_store
@on_each_fault
def test_an_outage_fails_calls_is_reported_once_and_ends_without_a_restart(box, kind, fault):
    store = start_store(box, kind)
    server = Server(box, store.env).start()
    assert outage_metrics(server) == [1, 0, 0]

    with broken(store, fault):
        assert {server.client.ask(request()).get("status") for _ in range(50)} == {"UNAVAILABLE"}
        assert server.post(request()).status == 503
        assert settled(lambda: outage_metrics(server), [0, 1, 1]) == [0, 1, 1]
        assert server.wait_for_log(store.address, "is down")
        assert server.healthy()

    wait_until_served(server.client)
    assert server.client.exhaust("bob") == ENFORCED
    assert outage_metrics(server) == [1, 0, 1]
    assert len(server.wait_for_log(store.address, "has recovered")) == 1
    assert len(server.log().splitlines()) < 15


@on_each_shared_store
def test_calls_to_a_node_that_is_down_are_not_kept_for_its_return(box, kind):
    store = start_store(box, kind)
    server = Server(box, store.env).start()

    with frozen(store.process):
        assert server.client.hit("first") == ERROR
        assert server.client.hits(20, "later") == [ERROR] * 20
    wait_until_served(server.client)

    assert counts_by_user(store)["later"] == 0


@on_each_shared_store
@on_each_fault
def test_an_outage_under_load_counts_no_hit_twice(box, kind, fault):
    store = start_store(box, kind)
    server = Server(box, store.env).start()

    with under_load(server.client) as ledger, broken(store, fault):
        eventually(lambda: len(ledger.failed) > 20, "calls to fail")
        lost_with_the_store = len(ledger.admitted) if fault == "killed" else 0

    assert ledger.miscounted(store, since=lost_with_the_store) == {}


@on_each_shared_store
def test_a_store_that_is_down_at_start_is_awaited(box, kind):
    store = start_store(box, kind)

    with dead(store):
        server = Server(box, store.env).start(healthy=False)
        assert (server.healthy(), server.client.health(), server.client.hit()) == (False, "NOT_SERVING", ERROR)

    server.wait_until_healthy()
    assert server.client.exhaust() == ENFORCED


@pytest.mark.parametrize(("interval", "is_found"), [("100ms", True), ("1h", False)])
def test_a_startup_interval_spaces_the_attempts(box, redis, interval, is_found):
    env = {"REDIS_STARTUP_INITIAL_INTERVAL": interval, "REDIS_STARTUP_MAX_INTERVAL": interval}
    with dead(redis):
        server = Server(box, redis.env | env).start(healthy=False)
        server.wait_for_log("is down")

    assert settled(server.healthy, True, seconds=30 if is_found else 1) is is_found


def test_a_startup_deadline_ends_a_server_that_never_reaches_redis(box):
    env = redis_env(f"{LOOPBACK}:{box.port()}") | {"REDIS_STARTUP_MAX_ELAPSED_TIME": "300ms"}
    server = Server(box, env).spawn()

    assert server.process.exit_code() == 1
    assert server.log_lines("REDIS_STARTUP_MAX_ELAPSED_TIME")


@on_each_fault
def test_an_active_health_check_sees_an_outage_with_no_traffic(box, redis, fault):
    server = Server(box, redis.env | {"REDIS_HEALTH_CHECK_ACTIVE_CONNECTION": "true"}).start()

    with broken(redis, fault):
        assert settled(server.client.health, "NOT_SERVING") == "NOT_SERVING"

    assert settled(server.client.health, "SERVING") == "SERVING"


@pytest.mark.parametrize(("timeout", "patience"), [("300ms", "300ms"), ("5m", "1s")])
def test_a_paused_redis_is_down_after_a_second_or_a_shorter_timeout(box, redis, timeout, patience):
    server = Server(box, redis.env | {"REDIS_TIMEOUT": timeout}).start()
    wait_until_served(server.client)
    caller = FrameClient(box, server.grpc_port)

    redis.client.execute_command("CLIENT", "PAUSE", 600_000, "WRITE")
    assert caller.outcome(caller.call(request())) == ERROR
    assert server.wait_for_log("is down", f"within {patience}")

    redis.client.execute_command("CLIENT", "UNPAUSE")
    wait_until_served(server.client)


@pytest.mark.parametrize("algorithm", ["fixed_window", "sliding_window", "gcra"])
def test_a_flush_of_keys_and_scripts_starts_counts_afresh_and_fails_no_call(box, redis, algorithm):
    limited = rule()
    limited["rate_limit"]["algorithm"] = algorithm
    server = Server(box, redis.env, rule_file(limited)).start()
    assert server.client.exhaust() == ENFORCED

    with under_load(server.client) as ledger:
        redis.client.script_flush()
        redis.client.flushall()

    assert ledger.failed == []
    assert server.client.exhaust() == ENFORCED


def test_a_flush_of_memcached_starts_counts_afresh(box):
    store = start_store(box, "memcache")
    server = Server(box, store.env).start()
    assert server.client.exhaust() == ENFORCED

    with socket.create_connection((LOOPBACK, store.port)) as connection:
        connection.sendall(b"flush_all\r\n")
        assert connection.recv(16) == b"OK\r\n"

    assert server.client.exhaust() == ENFORCED


def test_a_redis_out_of_memory_is_an_outage_until_it_has_room(box, redis):
    server = Server(box, redis.env).start()

    redis.client.config_set("maxmemory", 1)
    assert server.client.hit() == ERROR
    assert server.wait_for_log("is down", "OOM")

    redis.client.config_set("maxmemory", 0)
    wait_until_served(server.client)
    assert server.client.exhaust() == ENFORCED


def test_a_master_demoted_behind_a_proxy_is_left_for_the_new_one(box, redis):
    promoted, relay = Redis(box), Relay(box, redis)
    server = Server(box, relay.env).start()
    assert server.client.hit("before") == OK

    relay.store = promoted
    redis.client.replicaof(LOOPBACK, box.port())

    assert server.client.exhaust() == ENFORCED
    assert counts_by_user(promoted) == {"alice": LIMIT + 1}


def test_the_local_cache_keeps_refusing_through_an_outage(box, redis):
    server = Server(box, redis.env | {"LOCAL_CACHE_SIZE_IN_BYTES": 1 << 20}).start()
    server.client.exhaust()

    redis.process.kill()

    assert [server.client.outcome(for_users(user)) for user in ("alice", "bob")] == [OVER_LIMIT, ERROR]
