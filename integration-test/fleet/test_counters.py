"""`headgate counters`, on every store."""

import csv
import io
import json
import os
import pty
import signal
import subprocess

import pytest

from harness.admin import WITH_TOKEN, Admin, answer, command, location_of
from harness.backends import running_backend
from harness.limits import ALGORITHMS, charge, limit, limited
from harness.memcached import Memcached
from harness.paths import BINARY
from harness.redis import Redis
from harness.redis_cluster import RedisCluster
from harness.redis_proxies import EnvoyRedisProxy, Twemproxy
from harness.rules import DOMAIN, descriptor, document, request, rule, rule_file
from harness.server import Server
from harness.shards import PARTIAL_COVERAGE, USERS
from harness.waiting import MINUTE

COUNTERS = ["counters", "--domain", DOMAIN]


def listed(server, *flags):
    found = answer(server, *COUNTERS, *flags)
    assert found["complete"] is True
    return found["counters"]


def clients(server, *flags):
    return [each["descriptor"] for each in listed(server, *flags)]


def incomplete(server):
    """The counters and the error of a list that must not pass for complete."""
    result = command(server, *COUNTERS, "--json")
    found = json.loads(result.stdout)
    assert (result.returncode, found["complete"]) == (1, False)
    assert "No such counter" not in command(server, *COUNTERS).stdout
    return found["counters"], result.stderr


def grant(server, client, *flags):
    assert command(server, "exception", "set", "--domain", DOMAIN, client, *flags).returncode == 0


def fill(redis, count):
    """Copies alice's counter for so many other users."""
    [key] = redis.counters()
    redis.client.mset({key.replace("alice", f"u{number}"): 1 for number in range(count)})


@pytest.mark.parametrize("key_format", ["reference", "escaped"])
@pytest.mark.parametrize("store", ["memory", "redis", "valkey", "sentinel", "cluster"])
def test_every_algorithm_is_listed_as_usage_shows_it(box, store, key_format):
    rules = [limited(limit(algorithm, 100, "year"), key=algorithm) for algorithm in ALGORITHMS]
    rules += [
        limited(limit("fixed_window", 100, "month", time_zone="Asia/Tokyo"), key="calendar"),
        limited(limit("fixed_window", 100, sync_interval="1s"), key="synced"),
        limited(limit("gcra", 900, "year"), limit("fixed_window", 100, unit_multiplier=2, name="plan"), key="two"),
    ]
    with running_backend(store) as backend:
        env = backend.env | WITH_TOKEN | {"CACHE_KEY_FORMAT": key_format, "CACHE_KEY_PREFIX": "[a*]_"}
        server = Server(box, env, {"a.yaml": rule_file(*rules), "b.yaml": rule_file(domain="shop2")}).start()
        sent = [(each["key"], user) for each in rules for user in ("a|b=c", "x_y%41", "é, ~")]
        for hits, (key, user) in enumerate(sent, 1):
            charge(server.client, hits, **{key: user})
        server.client.hit(domain="shop2")
        names = [f"{key}={user}".replace(",", "\\,") for key, user in reversed(sent)]
        usages = [Admin(server).usage(name) for name in names]

        counters = listed(server)

    assert [each["descriptor"] for each in counters] == names
    for counter, usage in zip(counters, usages, strict=True):
        assert all(counter[field] == usage[field] for field in ("rule", "source", "counter"))
        for one, other in zip(counter["limits"], usage["limits"], strict=True):
            assert all(one[field] == other[field] for field in ("limit", "used", "capacity", "remaining"))
            assert abs(one["reset_seconds"] - other["reset_seconds"]) < MINUTE
    plan = counters[0]["limits"][1]
    assert (plan["name"], plan["size"], plan["window"], plan["window_seconds"]) == ("plan", 100, "2 days", 172800)


def test_filters_exceptions_blocks_and_leases(box, redis):
    rules = document(
        rule(limit=10),
        rule("token", 10),
        rule("ip", 10),
        limited(limit("fixed_window", 1, block_for="2d"), key="login"),
        limited({"in_flight": 4}, key="job", lease_key="id"),
        rule("path", 10, value="/x/*", share_threshold=True),
    ) | {"keys": {"token": {"secret": True}, "ip": {"ipv4_prefix": 24}}}
    server = Server(box, redis.env | WITH_TOKEN, json.dumps(rules)).start()
    for hits, entries in [(9, {"user": "near"}), (8, {"user": "edge"}), (7, {"user": "big"}), (6, {"user": "free"})]:
        charge(server.client, hits, **entries)
    for hits, entries in [(5, {"token": "hunter2"}), (4, {"ip": "192.0.2.7"}), (3, {"path": "/x/1"})]:
        charge(server.client, hits, **entries)
    charge(server.client, 2, login="mallory")
    charge(server.client, 1, job="render", id="1")
    grant(server, "user=big", "--limit", 700)
    grant(server, "user=free", "--unlimited")
    grant(server, "user=banned", "--limit", 0)

    assert clients(server, "--over", "80%") == ["login=mallory", "user=banned", "user=near", "user=edge"]
    assert clients(server, "--blocked") == ["login=mallory", "user=banned"]
    assert [each["limits"][0]["size"] for each in listed(server, "--value", "banned")] == [0]
    assert clients(server, "--rule", "us*", "--top", 3) == ["user=banned", "user=near", "user=edge"]
    assert clients(server, "--value", "192.0.2.200") == ["ip=192.0.2.0/24"]
    assert [each["shared_by"] for each in listed(server, "--value", "/x/9")] == ["path=/x/*"]
    [hashed] = clients(server, "--value", "hunter2")
    assert clients(server, "--value", hashed.removeprefix("token=")) == [hashed]
    assert listed(server, "--value", "big")[0]["limits"][0]["size"] == 700
    assert listed(server, "--value", "free")[0]["exception"]["limit"] == "unlimited"
    assert listed(server, "--rule", "job")[0]["limits"][0]["held"] == 1
    text = command(server, *COUNTERS).stdout
    assert "hunter2" not in text
    assert all(words in text for words in (" 90%", "blocked for", "user=big (exception)", "path=/x/* (shared)"))


def test_each_ban_is_listed_once_and_shadow_mode_and_other_sizes_are_told_of(box, redis):
    server = Server(box, redis.env | WITH_TOKEN, rule_file(rule(), rule("try", shadow_mode=True))).start()
    server.client.hit()
    server.client.ask(request(descriptor(**{"try": "a"}) | {"hitsAddend": 1}))
    grant(server, "user=alice", "--limit", 0)
    grant(server, "none=a", "--limit", 0, "--without-rule")
    assert command(server, *COUNTERS).stderr == ""
    server.client.ask(request(descriptor(user="bob") | {"limit": {"requestsPerUnit": 9, "unit": "DAY"}}))

    page, result = Admin(server).call("counters", {"domain": DOMAIN}).json(), command(server, *COUNTERS)

    assert sorted(each["descriptor"] for each in page["counters"]) == ["none=a", "try=a", "user=alice", "user=bob"]
    assert "try=a (shadow)" in result.stdout
    assert "against the rule's size" in result.stderr
    assert "no rule's path fits `usr`" in command(server, *COUNTERS, "--rule", "usr").stderr


def test_trials_are_listed_apart(box, redis):
    rules = rule_file(rule(trial_limits=[{"unit": "day", "requests_per_unit": 1}]))
    server = Server(box, redis.env | WITH_TOKEN, rules).start()
    server.client.hit()

    sizes = [[each["limits"][0]["size"] for each in listed(server, *flags)] for flags in ([], ["--trial"])]
    assert sizes == [[3], [1]]


def test_it_changes_nothing_and_leaves_out_what_is_no_live_counter(box, redis):
    rules = rule_file(rule(), limited(limit("gcra"), key="smooth"))
    server = Server(box, redis.env | WITH_TOKEN | {"SHARE_SUMMARY": "false"}, rules).start()
    server.client.hit()
    [key] = redis.counters()
    today = int(key.rpartition("_")[2])
    redis.client.mset({f"shop_user_old_{today - 86400}": 1, "shop_cart": 1, "hg1|shop|gone=a|": 1, b"shop_\xff": 1})
    redis.client.rpush(f"shop_cart_7_{today}", "x")
    charge(server.client, 4, smooth="a")
    before = server.debug_page("/stats")

    assert clients(server) == clients(server) == ["smooth=a", "user=alice"]
    assert [each["limits"][0]["used"] for each in listed(server)] == [4, 1]
    assert [line for line in server.debug_page("/stats").splitlines() if "rate_limit." in line] == [
        line for line in before.splitlines() if "rate_limit." in line
    ]


@pytest.mark.parametrize("is_one_server", [False, True])
def test_the_redis_for_seconds_is_scanned_too(box, redis, is_one_server):
    second = redis if is_one_server else Redis(box)
    env = {"REDIS_PERSECOND": "true", "REDIS_PERSECOND_SOCKET_TYPE": "tcp", "REDIS_PERSECOND_URL": second.address}
    rules = rule_file(rule(), limited(limit("sliding_log", unit="second", unit_multiplier=600), key="quick"))
    server = Server(box, redis.env | env | WITH_TOKEN, rules).start()
    server.client.ask(request(descriptor(user="alice"), descriptor(quick="bob")))

    assert clients(server) == ["user=alice", "quick=bob"]


def test_an_ambiguous_key_names_both_clients(box, redis):
    server = Server(box, redis.env | WITH_TOKEN, rule_file(rule(descriptors=[rule("plan", 5)]))).start()
    charge(server.client, user="a", plan="b")

    result = command(server, *COUNTERS)

    assert "user=a,plan=b or user=a_plan_b (ambiguous)" in result.stdout
    assert "CACHE_KEY_FORMAT=escaped" in result.stderr


def test_csv_has_a_row_for_each_limit_and_no_formula(box):
    limits = [limit("fixed_window", 5, name="+day"), limit("fixed_window", 50, "year")]
    server = Server(box, WITH_TOKEN, rule_file(limited(*limits, key="=k"))).start()
    charge(server.client, **{"=k": 'a";\n=1+1'})
    grant(server, '\\=k=a";\n=1+1', "--limit", "9/day", "--note", " @SUM(A1)")

    rows = list(csv.DictReader(io.StringIO(command(server, *COUNTERS, "--csv").stdout)))

    assert [(row["size"], row["window"], row["used"]) for row in rows] == [("9", "day", "1"), ("50", "year", "1")]
    assert (rows[0]["rule"], rows[0]["name"], rows[0]["note"]) == ("'=k", "'+day", "' @SUM(A1)")
    assert not [cell for row in rows for cell in row.values() if cell.lstrip()[:1] in tuple("=+-@") or "\n" in cell]


def test_pages_go_on_through_any_replica_and_a_terminal_shows_progress(box, redis):
    servers = [Server(box, redis.env | WITH_TOKEN).start() for _ in range(2)]
    servers[0].client.hit()
    fill(redis, 12_000)

    pages = [Admin(servers[0]).call(f"counters?domain={DOMAIN}").json()]
    while pages[-1]["next"]:
        body = {"domain": DOMAIN, "cursor": pages[-1]["next"]}
        pages.append(Admin(servers[len(pages) % 2]).call("counters", body).json())

    assert len({each["descriptor"] for page in pages for each in page["counters"]}) == 12_001
    assert [page["complete"] for page in pages] == [False] * (len(pages) - 1) + [True]
    assert max(len(page["counters"]) for page in pages) < 6_000

    terminal, its_end = pty.openpty()
    env = location_of(servers[0]) | WITH_TOKEN
    subprocess.run([BINARY, *COUNTERS, "--top", "1"], env=env, stdout=subprocess.DEVNULL, stderr=its_end, check=True)
    assert b" keys" in os.read(terminal, 4096)
    os.close(terminal)
    os.close(its_end)
    assert command(servers[0], *COUNTERS, "--top", 1).stderr == ""


@pytest.mark.parametrize(
    ("store", "reason"),
    [
        (Memcached, "memcached"),
        (lambda box: Twemproxy(box, Redis(box), Redis(box)), "proxy"),
        (lambda box: EnvoyRedisProxy(box, Redis(box), Redis(box)), "proxy"),
        (lambda box: Redis(box, "--rename-command", "SCAN", ""), "SCAN"),
        (lambda box: Redis(box, config="user default on nopass ~* +@all -scan\n"), "SCAN"),
        (lambda box: Redis(box, "--rename-command", "RESET", ""), "may be a proxy"),
    ],
)
def test_a_store_that_cannot_be_listed_says_why(box, store, reason):
    server = Server(box, store(box).env | WITH_TOKEN).start()
    server.client.hit()

    assert reason in incomplete(server)[1]
    assert server.healthy()


def test_a_redis_that_is_down_or_frozen_is_no_empty_list(box, redis):
    server = Server(box, redis.env | WITH_TOKEN | {"BACKEND_FAILURE_MODE": "local"}).start()

    redis.process.signal(signal.SIGSTOP)
    assert "Redis" in incomplete(server)[1]
    redis.process.kill()
    assert "cannot reach Redis" in incomplete(server)[1]


def test_a_cluster_that_has_lost_a_master_is_listed_in_part(box):
    cluster = RedisCluster(box, *PARTIAL_COVERAGE)
    server = Server(box, cluster.env | WITH_TOKEN).start()
    server.client.ask(request(*(descriptor(user=user) for user in USERS)))
    lost = len(cluster.masters[1].counters())

    cluster.masters[1].process.kill()

    counters, error = incomplete(server)
    assert len(counters) == len(USERS) - lost
    assert cluster.masters[1].address in error


def test_slots_that_move_during_a_scan_make_it_incomplete(box):
    cluster = RedisCluster(box)
    admin = Admin(Server(box, cluster.env | WITH_TOKEN | {"SHARE_SUMMARY": "false"}).start())
    first = admin.call("counters", {"domain": DOMAIN}).json()

    new_owner = cluster.masters[1].client.execute_command("CLUSTER", "MYID")
    for node in cluster.masters:
        node.client.execute_command("CLUSTER", "SETSLOT", 0, "NODE", new_owner)

    second = admin.call("counters", {"domain": DOMAIN, "cursor": first["next"]}).json()
    assert (second["next"], second["complete"]) == (None, False)
    assert "moved slots" in second["reasons"][0]


def test_a_wrong_call_is_named(box):
    server = Server(box, WITH_TOKEN).start()

    for flags in (["--over", "0.8"], ["--over", "nan%"], ["--top", 0], ["--csv", "--json"]):
        assert command(server, *COUNTERS, *flags).returncode == 2
    assert "did you mean `shop`" in command(server, "counters", "--domain", "shpo").stderr
    for query in ("", "domain=shop&cursor=x", "domain=shop&overr=1%25", "domain=shop&top=-1"):
        assert Admin(server).call(f"counters?{query}").status == 400
