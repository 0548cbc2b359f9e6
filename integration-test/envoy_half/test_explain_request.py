"""`explain --envoy` and `usage --envoy`, which start from a URL."""

import json

import pytest

from harness import envoy_parts as parts
from harness.admin import WITH_TOKEN, headgate, location_of
from harness.envoy import OLDER_ENVOY, typed
from harness.envoy_files import bootstrap, envoy_filter, patch, route, rule, rules, saved, table, with_listener
from harness.envoy_gateway import GENERATED
from harness.envoy_parts import ADDRESS, EXTENSIONS, header, item, limiter
from harness.gateway import EXAMPLE_CONFIG, EXAMPLE_RULES, Gateway
from harness.server import Server

USER = header("x-user", "user")
RULES = rules(rule("user"), rule("key"), keys={"key": {"secret": True}})
ALICE = ("-H", "x-user: alice")


@pytest.fixture
def explain(box):
    def run(config, *arguments):
        files = ["--config", saved(box, "rules.yaml", RULES), "--envoy", saved(box, "envoy.yaml", config)]
        return headgate("explain", *files, *arguments)

    return run


def sent(result):
    ways = json.loads(result.stdout)["ways"]
    return [[item["descriptor"] for call in way["calls"] for item in call["items"]] for way in ways]


def test_it_shows_the_route_and_what_becomes_of_each_item(explain):
    items = [item(USER), item(header("x-plan", "plan")), item(USER, stage=1), item(ADDRESS)]

    result = explain(
        bootstrap(table(route("/a"), route("/orders", rate_limits=items))), *ALICE, "https://shop/orders?a=1"
    )

    for shown in ("prefix /orders", "sends        user=alice", "3 per hour", "no header `x-plan`", "its stage is 1"):
        assert shown in result.stdout
    assert "no rule at the top level has the key `remote_address`" in result.stdout
    assert "--address" in result.stderr


def test_a_secret_is_shown_as_its_hash_and_other_text_stays_text(explain):
    items = [
        item({"query_parameters": {"query_parameter_name": name, "descriptor_key": name}}) for name in ("key", "user")
    ]

    for options in ([], ["--json"]):
        result = explain(bootstrap(table(rate_limits=items)), *options, "shop/?key=hunter2&user=%1b[2J")
        assert "key=sha256:" in result.stdout
        assert "hunter2" not in result.stdout
        assert "\x1b" not in result.stdout


@pytest.mark.parametrize(("appends", "afterwards"), [(False, "user=shop"), (True, None)])
def test_a_forwarded_host_that_the_router_adds_to_is_unknown_after_the_response(explain, appends, afterwards):
    host = header("x-forwarded-host", "user")
    items = [item(host), item(host, apply_on_stream_done=True)]
    config = bootstrap(table(route(host_rewrite_literal="app", append_x_forwarded_host=appends, rate_limits=items)))

    assert sent(explain(config, "--json", "-H", "x-forwarded-host: shop", "shop")) == [["user=shop", afterwards]]


@pytest.mark.parametrize(("is_quiet", "afterwards"), [(False, "user=/a"), (True, None)])
def test_an_upgrades_own_router_decides_whether_the_original_path_is_kept(explain, is_quiet, afterwards):
    items = [item(USER), item(header("x-envoy-original-path", "user"), apply_on_stream_done=True)]
    upgrade = {"upgrade_type": "websocket", "filters": [limiter(), parts.router(suppress_envoy_headers=is_quiet)]}
    routes = table(route(prefix_rewrite="/b", rate_limits=items))
    of_listener = parts.router(suppress_envoy_headers=not is_quiet)
    manager = parts.manager([limiter()], routes, last_filter=of_listener, upgrade_configs=[upgrade])
    upgrading = ("-H", "connection: upgrade", "-H", "upgrade: websocket")

    assert sent(explain(with_listener(manager), "--json", *ALICE, *upgrading, "shop/a")) == [["user=alice", afterwards]]


def test_what_a_script_may_write_is_unknown_until_it_is_given(explain):
    action = parts.metadata("user", "auth", "sub", default_value="guest")
    config = bootstrap(table(rate_limits=[item(action)]), typed("lua", f"{EXTENSIONS}.http.lua.v3.Lua"), limiter())

    assert "`auth:sub` may be anything" in explain(config, "shop").stdout
    assert sent(explain(config, "--json", "shop")) == [[None]]
    assert sent(explain(config, "--json", "--metadata", "auth:sub=alice", "shop")) == [["user=alice"]]


def test_each_weighted_cluster_is_a_way_until_one_is_named(explain):
    clusters = {"clusters": [{"name": name, "weight": weight} for name, weight in (("a", 1), ("b", 9), ("c", 0))]}
    config = bootstrap(table(route(weighted_clusters=clusters), rate_limits=[item({"destination_cluster": {}})]))

    assert sent(explain(config, "--json", "shop")) == [["destination_cluster=a"], ["destination_cluster=b"]]
    assert sent(explain(config, "--json", "--via", "b", "shop")) == [["destination_cluster=b"]]
    assert "is named `c`" in explain(config, "--via", "c", "shop").stderr


def test_an_envoy_filter_is_followed_for_the_host_that_it_patches(explain):
    host = {"routeConfiguration": {"vhost": {"name": "shop.example:443"}}}
    config = envoy_filter(patch("HTTP_FILTER", limiter()), patch("VIRTUAL_HOST", {"rate_limits": [item(USER)]}, **host))

    assert sent(explain(config, "--json", *ALICE, "https://shop.example/")) == [["user=alice"]]
    assert sent(explain(config, "--json", *ALICE, "https://other.example/")) == [[]]
    assert "dump" in explain(config, *ALICE, "https://other.example/").stdout


def test_patches_for_a_named_route_and_for_ports_are_kept_apart(explain):
    def listed(key, **match):
        return patch("HTTP_ROUTE", {"route": {"rate_limits": [item(header("x-user", key))]}}, routeConfiguration=match)

    filters = [patch("HTTP_FILTER", limiter(), listener={"portNumber": port}) for port in (80, 443)]
    config = envoy_filter(
        *filters, listed("a", portNumber=80), listed("b", portNumber=443, vhost={"route": {"name": "api"}})
    )

    assert sent(explain(config, "--json", *ALICE, "http://shop/")) == [["a=alice"]]
    assert sent(explain(config, "--json", *ALICE, "https://shop/")) == [["b=alice"], []]
    assert sent(explain(config, "--json", *ALICE, "--via", "other", "https://shop/")) == [[]]


def test_a_request_finds_its_listener_among_envoy_gateways():
    files = ["--config", GENERATED / "rules.yaml", "--envoy", GENERATED / "config-dump.json"]

    result = headgate("explain", *files, "-X", "POST", "http://any.example/misc/write?a=1")

    assert "listener       default/eg/http\n" in result.stdout
    assert "2 per day" in result.stdout


@pytest.mark.parametrize(
    "arguments",
    [
        ["a", "b"],
        ["user=alice"],
        ["ftp://shop"],
        ["shop:x"],
        ["-H", "no colon", "shop"],
        ["--domain", "api", "shop"],
        [],
    ],
)
def test_a_wrong_call_exits_2(explain, arguments):
    result = explain(bootstrap(table()), *arguments)

    assert (result.returncode, result.stdout) == (2, "")


def test_usage_reads_the_counters_that_a_real_request_has_touched(box):
    server = Server(box, WITH_TOKEN | {"BACKEND_TYPE": "memory"}, EXAMPLE_RULES).start()
    gateway = Gateway(box, server).start(OLDER_ENVOY)
    for _ in range(2):
        gateway.post("//reports/a?page=1", {"x-user": "alice"})

    request = ["--envoy", EXAMPLE_CONFIG, "-X", "POST", *ALICE, "--address", "127.0.0.1", "localhost//reports/a?page=2"]
    result = headgate("usage", "--json", *request, **WITH_TOKEN, **location_of(server))

    used = {each["descriptor"]: each["limits"][0]["used"] for each in json.loads(result.stdout)["descriptors"]}
    assert used == dict.fromkeys(
        ["remote_address=127.0.0.1", "user=alice", "user=alice,method=POST", "path=/reports/a"], 2
    )
    assert "no header `x-plan`" in result.stderr


def test_a_server_explains_with_its_overlay_and_shows_exceptions_only_for_its_token(box):
    overlay = box.file("overlay.yaml", "- {rule: user, rate_limit: {requests_per_unit: 7}}")
    server = Server(box, WITH_TOKEN | {"BACKEND_TYPE": "memory", "RULES_OVERLAY": overlay}, EXAMPLE_RULES).start()
    at = ["--server", f"127.0.0.1:{server.debug_port}"]
    headgate(
        "exception", "set", *at, "--domain", "edge", "user=alice", "--limit", 500, "--note", "contract", **WITH_TOKEN
    )

    for question in (["--envoy", EXAMPLE_CONFIG, *ALICE, "localhost"], ["--domain", "edge", "user=alice"]):
        with_token, without = (headgate("explain", *at, *question, **env) for env in (WITH_TOKEN, {}))
        assert "7 per hour" in with_token.stdout
        assert "exception    500/hour (contract)" in with_token.stdout
        assert "7 per hour" in without.stdout
        assert "contract" not in without.stdout
        assert "exceptions are left out" in without.stderr
