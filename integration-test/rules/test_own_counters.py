"""A rule charges only its own counter, and a reload says when a count starts again."""

import json

import pytest

from harness.admin import headgate
from harness.limits import charge, limit, limited
from harness.redis import Redis
from harness.rules import rule, rule_file
from harness.server import Server
from harness.stores import start_store
from harness.waiting import settled

# The owner of a text, a value of its own, the other rule, and a value that this one counts under the same text.
SIBLINGS = {
    "a query": ({"value": "/login"}, "/login", {"value": "/{page}", "match": "path"}, "/login?x"),
    "a wildcard's text": ({"value": "/a*"}, "/a*", {"value": "/{page}", "match": "path"}, "/a*#x"),
    "a respelled address": ({"value": "::a"}, "::a", {"value": "::/0", "match": "cidr"}, "0::A"),
    "a port": ({"value": "10.0.0.1"}, "10.0.0.1", {"value": "10.0.0.0/8", "match": "cidr"}, "10.0.0.1:80"),
    "a shared regex": ({"value": "a+", "match": "regex", "share_threshold": True}, "aa", {}, "a+"),
    "a shared wildcard": (
        {"value": "/a*", "share_threshold": True},
        "/a/b",
        {"value": "/{page}", "match": "path"},
        "/a*?x",
    ),
}
FORMS = {
    "reference": ("fixed_window", {}),
    "escaped": ("fixed_window", {"CACHE_KEY_FORMAT": "escaped"}),
    "scripted": ("sliding_log", {}),
}


@pytest.mark.parametrize("store", ["memory", "redis"])
@pytest.mark.parametrize("form", FORMS)
def test_siblings_never_share_a_counter(box, store, form):
    algorithm, env = FORMS[form]
    rules = []
    for name, (owner, _, other, _) in SIBLINGS.items():
        for size, fields in ((10, owner), (100, other)):
            below = [limited(limit(algorithm, size))]
            rules.append(limited(limit(algorithm, size), key=name, descriptors=below, **fields))
    client = Server(box, start_store(box, store).env | env, rule_file(*rules)).start().client

    for name, (_, own, _, lookalike) in SIBLINGS.items():
        for below in ({}, {"user": "alice"}):
            left = [charge(client, **{name: value}, **below).remaining for value in (lookalike, own, lookalike)]
            assert left == [99, 9, 98], name


def counter(box, rules, descriptor, **env):
    path = box.file("shop.yaml", rule_file(*rules))
    result = headgate("explain", "--json", "--config", path, "--domain", "shop", descriptor, **env)
    return json.loads(result.stdout)["descriptors"][0]["counter"].rstrip("0123456789")


def test_only_a_key_that_would_collide_names_its_rule(box):
    pages = rule("path", value="/{page}", match="path")
    login = rule("path", value="/login")
    exempt = {"key": "path", "value": "/login", "rate_limit": {"unlimited": True}}
    scripted = limited(limit("gcra"), key="path", value="/login")
    bots = rule(value="a+", match="regex", share_threshold=True)

    assert counter(box, [pages, login], "path=/login?x") == "shop_path~/{page}_/login_"
    assert counter(box, [pages, login], "path=/login") == "shop_path_/login_"
    assert counter(box, [pages, login], "path=/about?x") == "shop_path_/about_"
    assert counter(box, [pages, exempt], "path=/login?x") == "shop_path_/login_"
    assert counter(box, [pages, scripted], "path=/login?x") == "shop_path_/login_"
    assert counter(box, [bots, rule()], "user=a+") == "shop_user~_a+_"
    assert counter(box, [bots, rule()], "user=a+", CACHE_KEY_FORMAT="escaped") == "shop_user_a+_day_"


def test_a_key_below_siblings_changes_only_if_both_could_have_it(box):
    pages = {"key": "path", "value": "/{page}", "match": "path", "descriptors": [rule()]}
    login = {"key": "path", "value": "/login", "descriptors": [rule(value="alice")]}

    assert counter(box, [pages, login], "path=/login?x,user=alice") == "shop_path~/{page}_/login_user_alice_"
    assert counter(box, [pages, login], "path=/login?x,user=bob") == "shop_path_/login_user_bob_"


def page_warnings(server):
    return [each["message"] for each in json.loads(server.debug_page("/api/status"))["reload"]["warnings"]]


def test_a_reload_names_the_rule_that_starts_from_0_and_no_other(box):
    server = Server(box, rules=rule_file(rule(), rule("team"))).start()

    server.write(
        rule_file(
            limited(limit("fixed_window", 3, charge="admitted"), limit("fixed_window", 50, "second")), rule("team", 9)
        )
    )

    assert settled(server.loads, (2, 0)) == (2, 0)
    [warning] = page_warnings(server)
    assert warning.startswith("`user` in the domain `shop` starts counting from 0")
    assert server.wait_for_log("warn", "rules.yaml:3", warning) == server.log_lines("from 0")


def test_a_reload_names_a_rule_that_leaves_the_per_second_redis(box, redis):
    second = {name.replace("REDIS", "REDIS_PERSECOND"): value for name, value in Redis(box).env.items()}
    pace = limit("gcra", unit="second")
    server = Server(box, redis.env | second | {"REDIS_PERSECOND": "true"}, rule_file(limited(pace))).start()

    server.write(rule_file(limited(pace, limit("gcra"))))

    assert server.wait_for_log("`user`", "from 0", "by the second")
