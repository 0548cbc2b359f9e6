"""`trial_limits` on real stores, and in the operator's tools."""

import json
import signal

import pytest

from harness.admin import TOKEN, WITH_TOKEN, Admin, headgate, location_of
from harness.backends import BACKENDS, running_backend
from harness.browser import Browser
from harness.client import ENFORCED, OK, OVER_LIMIT
from harness.limits import ALGORITHMS, limit, limited
from harness.memcached import Memcached
from harness.relay import Relay
from harness.rules import DOMAIN, descriptor, request, rule, rule_file
from harness.server import Server
from harness.status_page import ask, origin_of, unlock
from harness.waiting import eventually, settled

REFUSALS = "headgate_trial_refusals_total"
TIGHTER = rule_file(rule(trial_limits=[limit("fixed_window", 1)]))


def refusals(server, expected, **labels):
    return settled(lambda: server.metrics.value(REFUSALS, **labels), expected)


def command(server, *arguments):
    result = headgate(*arguments, **location_of(server), ADMIN_TOKEN=TOKEN)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("name", BACKENDS)
def test_replicas_share_a_trials_count_under_every_algorithm(box, name):
    rules = rule_file(*(rule(key, 5, trial_limits=[limit(key, 2)]) for key in ALGORITHMS))
    with running_backend(name) as backend:
        servers = [Server(box, backend.env | WITH_TOKEN, rules).start() for _ in range(1 if name == "memory" else 2)]
        body = request(*(descriptor(**{key: "alice"}) for key in ALGORITHMS))

        outcomes = [servers[number % len(servers)].client.outcome(body) for number in range(7)]

        assert outcomes == [OK] * 5 + [OVER_LIMIT] * 2

        def by_rule():
            return [
                sum(each.metrics.value(REFUSALS, domain=DOMAIN, rule=key) for each in servers) for key in ALGORITHMS
            ]

        assert settled(by_rule, [3] * 4) == [3] * 4
        assert all(lifetime > 0 for lifetime in backend.lifetimes().values())


def test_a_trial_is_in_no_reply_and_no_stat_of_the_reference(box):
    env = {"LIMIT_RESPONSE_HEADERS_ENABLED": "true", "REFUSAL_DYNAMIC_METADATA": "true", "REFUSAL_LOG": "true"}
    without = rule_file(limited(limit("gcra", 3, "year")))
    tried = rule_file(limited(limit("gcra", 3, "year"), trial_limits=[limit("gcra", 0)]))

    def seen(rules):
        server = Server(box, env, rules).start()
        replies = [server.client.ask(request()), server.client.ask(request(descriptor(user="bob")))]
        stats = [line for line in server.debug_page("/stats").splitlines() if "service.rate_limit" in line]
        return replies, stats, server.log_lines("alice")

    assert seen(tried) == seen(without)


@pytest.mark.parametrize("charge", ["always", "served"])
def test_a_trial_goes_in_the_pipeline_of_its_request(box, redis, charge):
    rules = rule_file(rule(limit=50, trial_limits=[limit("gcra", 1, charge=charge)]), rule("team", 50))
    server = Server(box, Relay(box, redis).env | {"WORKER_THREADS": 1}, rules).start()

    for _ in range(10):
        assert server.client.outcome(request(descriptor(user="alice"), descriptor(team="acme"))) == OK

    assert refusals(server, 9) == 9
    assert server.metrics.value("headgate_store_round_trip_seconds_count") == 10


@pytest.mark.parametrize(
    ("rights", "real"),
    [
        (["~*", "+@all", "-@scripting"], limit("fixed_window", 3)),
        (["~hg1|*", "~headgate*", "+@all"], limit("gcra", 3)),
        (["~hg1|*", "~headgate*", "+@all"], limit("gcra", 3, charge="served")),
    ],
    ids=["no scripts", "not its keys", "not its keys, in a transaction"],
)
def test_a_trial_that_redis_refuses_is_skipped_and_harms_nothing(box, redis, rights, real):
    redis.client.execute_command("ACL", "SETUSER", "limiter", "on", ">secret", *rights)
    env = {"REDIS_AUTH": "limiter:secret", "REDIS_HEALTH_CHECK_ACTIVE_CONNECTION": "true"}
    trial = [limit("gcra", 1, charge=real.get("charge", "admitted"))]
    rules = rule_file(*(limited(real, key=key, trial_limits=trial) for key in ("user", "team")))
    server = Server(box, redis.env | env | {"BACKEND_FAILURE_MODE": "deny"}, rules).start()

    outcomes = [server.client.outcome(request(descriptor(user="a"), descriptor(team="t"))) for _ in ENFORCED]

    assert outcomes == ENFORCED
    server.wait_for_log("trial", "skipped", "NOPERM")
    assert settled(lambda: server.metrics.value("headgate_trial_skipped_total"), 8) == 8
    assert server.healthy()
    harms = [
        "headgate_failure_mode_decisions_total",
        "headgate_store_outages_total",
        "ratelimit_service_call_redis_error",
    ]
    assert [server.metrics.value(name) for name in harms] == [0, 0, 0]


def test_memcached_counts_a_fixed_window_on_trial_and_skips_any_other(box):
    served = [limit("fixed_window", 1, charge="served")]
    rules = rule_file(rule(trial_limits=served), rule("team", trial_limits=[limit("gcra", 1)]))
    server = Server(box, Memcached(box).env | WITH_TOKEN, rules).start()

    assert server.client.exhaust() == ENFORCED
    assert server.client.outcome(request(descriptor(team="acme"))) == OK

    assert refusals(server, 2) == 2
    assert settled(lambda: Admin(server).usage()["trial"]["limits"][0]["used"], 1) == 1
    assert server.log_lines("trial is skipped", "memcached")


def test_a_synced_rules_trial_is_synced_too(box, redis):
    synced = limit("fixed_window", 100, sync_interval="1h")
    server = Server(box, redis.env, rule_file(limited(synced, trial_limits=[limit("fixed_window", 1)]))).start()

    server.client.hits(3)
    assert (refusals(server, 2), redis.counters()) == (2, {})

    server.process.signal(signal.SIGTERM)
    server.process.exit_code()
    assert sorted((key.startswith("trial|"), count) for key, count in redis.counters().items()) == [(0, 3), (1, 3)]


def test_an_overlay_adds_a_trial_while_the_real_count_goes_on(box):
    overlay = box.file("overlay.yaml", "[]")
    server = Server(box, WITH_TOKEN | {"RULES_OVERLAY": overlay}).start()
    server.client.hit()

    overlay.write_text("- {rule: user, trial_limits: [{unit: day, requests_per_unit: 1}]}")
    eventually(lambda: "trial" in Admin(server).usage(), "the overlay to load")

    assert server.client.hits(3) == [OK, OK, OVER_LIMIT]
    assert refusals(server, 1) == 1


def test_a_client_with_an_exception_is_not_on_trial(box):
    server = Server(box, WITH_TOKEN, TIGHTER).start()
    Admin(server).call("exceptions", {"domain": DOMAIN, "descriptors": ["user=alice"], "limit": 9})

    assert server.client.hits(3) + server.client.hits(2, "bob") == [OK] * 5
    assert refusals(server, 1) == 1
    assert "trial" not in Admin(server).usage()


def test_each_rule_has_a_series_from_the_start_whatever_its_text(box):
    values = ["a\\\\b", "a\\b", 'a"b']
    rules = rule_file(*(rule(value=value, trial_limits=[limit("gcra")]) for value in values))

    series = [each for each in Server(box, rules=rules).start().metrics.series() if each.name == REFUSALS]

    assert sorted(json.loads(f'"{each.labels["rule"]}"') for each in series) == sorted(f"user={it}" for it in values)


def test_the_commands_show_a_trial_apart(box, redis):
    server = Server(box, redis.env | WITH_TOKEN, TIGHTER + "keys: {user: {secret: true}}").start()
    server.client.hits(4)
    server.client.hits(2, "bob")
    assert refusals(server, 3) == 3
    alice = ["--domain", DOMAIN, "user=alice"]

    def listed(*flags):
        return [each["refusals"] for each in json.loads(command(server, "refused", "--json", *flags))["clients"]]

    assert (listed(), listed("--trial")) == ([1], [2, 1])
    assert "alice" not in command(server, "refused", "--trial") + "".join(redis.counters())
    assert "trial    1 per day: 4 used, 0 remaining" in command(server, "usage", *alice)
    explained = command(server, "explain", "--server", f"127.0.0.1:{server.debug_port}", *alice)
    assert "trial        1 per day; not enforced, and counted in trial|shop_user_" in explained
    assert "trial_limits" in command(server, "rules")

    assert "trial    1 per day: 4 cleared" in command(server, "reset", *alice)
    assert listed("--trial") == [1]


def test_a_rule_may_have_only_a_trial(box):
    server = Server(box, WITH_TOKEN, rule_file({"key": "user", "trial_limits": [limit("gcra", 1)]})).start()

    assert [server.client.ask(request())["statuses"] for _ in range(2)] == [[{"code": OK}]] * 2

    assert refusals(server, 1) == 1
    assert json.loads(command(server, "unmatched", "--json")) == {
        "descriptors": [],
        "unreached_rules": [],
        "unreached_total": 0,
    }
    assert "cleared 1 hit" in command(server, "reset", "--domain", DOMAIN, "user=alice")


@pytest.mark.parametrize("width", [1440, 390])
def test_the_status_page_shows_a_trials_clients_apart_from_the_refused(box, width):
    server = Server(box, WITH_TOKEN, TIGHTER).start()
    server.client.hits(4)
    server.client.hits(2, "<b>bob")
    browser = Browser(box)
    browser.open(origin_of(server), width=width)

    browser.wait_for("#rule-rows", "on trial: 1 per day", "The trial would have refused 3")
    unlock(browser)

    browser.wait_for("#trial-client-rows", "user=alice shop 2", "user=<b>bob shop 1")
    assert "bob" not in browser.wait_for("#client-rows", "user=alice")
    ask(browser, "usage", DOMAIN, "user=alice")
    browser.wait_for("#answer", "Trial 1 per day: 4 used")
    assert browser.evaluate("document.documentElement.scrollWidth") <= width
    assert browser.take_errors() == []
