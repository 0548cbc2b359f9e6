"""Usage and reset, under every algorithm and store, and how far a reset or a refund reaches."""

import json
import re

import pytest

from harness.admin import WITH_TOKEN, Admin, headgate, location_of
from harness.client import ENFORCED, OK, OVER_LIMIT
from harness.memcached import Memcached
from harness.redis import Redis
from harness.redis_cluster import RedisCluster
from harness.redis_proxies import EnvoyRedisProxy, Twemproxy
from harness.redis_sentinel import RedisSentinel
from harness.rules import DOMAIN, LIMIT, descriptor, request, rule, rule_file
from harness.server import Server
from harness.stores import Memory
from harness.waiting import DAY, eventually, settled

CACHE = {"LOCAL_CACHE_SIZE_IN_BYTES": 1 << 20}
# The promise is 5 s. The rest is for a busy machine, and is far from the day that the refusal would otherwise last.
REACH_SECONDS = 10

STORES = {
    "memory": lambda _: Memory(),
    "redis": Redis,
    "cluster": RedisCluster,
    "sentinel": RedisSentinel,
    "twemproxy": lambda box: Twemproxy(box, Redis(box), Redis(box)),
    "envoy proxy": lambda box: EnvoyRedisProxy(box, Redis(box), Redis(box)),
    "memcached": Memcached,
}


def daily(**fields):
    return {"unit": "day", "requests_per_unit": LIMIT, **fields}


SYNCED = {"sync_interval": "50ms"}
# Each is the rule for a key of its name.
LIMITS = {
    "plain": [daily()],
    "multiplied": [daily(unit_multiplier=2)],
    "synced": [daily(**SYNCED)],
    "admitted": [daily(charge="admitted")],
    "log": [daily(algorithm="sliding_log")],
    "sliding": [daily(algorithm="sliding_window")],
    "sliding_synced": [daily(algorithm="sliding_window", **SYNCED)],
    "gcra": [daily(algorithm="gcra")],
    "several": [daily(), daily(algorithm="gcra", requests_per_unit=5)],
}
ON_MEMCACHED = ["plain", "multiplied", "synced"]


def replicas(box, store, count, env):
    """Servers that share a store, and the keys of the rules that it can count."""
    keys = ON_MEMCACHED if store == "memcached" else list(LIMITS)
    rules = rule_file(*({"key": key, "rate_limits": LIMITS[key]} for key in keys))
    env = STORES[store](box).env | WITH_TOKEN | env
    return [Server(box, env, rules).start() for _ in range(count)], keys


def hits(server, key, count, value="alice"):
    return [server.client.outcome(request(descriptor(**{key: value}))) for _ in range(count)]


@pytest.mark.parametrize("store", STORES)
def test_usage_charges_nothing_and_reset_frees_one_client(box, store):
    [server], keys = replicas(box, store, 1, CACHE)
    admin = Admin(server)

    for key in keys:
        alice, limits = f"{key}=alice", len(LIMITS[key])
        assert admin.used(alice) == [0] * limits, key
        assert hits(server, key, 2) == [OK, OK], key
        assert [admin.used(alice) for _ in range(3)] == [[2] * limits] * 3, key
        assert hits(server, key, 3) == [OK, OVER_LIMIT, OVER_LIMIT], key
        assert admin.usage(alice)["limits"][0]["remaining"] == 0, key
        assert hits(server, key, LIMIT + 1, "bob") == ENFORCED, key

        used = admin.used(alice)
        after = admin.reset(alice)["limits"]
        assert [(limit["cleared"], limit["used"]) for limit in after] == [(each, 0) for each in used], key

        assert hits(server, key, LIMIT + 1) == ENFORCED, key
        assert hits(server, key, 1, "bob") == [OVER_LIMIT], key


def reset(server, key):
    Admin(server).reset(f"{key}=alice")


def refund(server, key):
    server.client.ask(request(descriptor(**{key: "alice"}) | {"hitsAddend": "100000", "isNegativeHits": True}))


@pytest.mark.parametrize(
    ("store", "release"),
    [("redis", reset), ("redis", refund), ("twemproxy", reset), ("memcached", reset), ("memcached", refund)],
)
def test_a_release_reaches_another_replicas_cached_refusals_and_local_counts(box, store, release):
    (acting, other), keys = replicas(box, store, 2, CACHE)
    for key in keys:
        assert hits(other, key, LIMIT + 2) == [*ENFORCED, OVER_LIMIT], key
        counted = LIMIT + 2 if key == "synced" else LIMIT
        eventually(lambda key=key, counted=counted: Admin(acting).used(f"{key}=alice")[0] >= counted, f"{key}'s hits")
    assert other.metrics.value("ratelimit_localcache_hitCount") > 0

    for key in keys:
        release(acting, key)

    refused = set(keys)

    def is_released(key):
        if key != "synced":
            return hits(other, key, 1) == [OK]
        # This rule counts refused hits too, so asking with hits could spend the new allowance.
        look = request(descriptor(synced="alice") | {"hitsAddend": "0"})
        return other.client.ask(look)["statuses"][0].get("limitRemaining") == LIMIT

    def still_refused():
        refused.difference_update([key for key in refused if is_released(key)])
        return refused

    assert settled(still_refused, set(), REACH_SECONDS) == set()


@pytest.mark.parametrize("store", ["redis", "memcached"])
def test_a_reset_reaches_a_replica_that_counts_locally_and_has_no_cache(box, store):
    (acting, other), _ = replicas(box, store, 2, {})
    assert hits(other, "synced", LIMIT) == [OK] * LIMIT
    assert settled(lambda: Admin(acting).used("synced=alice"), [LIMIT]) == [LIMIT]

    reset(acting, "synced")

    look = request(descriptor(synced="alice") | {"hitsAddend": "0"})
    remaining = settled(lambda: other.client.ask(look)["statuses"][0].get("limitRemaining"), LIMIT, REACH_SECONDS)
    assert remaining == LIMIT
    assert hits(other, "synced", LIMIT + 1) == ENFORCED


def test_checking_a_cached_refusal_charges_nothing_and_needs_no_other_key(box, redis):
    server = Server(box, redis.env | CACHE).start()
    server.client.exhaust()
    counters = redis.counters()
    redis.client.config_resetstat()

    def has_asked_the_store():
        assert server.client.hit() == OVER_LIMIT
        return redis.client.info("stats")["keyspace_hits"] or "cmdstat_incrby" in redis.client.info("commandstats")

    eventually(has_asked_the_store, "the refusal to be checked")
    assert redis.counters() == counters
    assert redis.client.pubsub_channels() == []


def test_usage_names_the_real_counter_and_moves_no_stat(box, redis):
    server = Server(box, redis.env | WITH_TOKEN).start()
    server.client.hits(2)
    stats = server.debug_page("/stats")

    usage = Admin(server).usage()

    [limit] = usage.pop("limits")
    assert 0 < limit.pop("reset_seconds") <= DAY
    assert limit == {"limit": "3 per day", "used": 2, "capacity": 3, "remaining": 1, "held": 0, "blocked_seconds": 0}
    assert redis.counters() == {usage.pop("counter"): 2}
    source = f"{server.rules_folder}/rules.yaml:3"
    assert usage == {"descriptor": "user=alice", "rule": "user", "source": source, "reasons": []}
    assert server.debug_page("/stats") == stats


def test_resetting_one_value_of_a_shared_counter_frees_them_all(box):
    server = Server(box, WITH_TOKEN, rule_file(rule(value="a*", share_threshold=True))).start()
    server.client.exhaust("alice")

    Admin(server).reset("user=amy")

    assert server.client.exhaust("alice") == ENFORCED


def test_a_client_refused_under_an_override_is_reset_by_its_listed_request(box, redis):
    server = Server(box, redis.env | WITH_TOKEN).start()
    hit = request(descriptor(team="red") | {"limit": {"requestsPerUnit": 1, "unit": "HOUR"}})
    assert [server.client.outcome(hit) for _ in range(2)] == [OK, OVER_LIMIT]

    [client] = Admin(server).most_refused()

    assert Admin(server).call("reset", client["request"]).status == 200
    assert Admin(server).most_refused() == []
    assert server.client.outcome(hit) == OK


def test_a_client_that_changes_its_address_is_listed_and_reset_as_one_network(box):
    rules = rule_file(rule(limit=1)) + "keys: {user: {ipv6_prefix: 64}}\n"
    server = Server(box, WITH_TOKEN, rules).start()
    for number in range(5):
        server.client.ask(request(descriptor(user=f"2001:db8::{number}")))

    [client] = Admin(server).most_refused()

    assert (client["descriptor"], client["refusals"]) == ("user=2001:db8::/64", 4)
    Admin(server).reset("user=2001:db8::99")
    assert Admin(server).most_refused() == []


def test_usage_leaves_the_rate_that_a_request_gave_a_resizable_rule(box, redis):
    limit = {"unit": "day", "requests_per_unit": 10**9, "algorithm": "gcra"}
    rules = rule_file({"key": "user", "resizable": True, "rate_limit": limit})
    server = Server(box, redis.env | WITH_TOKEN, rules).start()
    hit = request(descriptor(user="alice") | {"limit": {"requestsPerUnit": 1, "unit": "DAY"}})
    assert server.client.outcome(hit) == OK

    assert Admin(server).used() == [1]

    assert server.client.outcome(hit) == OVER_LIMIT


def test_a_heavy_client_stays_first_among_thousands_that_are_refused_once(box):
    server = Server(box, WITH_TOKEN, rule_file(rule(limit=0))).start()

    for batch in range(50):
        crowd = [descriptor(user=f"{batch}-{number}") for number in range(100)]
        server.client.ask(request(*crowd, *[descriptor(user="heavy")] * 5))

    clients = Admin(server).most_refused()
    assert clients[0]["descriptor"] == "user=heavy"
    assert 200 <= clients[0]["refusals"] <= 250
    assert len(clients) <= 20


@pytest.mark.parametrize("mode", ["error", "allow", "local"])
def test_nothing_is_made_up_while_the_store_is_down(box, redis, mode):
    server = Server(box, redis.env | WITH_TOKEN | {"BACKEND_FAILURE_MODE": mode}).start()
    redis.process.kill()

    for route in ("usage", "reset"):
        response = Admin(server).call(route, request())
        assert response.status == 503
        assert redis.address in response.json()["error"]


@pytest.mark.parametrize(
    "body", [{}, {"domain": DOMAIN}, {"descriptors": ["user=a"]}, {"domain": DOMAIN, "descriptors": ["alice"]}]
)
def test_a_malformed_request_is_a_400_with_its_cause(box, body):
    response = Admin(Server(box, WITH_TOKEN).start()).call("reset", body)

    assert response.status == 400
    assert response.json()["error"]


def test_a_long_wait_is_in_hours_and_minutes(box):
    limit = {"unit": "hour", "unit_multiplier": 9, "requests_per_unit": 1, "algorithm": "sliding_log"}
    server = Server(box, WITH_TOKEN, rule_file({"key": "user", "rate_limit": limit})).start()

    for name in ("client", "usage"):
        result = headgate(name, "--domain", DOMAIN, "user=alice", **server.env)
        assert re.search(r"resets in (9h 0m|8h 5\dm)$", result.stdout), result.stdout + result.stderr


def test_usage_shows_a_block_and_reset_says_that_it_lifted_it(box):
    server = Server(box, WITH_TOKEN, rule_file({"key": "user", "rate_limit": daily(block_for="72h")})).start()
    server.client.exhaust()

    usage, reset = (headgate(name, "--domain", DOMAIN, "user=alice", **server.env) for name in ("usage", "reset"))

    assert re.search("blocked for (3d 0h|2d 23h)", usage.stdout)
    assert "was reset: lifted a block" in reset.stdout
    assert server.client.exhaust() == ENFORCED


class TestCommands:
    @pytest.fixture
    def server(self, box, redis):
        rules = rule_file(rule(), {"key": "user", "value": "root", "rate_limit": {"unlimited": True}})
        return Server(box, redis.env | WITH_TOKEN, rules).start()

    @pytest.fixture
    def command(self, server):
        return lambda name, *words: headgate(name, "--domain", DOMAIN, *words, **location_of(server), **WITH_TOKEN)

    def test_usage_prints_each_descriptor(self, server, command):
        server.client.hits(2)

        result = command("usage", "user=alice", "user=bob", "user=root", "usr=a")

        assert (result.returncode, result.stderr) == (0, "")
        for phrase in ("rules.yaml:3", "2 used, 1 remaining", "0 used, 3 remaining", "unlimited", "did you mean"):
            assert phrase in result.stdout

    def test_json_is_the_apis_answer(self, server, command):
        server.client.hit()

        [usage] = json.loads(command("usage", "--json", "user=alice").stdout)["descriptors"]

        assert usage.keys() == Admin(server).usage().keys()
        assert usage["limits"][0]["used"] == 1

    def test_reset_frees_a_value_with_separators_in_it_and_is_logged(self, server, command):
        server.client.exhaust("a,b=c\\d")

        result = command("reset", r"user=a\,b=c\\d")

        assert result.returncode == 0
        assert "was reset: cleared 4 hits" in result.stdout
        assert server.client.exhaust("a,b=c\\d") == ENFORCED
        assert len(server.wait_for_log("reset", "user=a")) == 1

    def test_a_reset_of_a_mistyped_name_says_that_it_cleared_nothing(self, server, command):
        server.client.exhaust("alice")

        result = command("reset", "user=alcie")

        assert result.returncode == 0
        assert "user=alcie had nothing to clear" in result.stdout
        assert "was reset" not in result.stdout

    def test_refused_lists_the_most_refused_first_and_escapes_them(self, server):
        def refused(*flags):
            return headgate("refused", *flags, **location_of(server), **WITH_TOKEN).stdout

        assert "no client" in refused()
        server.client.hits(LIMIT + 1, "\x1b[2J")
        server.client.hits(LIMIT + 5, "bob")

        _, first, second = refused().splitlines()
        assert first.split() == ["5", DOMAIN, "user=bob"]
        assert second.isprintable()
        assert json.loads(refused("--json"))["clients"] == Admin(server).most_refused()

    def test_a_reset_that_finds_no_counter_fails_and_says_why(self, command):
        result = command("reset", "usr=alice")

        assert result.returncode == 1
        assert "did you mean `user`" in result.stdout
        assert "was reset" not in result.stdout

    def test_the_server_flag_wins_over_the_variables(self, box, server):
        elsewhere = location_of(server) | {"DEBUG_PORT": str(box.port())} | WITH_TOKEN
        address = f"127.0.0.1:{server.debug_port}"

        for given in (address, f"http://{address}/"):
            assert headgate("usage", "--server", given, "--domain", DOMAIN, "user=a", **elsewhere).returncode == 0
        absent = headgate("usage", "--domain", DOMAIN, "user=a", **elsewhere)
        assert absent.returncode == 1
        assert elsewhere["DEBUG_PORT"] in absent.stderr

    def test_another_port_is_recognised(self, server, command):
        result = command("usage", "--server", f"127.0.0.1:{server.http_port}", "user=alice")

        assert result.returncode == 1
        assert "debug port" in result.stderr
