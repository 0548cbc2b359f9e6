"""`match: path`, `cidr` and `regex`. Each rule's limit is a number of its own, which shows which one matched."""

import json

import pytest

from harness.limits import charge, limit, limited
from harness.rules import document, rule
from harness.server import Server
from harness.stores import start_store


def serve(box, rules, env=None):
    return Server(box, env, json.dumps(document(*rules))).start().client


def matched(box, patterns, values):
    """The pattern that each value matches. `patterns` maps each to its `match`, in file order."""
    rules = [
        rule("it", number, value=pattern) | ({"match": match} if match else {})
        for number, (pattern, match) in enumerate(patterns.items(), 1)
    ]
    client, by_limit = serve(box, rules), dict(enumerate(patterns, 1))
    return {value: by_limit.get(charge(client, 0, it=value).limit) for value in values}


def test_path_templates(box):
    templates = ["/{any}/new/pay", "/orders/{id}", "/orders/{id}/pay", "/orders/new", "/{any}/7/ship", "/"]
    expected = {
        "/orders/7": "/orders/{id}",
        "/orders/7?next=/pay": "/orders/{id}",
        "/orders/new": "/orders/new",
        "/orders/new/pay": "/orders/{id}/pay",
        "/carts/new/pay": "/{any}/new/pay",
        "/orders/7/ship": "/{any}/7/ship",
        "/?page=2": "/",
        "/orders/": None,
        "/orders//pay": None,
        "/orders/7/": None,
        "/orders/7/8/pay": None,
        "/Orders/7": None,
        "orders/7": None,
        "": None,
    }

    assert matched(box, dict.fromkeys(templates, "path"), expected) == expected


def test_the_longest_prefix_wins(box):
    ranges = ["0.0.0.0/0", "10.0.0.0/8", "10.1.2.3", "10.1.0.0/16", "2001:db8::/32", "2001:db8:1::/48"]
    expected = {
        "192.0.2.1": "0.0.0.0/0",
        "10.255.255.255": "10.0.0.0/8",
        "10.1.2.4": "10.1.0.0/16",
        "10.1.2.3": "10.1.2.3",
        "::ffff:10.1.2.4": "10.1.0.0/16",
        "2001:DB8:2::1": "2001:db8::/32",
        "2001:db8:1::1": "2001:db8:1::/48",
        "2001:db9::1": None,
        "10.1.2": None,
        "nowhere": None,
    }

    assert matched(box, dict.fromkeys(ranges, "cidr"), expected) == expected


def test_a_regex_matches_the_whole_value_and_never_backtracks(box):
    expected = {
        "bot-12": r"bot-\d+|crawler",
        "crawler": r"bot-\d+|crawler",
        "bot-12x": None,
        "a crawler": None,
        "crawler\n": None,
        "aaa": "(a+)+",
        "a" * 50_000 + "!": None,
    }

    assert matched(box, dict.fromkeys([r"bot-\d+|crawler", "(a+)+"], "regex"), expected) == expected


def test_the_order_is_exact_path_cidr_patterns_in_file_order_and_the_bare_key(box):
    patterns = {"": None, "/a.*": "regex", "/*": None, "[/1].*": "regex", "10.0.0.0/8": "cidr", "/a/{id}": "path"}
    patterns |= {"/a/1": None, "10.0.0.1": None}
    expected = {
        "/a/1": "/a/1",
        "10.0.0.1": "10.0.0.1",
        "/a/2": "/a/{id}",
        "10.0.0.2": "10.0.0.0/8",
        "/ab": "/a.*",
        "/b": "/*",
        "11.0.0.1": "[/1].*",
        "other": "",
    }

    assert matched(box, patterns, expected) == expected


def test_match_exact_takes_a_star_literally(box):
    assert matched(box, {"a*": "exact"}, ["a*", "ab"]) == {"a*": "a*", "ab": None}


def test_ten_thousand_paths_and_ranges_each_keep_their_limit(box):
    numbers = range(1, 10_001)
    paths = [rule("path", number, value=f"/service{number}/{{id}}", match="path") for number in numbers]
    ranges = [rule("ip", number, value=f"10.{number // 256}.{number % 256}.0/24", match="cidr") for number in numbers]
    client = serve(box, paths + ranges)

    for number in (1, 4_321, 10_000):
        assert charge(client, path=f"/service{number}/7").limit == number
        assert charge(client, ip=f"10.{number // 256}.{number % 256}.9").limit == number


# For each matcher: its pattern, spellings of one value, and another value.
SPELLINGS = [
    ("path", "/orders/{id}", ["/orders/1", "/orders/1?a=1", "/orders/1?a=2"], "/orders/2"),
    ("cidr", "2001:db8::/32", ["2001:db8::a", "2001:DB8:0:0:0:0:0:A", "2001:0db8::000a"], "2001:db8::b"),
    ("cidr", "10.0.0.0/8", ["10.0.0.1", "::ffff:10.0.0.1", "::ffff:a00:1"], "10.0.0.2"),
    ("regex", r"bot-\d", ["bot-1"] * 3, "bot-2"),
]


@pytest.mark.parametrize("store", ["memory", "redis"])
@pytest.mark.parametrize("algorithm", ["fixed_window", "gcra"])
@pytest.mark.parametrize(("shared", "left_to_another"), [(False, 9), (True, 6)])
def test_respelling_buys_nothing_and_share_threshold_joins_all_values(box, store, algorithm, shared, left_to_another):
    rules = [
        limited(limit(algorithm), value=pattern, match=match, share_threshold=shared)
        for match, pattern, _, _ in SPELLINGS
    ]
    client = serve(box, rules, start_store(box, store).env)

    for _, pattern, spellings, another in SPELLINGS:
        left = [charge(client, user=value).remaining for value in [*spellings, another]]
        assert left == [9, 8, 7, left_to_another], pattern


def test_a_shared_pattern_above_the_limit_still_counts_each_user_apart(box):
    parent = {"key": "path", "value": "/orders/{id}", "match": "path", "share_threshold": True, "descriptors": [rule()]}
    client = serve(box, [parent])

    calls = [("/orders/1", "alice"), ("/orders/2", "alice"), ("/orders/2", "bob")]
    assert [charge(client, path=path, user=user).remaining for path, user in calls] == [2, 1, 2]


def test_a_range_counts_an_address_whatever_its_port_and_a_masked_network_as_one(box):
    client = serve(box, [rule(limit=10, value="2001:db8::/32", match="cidr")])

    values = ["2001:db8::1", "[2001:db8::1]:443", "2001:db8::1/128", "2001:db8::/64", "2001:DB8:0::/64"]
    assert [charge(client, user=value).remaining for value in values] == [9, 8, 7, 9, 8]
