"""One client's limit at run time: the commands, every store, and what becomes of it in an outage."""

import json
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import yaml

from harness.admin import WITH_TOKEN, Admin, command, headgate
from harness.browser import Browser
from harness.client import ENFORCED, OK, OVER_LIMIT
from harness.memcached import Memcached
from harness.redis import Redis
from harness.redis_cluster import RedisCluster
from harness.redis_proxies import EnvoyRedisProxy, Twemproxy
from harness.redis_sentinel import RedisSentinel
from harness.reloading import many_rules
from harness.rules import DOMAIN, descriptor, document, request, rule, rule_file
from harness.server import Server
from harness.status_page import ask, origin_of, unlock
from harness.waiting import eventually, readings, settled

KEY = "headgate_exceptions"
TOPOLOGIES = {
    "redis": Redis,
    "cluster": RedisCluster,
    "sentinel": RedisSentinel,
    "twemproxy": lambda box: Twemproxy(box, Redis(box), Redis(box)),
    "envoy proxy": lambda box: EnvoyRedisProxy(box, Redis(box), Redis(box)),
}


def exception(server, verb, *arguments):
    result = command(server, "exception", verb, "--domain", DOMAIN, *arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def listed(server):
    found = json.loads(exception(server, "list", "--json"))["exceptions"]
    return {each["descriptor"]: each["limit"] for each in found}


def peek(server, user="alice"):
    return server.client.ask(request(descriptor(user=user) | {"hitsAddend": 0}))


def size(server, user="alice"):
    return peek(server, user)["statuses"][0]["currentLimit"].get("requestsPerUnit", 0)


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_it_reaches_every_replica_and_keeps_the_count(box, topology):
    env = TOPOLOGIES[topology](box).env | WITH_TOKEN | {"LOCAL_CACHE_SIZE_IN_BYTES": 1 << 20}
    first, second = Server(box, env).start(), Server(box, env).start()
    assert second.client.exhaust() == ENFORCED

    exception(first, "set", "user=alice", "--limit", 6)
    assert size(first) == 6
    assert settled(lambda: size(second), 6) == 6
    assert second.client.hits(3) == [OK, OK, OVER_LIMIT]
    assert second.client.exhaust("bob") == ENFORCED
    assert size(Server(box, env).start()) == 6

    exception(second, "remove", "user=alice")
    assert settled(lambda: size(first), 3) == 3
    assert listed(first) == {}


def test_the_commands_and_the_log_on_the_memory_store(box):
    server = Server(box, WITH_TOKEN).start()
    assert exception(server, "list") == "no exceptions\n"

    said = exception(server, "set", "user=alice", "--limit", 500, "--for", "2h", "--note", "launch day")
    assert "500/day, ends in " in said
    assert "(launch day)" in said
    exception(server, "set", "user=bob", "--unlimited")
    exception(server, "set", "user=eve", "--limit", 0)
    assert listed(server) == {"user=alice": "500/day", "user=bob": "unlimited", "user=eve": "0"}
    assert server.client.hits(5, "bob") == [OK] * 5
    assert peek(server, "eve")["overallCode"] == OVER_LIMIT
    usage = command(server, "usage", "--domain", DOMAIN, "user=alice").stdout
    assert "exception 500/day" in usage
    assert "500 per day: 0 used" in usage
    assert settled(lambda: server.metrics.value("headgate_exceptions"), 3) == 3
    server.wait_for_log("set an exception", "user=alice", "launch day")

    exception(server, "remove", "user=bob")
    server.wait_for_log("removed an exception", "user=bob")
    assert server.client.exhaust("bob") == ENFORCED
    exception(server, "set", "user=eve", "--limit", 0, "--for", "1ms")
    server.wait_for_log("exception has expired", "user=eve")
    assert server.client.exhaust("eve") == ENFORCED


def test_a_mistake_is_named_and_changes_nothing(box):
    server = Server(box, WITH_TOKEN).start()
    for arguments, cause in [
        (["set", "user=a"], "--limit"),
        (["set", "user=a", "--limit", "many"], "500/minute"),
        (["set", "user=a", "--limit", "+10000/day"], "write the new total"),
        (["set", "user=a", "--limit", 5, "--unlimited"], "cannot be used with"),
        (["set", "user=a", "--limit", "5/hour"], "5/day"),
        (["set", "user=a", "--limit", 5, "--for", "soon"], "1h30m"),
        (["set", "user=a", "--limit", 5, "--note", "x" * 501], "length limit"),
        (["set", "user=a", "usr=b", "--limit", 5], "usr=b has no limit"),
        (["remove", "user=a"], "has no exception"),
    ]:
        result = command(server, "exception", *arguments, "--domain", DOMAIN)
        assert result.returncode != 0, arguments
        assert cause in result.stderr

    body = {"domain": DOMAIN, "descriptors": ["user=a"]}
    for fields in [{}, {"limit": -1}, {"limit": 1, "unlimited": True}, {"limit": 1, "domain": "shoop"}]:
        assert Admin(server).call("exceptions", body | fields).status == 400, fields
    stranger = Admin(server, authorization=None)
    calls = [("exceptions", None), ("exceptions", body | {"limit": 1}), ("exceptions/remove", body)]
    assert [stranger.call(*call).status for call in calls] == [401] * 3
    assert listed(server) == {}


def test_memcached_refuses_with_the_reason(box):
    server = Server(box, Memcached(box).env | WITH_TOKEN).start()
    result = command(server, "exception", "set", "--domain", DOMAIN, "user=alice", "--limit", 9)
    assert result.returncode == 1
    assert "memcached cannot keep exceptions" in result.stderr
    assert server.client.exhaust() == ENFORCED


def test_a_synced_rule_takes_the_new_size(box, redis):
    synced = {"unit": "day", "requests_per_unit": 3, "sync_interval": "50ms", "charge": "admitted"}
    server = Server(box, redis.env | WITH_TOKEN, rule_file(rule(rate_limit=synced))).start()
    assert server.client.exhaust() == ENFORCED
    exception(server, "set", "user=alice", "--limit", 5)
    assert server.client.hits(3) == [OK, OK, OVER_LIMIT]


@pytest.mark.parametrize("mode", ["error", "allow", "deny", "local"])
def test_they_outlast_an_outage(box, redis, mode):
    env = redis.env | WITH_TOKEN | {"BACKEND_FAILURE_MODE": mode}
    server = Server(box, env).start()
    exception(server, "set", "user=alice", "--limit", 5)
    exception(server, "set", "user=bob", "--unlimited")
    exception(server, "set", "user=eve", "--limit", 0)
    redis.process.kill()
    server.wait_for_log("cannot read the exceptions")

    assert server.client.hit("bob") == OK
    assert server.client.outcome(request(descriptor(user="eve"), descriptor(user="other"))) == OVER_LIMIT
    if mode == "local":
        assert server.client.hits(6) == [OK] * 5 + [OVER_LIMIT]
    assert len(listed(server)) == 3
    refused = command(server, "exception", "remove", "--domain", DOMAIN, "user=eve")
    assert refused.returncode == 1
    assert "Redis" in refused.stderr


def test_a_replica_that_starts_in_an_outage_has_them_when_it_is_healthy(box, redis):
    exception(Server(box, redis.env | WITH_TOKEN).start(), "set", "user=alice", "--limit", 9)
    redis.process.signal(signal.SIGSTOP)
    late = Server(box, redis.env | WITH_TOKEN).start(healthy=False)
    redis.process.signal(signal.SIGCONT)
    late.wait_until_healthy()
    assert size(late) == 9


def test_a_flush_loses_them_and_says_so(box, redis):
    server = Server(box, redis.env | WITH_TOKEN).start()
    exception(server, "set", "user=alice", "--limit", 9)
    redis.client.flushall()
    assert settled(lambda: size(server), 3) == 3
    server.wait_for_log("lost the exceptions")


def test_a_user_that_may_not_read_them_still_serves(box, redis):
    redis.client.execute_command("ACL", "SETUSER", "limiter", "on", ">secret", "~*", "+ping", "+incrby", "+expire")
    env = {"REDIS_AUTH": "limiter:secret", "REDIS_HEALTH_CHECK_ACTIVE_CONNECTION": "true"}
    server = Server(box, redis.env | WITH_TOKEN | env).start()
    assert server.client.exhaust() == ENFORCED
    assert readings(server.healthy, 1.5) == {True}
    assert len(server.log_lines("cannot read the exceptions", "NOPERM")) == 1


def test_they_follow_a_failover(box):
    sentinel = RedisSentinel(box, replicas=1)
    first, second = (Server(box, sentinel.env | WITH_TOKEN).start() for _ in range(2))
    exception(first, "set", "user=alice", "--limit", 9)
    eventually(lambda: all(node.client.exists(KEY) for node in sentinel.replicas), "replication")
    sentinel.master.process.kill()
    body = {"domain": DOMAIN, "descriptors": ["user=bob"], "limit": 7}
    eventually(lambda: Admin(first).call("exceptions", body).status == 200, "a new master", 60)
    both = {"user=alice": "9/day", "user=bob": "7/day"}
    assert settled(lambda: listed(second), both) == both


def test_changes_on_two_replicas_at_once_lose_none(box, redis):
    admins = [Admin(Server(box, redis.env | WITH_TOKEN).start()) for _ in range(2)]

    def grant(numbers):
        body = {"domain": DOMAIN, "descriptors": [f"user={number}" for number in numbers], "limit": 9}
        return admins[numbers[0] % 2].call("exceptions", body).status

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(grant, [range(first, 1_200, 12) for first in range(12)])) == {200}
    assert [len(admin.call("exceptions").json()["exceptions"]) for admin in admins] == [1_200] * 2


def test_a_secret_is_neither_stored_nor_shown(box, redis):
    rules = yaml.safe_dump(document() | {"keys": {"user": {"secret": True}}})
    server = Server(box, redis.env | WITH_TOKEN, rules).start()
    said = exception(server, "set", "user=hunter2", "--limit", 9)
    assert size(server, "hunter2") == 9
    [hashed] = listed(server)
    assert size(server, hashed.removeprefix("user=")) == 3
    said += str(redis.client.hgetall(KEY)) + exception(server, "remove", hashed)
    server.wait_for_log("removed an exception")
    assert "hunter2" not in said + server.log()
    assert size(server, "hunter2") == 3


def test_the_status_page_lists_them_while_it_is_unlocked(box):
    server = Server(box, WITH_TOKEN).start()
    exception(server, "set", "user=<b>alice", "--limit", 9, "--for", "2h", "--note", "launch day")
    browser = Browser(box)
    browser.open(origin_of(server))
    browser.wait_for("#login", "Admin token")
    unlock(browser)
    browser.wait_for("#exception-rows", "user=<b>alice", "9/day", "launch day")
    ask(browser, "usage", DOMAIN, "user=<b>alice")
    browser.wait_for("#answer", "9/day")
    browser.click("#lock")
    assert browser.texts("#exception-rows tr") == []
    assert browser.take_errors() == []


def test_resizable_is_checked_and_an_overlay_can_set_it(box):
    limits = [{"unit": unit, "requests_per_unit": 3} for unit in ("day", "hour")]
    several = box.file("several.yaml", rule_file({"key": "user", "rate_limits": limits, "resizable": True}))
    assert "`resizable` needs a rule with one limit" in headgate("check", several).stderr

    overlay = box.file("overlay.yaml", '- {rule: "*", resizable: true, shadow_mode: true}')
    assert "resizable" in headgate("check", "--overlay", overlay, box.file("one.yaml", rule_file())).stdout
    server = Server(box, {"RULES_OVERLAY": overlay}).start()
    sent = request(descriptor(user="alice") | {"limit": {"requestsPerUnit": 1, "unit": "DAY"}})
    assert [server.client.outcome(sent) for _ in range(2)] == [OK, OK]
    assert "shop.user.shadow_mode: 1" in server.debug_page("/stats")


def test_a_replica_without_the_token_applies_them_unless_it_is_told_not_to(box, redis):
    earlier = Server(box, redis.env).start()
    eventually(lambda: "cmdstat_hget" in redis.client.info("commandstats"), "a first look")
    writer = Server(box, redis.env | WITH_TOKEN).start()
    exception(writer, "set", "user=alice", "--limit", 9)
    later, told_not_to = (Server(box, redis.env | {"FOLLOW_EXCEPTIONS": on}).start() for on in ("true", "false"))

    for limit in (9, 7):
        exception(writer, "set", "user=alice", "--limit", limit)
        assert settled(lambda: [size(earlier), size(later)], [limit] * 2) == [limit] * 2
    assert size(told_not_to) == 3


def test_a_replica_without_the_token_or_the_right_says_so_once_and_stops(box, redis):
    redis.client.execute_command("ACL", "SETUSER", "limiter", "on", ">secret", "~*", "+ping", "+incrby", "+expire")
    server = Server(box, redis.env | {"REDIS_AUTH": "limiter:secret", "LOG_LEVEL": "info"}).start()

    server.wait_for_log("applies no exceptions")

    assert readings(server.healthy, 1.5) == {True}
    assert [line.split()[1] for line in server.log_lines("exceptions")] == ["info"]
    assert [entry["count"] for entry in redis.client.acl_log()] == [1]


def test_a_full_table_of_the_longest_rows_is_read_in_one_step(box, redis):
    writer = Admin(Server(box, redis.env | WITH_TOKEN).start())
    for first in range(0, 10_000, 2_500):
        users = [f"user={number:0980}" for number in range(first, first + 2_500)]
        body = {"domain": DOMAIN, "descriptors": users, "limit": 0, "note": "x" * 500}
        assert writer.call("exceptions", body).status == 200
    redis.client.config_resetstat()

    reader = Server(box, redis.env | WITH_TOKEN).start()

    assert settled(lambda: reader.metrics.value("headgate_exceptions"), 10_000) == 10_000
    assert redis.client.info("commandstats")["cmdstat_hscan"]["calls"] == 1


def test_set_prints_what_it_replaced_the_count_and_its_warnings(box):
    server = Server(box, WITH_TOKEN).start()
    exception(server, "set", "user=alice", "--limit", 5, "--note", "contract")
    server.client.hits(13)

    result = command(
        server, "exception", "set", "--domain", DOMAIN, "user=alice", "user=t-*", "--limit", 8, "--for", "1d"
    )

    assert "replaces 5/day (contract)" in result.stdout
    assert "8 per day: 13 used" in result.stdout
    for words in ("not the 5/day", "13 are counted already", "looks like a wildcard"):
        assert words in result.stderr
    assert "looks like a wildcard" in command(server, "usage", "--domain", DOMAIN, "user=t-*").stderr


def test_a_long_admin_call_runs_on_no_thread_that_serves_a_port(box):
    server = Server(box, WITH_TOKEN, many_rules(2_000, 3)).start()
    everyone = {"domain": DOMAIN, "descriptors": [f"user=v{number}" for number in range(10_000)]}

    def ticks_by_thread():
        stats = [(task / "stat").read_text().split() for task in Path(f"/proc/{server.process.pid}/task").iterdir()]
        return Counter({(fields[0], fields[1]): int(fields[13]) for fields in stats})

    before = ticks_by_thread()
    for route, fields in [("exceptions", {"limit": 0}), ("usage", {}), ("exceptions/remove", {})]:
        assert Admin(server).call(route, everyone | fields).status == 200

    [((_, busiest), _)] = (ticks_by_thread() - before).most_common(1)
    assert busiest == "(admin)"
