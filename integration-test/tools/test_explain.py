"""`headgate explain`: the walk through the rules, the counter's key, and the reason for each kind of miss."""

import json

import pytest

from harness.admin import headgate
from harness.rules import DOMAIN, descriptor, request, rule, rule_file
from harness.server import Server
from harness.web import fetch

RULES = """\
domain: shop
descriptors:
  - key: user
    rate_limit: {name: standard, unit: day, requests_per_unit: 100}
    descriptors:
      - key: action
        value: checkout
        rate_limit: {unit: hour, requests_per_unit: 5}
      - key: plan
        value: premium
        rate_limit: {unit: day, requests_per_unit: 900, replaces: [{name: standard}]}
  - key: user
    value: root
    rate_limit: {unlimited: true}
  - key: tenant
    descriptors:
      - key: region
        rate_limit: {unit: day, requests_per_unit: 7, algorithm: gcra}
  - key: path
    value: /exports/*
    share_threshold: true
    rate_limit: {unit: day, requests_per_unit: 8}
  - key: path
    value: /health
  - key: address
    value: 10.0.0.0/8
    match: cidr
    rate_limits:
      - {unit: hour, requests_per_unit: 2}
      - {unit: day, requests_per_unit: 9, algorithm: sliding_log}
  - key: device
    rate_limit: {unit: day, requests_per_unit: 4, algorithm: sliding_window}
"""


@pytest.fixture
def explain(box):
    path = box.file("shop.yaml", RULES)
    return lambda *words, domain=DOMAIN, **env: headgate("explain", "--config", path, "--domain", domain, *words, **env)


def explained(result):
    assert (result.returncode, result.stderr) == (0, "")
    return json.loads(result.stdout)["descriptors"]


def line_of(rule):
    return int(rule["source"].rpartition(":")[2])


def test_a_match_shows_each_level_the_rule_and_the_counter(explain):
    result = explain("user=alice,action=checkout")

    assert result.returncode == 0
    _, first, second, rule, counter = result.stdout.splitlines()
    assert "user=alice" in first
    assert "shop.yaml:3" in first
    assert "action=checkout" in second
    assert "shop.yaml:6" in rule
    assert "5 per hour" in rule
    assert "shop_user_alice_action_checkout_" in counter


@pytest.mark.parametrize(
    ("text", "line", "by"),
    [
        ("user=alice", 3, "any value"),
        ("user=root", 12, "exact"),
        ("path=/exports/a.csv", 19, "wildcard"),
        ("address=10.1.2.3", 25, "cidr"),
    ],
)
def test_each_way_of_matching_is_named(explain, text, line, by):
    [found] = explained(explain(text, "--json"))

    assert [step["matched"]["by"] for step in found["walk"]] == [by]
    assert line_of(found["rule"]) == line


def test_an_unlimited_rule_has_no_counter(explain):
    [found] = explained(explain("user=root", "--json"))

    assert (found["rule"]["summary"], found["counter"]) == ("unlimited", None)


@pytest.mark.parametrize(
    ("domain", "text", "phrases"),
    [
        pytest.param("shpo", "user=a", ["unknown domain", "did you mean `shop`"], id="mistyped domain"),
        pytest.param("billing", "user=a", ["unknown domain", "`shop`"], id="unknown domain"),
        pytest.param(DOMAIN, "usr=a", ["`usr`", "did you mean `user`"], id="mistyped key"),
        pytest.param(DOMAIN, "User=a", ["did you mean `user`"], id="key in another case"),
        pytest.param(DOMAIN, "user=a,colour=red", ["`colour`", "`action`", "`plan`"], id="unknown key"),
        pytest.param(DOMAIN, "user=a,action=chekout", ["did you mean `checkout`"], id="mistyped value"),
        pytest.param(DOMAIN, "address=192.0.2.1", ["`192.0.2.1`", "`10.0.0.0/8`"], id="value out of range"),
        pytest.param(DOMAIN, "tenant=a", ["next level", "`region`"], id="too few entries"),
        pytest.param(DOMAIN, "device=a,os=b", ["`os=b`", "too many"], id="too many entries"),
        pytest.param(DOMAIN, "region=eu,tenant=a", ["another order", "tenant=a,region=eu"], id="another order"),
        pytest.param(DOMAIN, "path=/health", ["`path=/health`", "no limit"], id="rule without a limit"),
        pytest.param(DOMAIN, "user=root,action=checkout", ["after `user=root`"], id="no backtracking"),
    ],
)
def test_a_miss_says_why(explain, domain, text, phrases):
    [found] = explained(explain(text, "--json", domain=domain))
    in_words = explain(text, domain=domain).stdout

    assert (found["rule"], found["counter"], found["limits"]) == (None, None, [])
    assert [phrase for phrase in phrases if phrase not in " ".join(found["reasons"])] == []
    assert [reason for reason in found["reasons"] if reason not in in_words] == []


def test_a_replaced_rule_and_its_replacement_name_each_other(explain):
    both = ("user=alice", "user=alice,plan=premium")

    standard, premium = explained(explain(*both, "--json"))

    assert [line_of(rule) for rule in standard["replaced_by"]] == [9]
    assert [line_of(rule) for rule in premium["replaces"]] == [3]
    assert (standard["counter"], standard["limits"], premium["limits"]) == (None, [], ["900 per day"])
    assert "not counted" in standard["reasons"][0]
    assert "replaced by" in explain(*both).stdout


def test_nothing_is_replaced_in_a_request_that_lacks_the_other_rule(explain):
    [premium] = explained(explain("user=alice,plan=premium", "--json"))

    assert premium["replaces"] == []


@pytest.mark.parametrize(
    "env", [{}, {"CACHE_KEY_PREFIX": "eu:"}, {"CACHE_KEY_FORMAT": "escaped"}], ids=["default", "prefix", "escaped"]
)
def test_the_keys_are_those_that_a_server_writes_to_redis(box, redis, explain, env):
    descriptors = {
        "user=a_b": descriptor(user="a_b"),
        r"user=x\,y=z {é}|": descriptor(user="x,y=z {é}|"),
        "user=bob,action=checkout": descriptor(user="bob", action="checkout"),
        "tenant=a|b,region=eu": descriptor(tenant="a|b", region="eu"),
        "path=/exports/a.csv": descriptor(path="/exports/a.csv"),
        "address=10.1.2.3": descriptor(address="10.1.2.3"),
        "device=d": descriptor(device="d"),
    }
    Server(box, redis.env | env, RULES).start().client.ask(request(*descriptors.values()))

    keys = [found["counter"] for found in explained(explain(*descriptors, "--json", **env))]

    assert sorted(keys) == sorted(redis.client.keys("*"))


def test_a_running_server_gives_the_same_explanation(box):
    server = Server(box, rules=RULES).start()
    texts = ["user=alice", "user=alice,plan=premium", "usr=a"]

    online = fetch(server.debug_port, "/api/explain", json.dumps({"domain": DOMAIN, "descriptors": texts}).encode())
    offline = headgate("explain", "--config", server.rules_folder, "--domain", DOMAIN, *texts, "--json")

    assert online.json()["descriptors"] == explained(offline)


def test_a_malformed_descriptor_is_a_usage_error(explain):
    result = explain("alice")

    assert (result.returncode, result.stdout) == (2, "")
    assert "key=value" in result.stderr


def test_rules_that_do_not_load_are_reported_with_their_place(box):
    path = box.file("shop.yaml", rule_file().replace("day", "dya"))

    result = headgate("explain", "--config", path, "--domain", DOMAIN, "user=a")

    assert (result.returncode, result.stdout) == (1, "")
    assert "shop.yaml:5:" in result.stderr


@pytest.mark.parametrize(
    ("stated", "sent", "fix"),
    [
        ("/orders/{id}", "/orders/7", "add `match: path`"),
        ("10.0.0.0/8", "10.1.2.3", "add `match: cidr`"),
        (r"bot-\d+", "bot-7", "add `match: regex`"),
        ("free", "Free", "keys: {user: {lowercase: true}}"),
        ("/login", "/login/?next", "keys: {user: {normalize_path: true}}"),
    ],
)
def test_a_miss_suggests_the_field_that_the_rule_lacks(box, stated, sent, fix):
    path = box.file("shop.yaml", rule_file(rule(value=stated)))

    assert fix in headgate("explain", "--config", path, "--domain", "shop", f"user={sent}").stdout
