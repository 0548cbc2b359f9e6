"""The JSON catalog of API keys and endpoints, from a file and from a URL."""

import json

import pytest

from harness.client import OK, OVER_LIMIT
from harness.limits import statuses
from harness.rule_site import RuleSite
from harness.rules import descriptor, request, rule_file
from harness.server import Server
from harness.waiting import LONGEST_WAIT

CATALOG = {
    "version": {"semver": "1.0.0"},
    "methods": ["GET", "POST"],
    "paths": ["/orders/{id}", "/orders/new"],
    "endpoints": [{"p": 0, "m": 0}, {"p": 0, "m": 1}, {"p": 1, "m": 0}],
    "apilimits": [
        {"key": "free", "limits": [{"ep": 0, "rl": 2}, {"ep": 1, "rl": 1}, {"ep": 2, "rl": 0}]},
        {"key": "paid*", "limits": [{"ep": 0, "rl": 100}]},
    ],
}


@pytest.fixture(params=["file in memory", "url on redis"])
def client(request, box, redis):
    if request.param == "file in memory":
        return Server(box, rules={"catalog.json": json.dumps(CATALOG)}).start().client
    return Server(box, redis.env | RuleSite(box, json.dumps(CATALOG)).env, rules={}).start().client


def call(client, api_key, method, path):
    return statuses(client, request(descriptor(api_key=api_key, method=method, path=path), domain="api"))[0]


def test_each_key_has_a_minute_for_each_template_and_method(client):
    found = [call(client, "free", "GET", path) for path in ("/orders/1", "/orders/2?full", "/orders/3")]

    assert [status.outcome for status in found] == [(OK, 1), (OK, 0), (OVER_LIMIT, 0)]
    assert 55 - LONGEST_WAIT < found[-1].reset <= 65
    assert call(client, "free", "POST", "/orders/1").outcome == (OK, 0)
    assert call(client, "free", "GET", "/orders/new").code == OVER_LIMIT
    assert call(client, "paid*", "GET", "/orders/1").outcome == (OK, 99)


def test_an_unlisted_key_or_endpoint_has_no_limit(client):
    unlisted = [("paid-2", "GET", "/orders/1"), ("free", "PUT", "/orders/1"), ("free", "GET", "/carts/1")]
    unlisted.append(("paid*", "POST", "/orders/1"))

    assert {(status.code, status.limit) for status in (call(client, *each) for each in unlisted)} == {(OK, None)}


def test_a_method_is_the_same_in_any_letter_case(box):
    client = Server(box, rules={"catalog.json": json.dumps(CATALOG | {"methods": ["get", "Post"]})}).start().client

    assert [call(client, "free", method, "/orders/1").remaining for method in ("GET", "get")] == [1, 0]


def test_a_catalog_stands_beside_rule_files(box):
    client = Server(box, rules={"catalog.json": json.dumps(CATALOG), "shop.yaml": rule_file()}).start().client

    assert (client.limit(), call(client, "free", "GET", "/orders/1").limit) == (3, 2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"endpoints": [{"p": 2, "m": 0}] * 3}, "`paths` has 2"),
        ({"apilimits": [{"key": "free", "limits": [{"ep": 3, "rl": 1}]}]}, "`endpoints` has 3"),
        ({"apilimits": [{"key": "free", "limits": [{"ep": 0, "rl": -1}]}]}, "rl"),
        ({"apilimits": [{"limits": []}]}, "key"),
    ],
)
def test_a_broken_catalog_is_refused_with_its_cause(box, change, words):
    server = Server(box, rules={"catalog.json": json.dumps(CATALOG | change)}).spawn()

    assert server.process.exit_code() == 1
    assert server.log_lines("catalog.json", words)
