"""Floods of distinct keys against each cap, which is set low."""

import pytest

from harness.client import ENFORCED, ERROR, OK, OVER_LIMIT
from harness.faults import AMPLE, counts_by_user
from harness.messages import encoded_for_users, for_users, send
from harness.rules import LIMIT, descriptor, request, rule, rule_file
from harness.server import Server
from harness.waiting import eventually, settled

FLOOD = 2000
HITS = "ratelimit_service_rate_limit_total_hits"
DETAILED = rule_file(rule(detailed_metric=True))


def flood(server, override=None):
    message = encoded_for_users((f"stranger{number}" for number in range(FLOOD)), override)
    assert send(server.client, message) == {"overallCode": OK, "statuses": FLOOD}


@pytest.mark.parametrize("as_fallback", [False, True])
def test_a_flood_of_keys_resets_neither_a_refused_client_nor_a_busy_one(box, redis, as_fallback):
    redis.process.kill()
    env = redis.env | {"BACKEND_FAILURE_MODE": "local"} if as_fallback else {}
    server = Server(box, env | {"MEMORY_MAX_KEYS": 100}).start()
    assert server.client.exhaust("refused") == ENFORCED
    server.client.hits(LIMIT, "busy")

    flood(server)

    assert [server.client.hit("refused"), server.client.hit("busy")] == [OVER_LIMIT, OVER_LIMIT]
    assert server.metrics.value("headgate_memory_evictions_total") >= FLOOD - 100
    assert 0 < eventually(lambda: server.metrics.value("headgate_memory_keys"), "the keys to be counted") <= 100


@pytest.mark.parametrize(("mode", "verdict"), [("error", ERROR), ("allow", OK), ("deny", OVER_LIMIT)])
def test_a_memory_store_full_of_refused_clients_leaves_new_ones_to_the_failure_mode(box, mode, verdict):
    server = Server(box, {"MEMORY_MAX_KEYS": 8, "BACKEND_FAILURE_MODE": mode}).start()
    refused = [f"refused{number}" for number in range(8)]
    for user in refused:
        server.client.exhaust(user)

    assert server.client.hit("newcomer") == verdict

    assert {server.client.hit(user) for user in refused} == {OVER_LIMIT}
    assert server.metrics.value("headgate_memory_full_total") == 1
    assert server.wait_for_log("MEMORY_MAX_KEYS")


@pytest.mark.parametrize(("rules", "override"), [(DETAILED, None), (None, 5)], ids=["detailed_metric", "overrides"])
def test_series_past_the_cap_are_counted_as_overflow(box, rules, override):
    server = Server(box, {"STATS_MAX_SERIES": 20}, rules).start()

    flood(server, override)

    assert server.metrics.value("headgate_stats_series") == 20
    assert server.metrics.value("headgate_stats_overflow_total") == FLOOD - 20
    assert server.metrics.value(HITS, domain="shop", key1="_overflow") == FLOOD - 20
    assert server.metrics.value(HITS) == FLOOD
    assert server.client.exhaust() == ENFORCED


def test_unknown_domains_are_capped_too(box):
    server = Server(box, {"STATS_MAX_SERIES": 20}).start()

    assert {server.client.hit(domain=f"typo{number}") for number in range(100)} == {OK}

    assert server.metrics.value("headgate_stats_series") == 20
    assert server.metrics.value("headgate_stats_overflow_total") == 80


def test_a_rule_keeps_its_own_series_when_the_cap_is_reached(box):
    server = Server(box, {"STATS_MAX_SERIES": 20}, rule_file(rule(detailed_metric=True), rule("plan"))).start()
    flood(server)

    server.client.ask(request(descriptor(plan="trial")))

    assert server.metrics.value(HITS, key1="plan") == 1


def test_idle_series_expire_and_make_room(box):
    server = Server(box, {"STATS_MAX_SERIES": 20, "STATS_IDLE_TIMEOUT": "1s"}, DETAILED).start()
    flood(server)

    assert settled(lambda: server.metrics.value("headgate_stats_series"), 0) == 0

    assert eventually(lambda: server.client.hit() and server.metrics.value(HITS, key1="user_alice"), "a new series")


def test_synced_keys_past_the_cap_go_to_the_store_and_no_hit_is_lost(box, redis):
    synced = rule(limit=AMPLE)
    synced["rate_limit"]["sync_interval"] = "100ms"
    server = Server(box, redis.env | {"SYNC_MAX_KEYS": 10}, rule_file(synced)).start()
    users = [f"user{number}" for number in range(50)]

    assert [server.client.outcome(for_users(*users)) for _ in range(3)] == [OK] * 3

    assert settled(lambda: counts_by_user(redis), dict.fromkeys(users, 3)) == dict.fromkeys(users, 3)
    assert server.metrics.value("headgate_sync_bypassed_total") >= 3 * 40
    assert server.metrics.value("headgate_sync_keys") <= 10


def test_a_full_local_cache_changes_no_verdict(box, redis):
    server = Server(box, redis.env | {"LOCAL_CACHE_SIZE_IN_BYTES": 1024}, rule_file(rule(limit=1))).start()
    body = for_users(*(f"user{number}" for number in range(200)))

    codes = [{status["code"] for status in server.client.ask(body)["statuses"]} for _ in range(4)]

    assert codes == [{OK}, {OVER_LIMIT}, {OVER_LIMIT}, {OVER_LIMIT}]
