"""A real Envoy is the judge of what a configuration sends. ENVOY_SEEDS draws more than the usual few."""

import json
import os
import re
import socket
import struct

import pytest

from harness import envoy_parts as parts
from harness.admin import headgate
from harness.envoy import ENVOY, OLDER_ENVOY
from harness.envoy_draw import Draw, Request
from harness.envoy_files import route, table
from harness.envoy_judge import Judge, calls_of, items_of, makes
from harness.ports import LOOPBACK

FIRST_SEED = int(os.environ.get("ENVOY_FIRST_SEED", 0))
SEEDS = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("ENVOY_SEEDS", 12)))
REQUESTS = 25


def rules_for(calls):
    """A rule for each descriptor, with its very values where a rule file can state them."""
    domains = {}
    for call in calls:
        root = domains.setdefault(call["domain"], {})
        for descriptor in filter(None, (each["descriptor"] for each in call["descriptors"])):
            node = root
            for entry in re.findall(r"(?:[^\\,]|\\.)+", descriptor):
                key, value = re.sub(r"\\(.)", r"\1", entry).split("=", 1)
                node = node.setdefault((key, "" if "unique-id" in value else value), {})
            node[None] = True

    def level(node):
        rules = [{"key": key, "value": value, **below(node[key, value])} for key, value in filter(None, node)]
        return {"descriptors": rules}

    def below(node):
        return level(node) | ({"rate_limit": {"unit": "day", "requests_per_unit": 1}} if None in node else {})

    return "\n---\n".join(json.dumps({"domain": name, **level(root)}) for name, root in domains.items())


@pytest.mark.parametrize("seed", SEEDS)
def test_a_drawn_configuration_sends_what_envoy_sends_and_check_denies_none_of_it(box, seed):
    is_newest = seed % 4 != 3
    draw = Draw(seed, is_newest)
    judge = Judge(box, ENVOY if is_newest else OLDER_ENVOY, draw.network_filters(), draw.bootstrap())
    # A dump names its own version.
    file, version = (judge.dump(), []) if seed % 3 == 0 else (judge.file, [] if is_newest else ["--envoy-version=1.39"])
    all_calls, sent_lines, whole_lines, unknown = [], set(), set(), 0

    for _ in range(REQUESTS):
        arguments = judge.send(draw.request())
        calls, ways = judge.calls(), judge.ways(file, [*version, *arguments])
        if any(item["unknown"] for way in ways for item in items_of(way)):
            unknown += 1
            continue
        matching = [way for way in ways if makes(way, calls)]
        assert matching, f"{arguments}\nEnvoy: {calls}\nours:  {calls_of(ways[0])}\n{json.dumps(ways[0])}"
        all_calls += calls
        for item in (item for item in items_of(matching[0]) if item["descriptor"] is not None):
            line = int(item["source"].rsplit(":", 1)[1])
            sent_lines.add(line)
            whole_lines |= set() if item["skipped"] else {line}

    print(
        f"compared {REQUESTS - unknown} requests and {sum(len(each['descriptors']) for each in all_calls)} descriptors"
    )
    rules = box.file("rules.yaml", rules_for(all_calls))
    report = json.loads(headgate("check", "--json", rules, "--envoy", file, *version).stdout)
    listed = {int(each["source"].rsplit(":", 1)[1]) for route in report["routes"] for each in route["sends"]}
    findings = report["errors"] + report["warnings"]
    assert sent_lines <= listed
    assert [each for each in findings if "nothing sends" in each["message"]] == []
    assert [each for each in findings if "can reach no rule" in each["message"] and each["line"] in whole_lines] == []
    assert [each for each in findings if "has no field" in each["message"]] == []


@pytest.mark.parametrize(
    ("connection", "upgrade", "calls"),
    [
        ("upgrade, x-user", "WebSocket", 1),
        ("upgrade", "unlimited", 0),
        ("upgrade", "unknown", 0),
        ("upgrade", "h2c", 1),
        ("x-user", "websocket", 0),
    ],
)
def test_an_upgrade_sends_what_envoy_sends(box, connection, upgrade, calls):
    upgrades = [{"upgrade_type": "websocket"}, {"upgrade_type": "unlimited", "filters": [parts.router()]}]
    limiter = parts.limiter(rate_limits=[parts.item(parts.header("x-user", "user"))])
    judge = Judge(box, ENVOY, [parts.manager([limiter], table(route(cluster="a")), upgrade_configs=upgrades)])
    headers = [("x-user", "alice"), ("connection", connection), ("upgrade", upgrade)]

    [way] = judge.ways(judge.file, judge.send(Request("GET", "shop", "/", headers, "127.0.0.2")))

    assert calls_of(way) == judge.calls()
    assert len(calls_of(way)) == calls


@pytest.mark.parametrize("path", ["/a/b", "/A/b;x?q", "/a;x/b", "/c;x/d"])
@pytest.mark.parametrize("program", [ENVOY, OLDER_ENVOY], ids=["newest", "older"])
def test_the_routers_edits_are_those_of_envoy(box, program, path):
    def adding(value):
        return {"request_headers_to_add": [{"header": {"key": "x-user", "value": value}}]}

    weighted = {"clusters": [{"name": "a", "weight": 1, **adding("of-cluster")}]}
    action = {"weighted_clusters": weighted, "prefix_rewrite": "/new"}
    matches = [{"path": "/a/b", "case_sensitive": False}, {"prefix": "/c/"}]
    routes = table(*({"match": each, "route": action} for each in matches), **adding("of-host"))
    routes |= {"ignore_path_parameters_in_path_matching": True, "most_specific_header_mutations_wins": True}
    read = [parts.header(name, name, skip_if_absent=True) for name in (":path", "x-envoy-original-path", "x-user")]
    limiter = parts.limiter(rate_limits=[parts.item(*read, apply_on_stream_done=True)])
    judge = Judge(box, program, [parts.manager([limiter], routes)])

    [way] = judge.ways(judge.dump(), judge.send(Request("GET", "shop", path, [], "127.0.0.2")))

    assert calls_of(way) == judge.calls() != []


def call_thrift(port, method):
    message = struct.pack(">HHI", 0x8001, 1, len(method)) + method.encode() + struct.pack(">IB", 1, 0)
    with socket.create_connection((LOOPBACK, port), timeout=30) as connection:
        connection.sendall(struct.pack(">I", len(message)) + message)
        connection.recv(1)


@pytest.mark.parametrize("method", ["ping", "Shop:order", "other"])
def test_the_thrift_filter_sends_what_envoy_sends(box, method):
    is_ping = {"name": ":method-name", "string_match": {"exact": "ping"}}
    items = [
        parts.item(parts.constant("ignored", "x"), parts.header(":method-name", "method"), hits_addend={"number": 5}),
        parts.item(
            {"header_value_match": {"descriptor_key": "ignored", "descriptor_value": "p", "headers": [is_ping]}}
        ),
        parts.item(parts.ADDRESS, parts.header("x-user", "user", skip_if_absent=True)),
        parts.item({"destination_cluster": {}}, parts.ADDRESS, limit={"rate_limit": {"unit": "DAY"}}),
        parts.item({"source_cluster": {}}, apply_on_stream_done=True),
        parts.item(parts.ADDRESS, stage=1),
    ]
    routes = [
        {"match": {"service_name": "Shop"}, "route": {"cluster": "b", "rate_limits": items[3:]}},
        {"match": {"method_name": ""}, "route": {"cluster": "a", "rate_limits": items}},
    ]
    judge = Judge(box, ENVOY, [parts.thrift_proxy("rpc", *routes)], {"node": {"id": "n", "cluster": "edge"}})

    call_thrift(judge.port, method)

    [way] = judge.ways(judge.file, [f"thrift://localhost/{method}"])
    assert calls_of(way) == judge.calls() != []
