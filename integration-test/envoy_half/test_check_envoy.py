"""`headgate check --envoy`: each finding, and the near misses that must draw none."""

from pathlib import Path

import pytest

from harness import envoy_parts as parts
from harness.admin import headgate
from harness.envoy import typed
from harness.envoy_files import (
    HOURLY,
    bootstrap,
    checked,
    configured,
    envoy_filter,
    patch,
    route,
    rule,
    rules,
    saved,
    table,
    with_listener,
)
from harness.envoy_gateway import GENERATED
from harness.envoy_parts import ADDRESS, EXTENSIONS, FILTER, JWT, constant, header, item, limiter
from harness.paths import EXAMPLES

USER, PLAN, PATH = header("x-user", "user"), header("x-plan", "plan"), header(":path", "path")
LEASE = header("x-lease", "request")
BY_USER = item(USER)
USERS = rules(rule("user"))
LEASED = rules(rule("user", lease_key="request", rate_limit={"in_flight": 2}))
PEEK, AT_END = {"hits_addend": {"number": 0}}, {"apply_on_stream_done": True}
TOKENS = {"hits_addend": {"format": "%RESP(x-tokens)%"}}
RELEASE = {"hits_addend": {"number": 1, "is_negative_hits": True}, **AT_END}
LOCAL = typed(
    "local", f"{EXTENSIONS}.http.local_ratelimit.v3.LocalRateLimit", descriptors=[{"entries": [{"key": "plan"}]}]
)
LUA = typed("lua", f"{EXTENSIONS}.http.lua.v3.Lua")
AUTHZ = typed("authz", f"{EXTENSIONS}.http.ext_authz.v3.ExtAuthz")
BY_CLAIM = item(parts.metadata("user", "envoy.filters.http.jwt_authn", "payload", "sub"))
MASKED = {"masked_remote_address": {"v4_prefix_mask_len": 24}}

COPIED = {"header": "x-tokens", "on_header_present": {"metadata_namespace": "llm", "key": "tokens"}}
FROM_METADATA = {"hits_addend": {"format": "%DYNAMIC_METADATA(llm:tokens)%"}}


def copying(**rules):
    return typed("copy", f"{EXTENSIONS}.http.header_to_metadata.v3.Config", **rules)


def on_host(*items, **fields):
    return bootstrap(table(rate_limits=list(items)), **fields)


def on_route(*items, own=None, **action):
    return bootstrap(table(route(own=configured(rate_limits=list(items)) | (own or {}), **action)))


def with_cluster(**fields):
    config = on_host(BY_USER)
    config["static_resources"]["clusters"] = [{"name": "limiter", **fields}]
    return config


def protocol(**options):
    name = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions"
    return {"typed_extension_protocol_options": {name: {"@type": f"type.googleapis.com/{name}", **options}}}


def metered(**fields):
    return rules(rule("user", rate_limit=HOURLY | fields))


def unseen_routes():
    config = on_host()
    manager = config["static_resources"]["listeners"][0]["filter_chains"][0]["filters"][0]["typed_config"]
    del manager["route_config"]
    manager["rds"] = {"route_config_name": "main"}
    return config


def upgrading(*filters):
    upgrade = {"upgrade_type": "websocket", "filters": [*filters, parts.router()]}
    routes = table(rate_limits=[BY_USER, *(item(USER, stage=1) for _ in filters)])
    return with_listener(parts.manager([limiter()], routes, upgrade_configs=[upgrade]))


def regex(pattern):
    return rules(rule("path", value=pattern, match="regex", share_threshold=True))


def istio(*items, **labels):
    return envoy_filter(patch("VIRTUAL_HOST", {"rate_limits": list(items)}), **labels)


def istio_filter(domain="api", **labels):
    return envoy_filter(patch("HTTP_FILTER", limiter(domain)), **labels)


# Each has the rules, Envoy's configuration, words of the finding, and text on the line that it names.
ERRORS = {
    "domain": (USERS, bootstrap(table(rate_limits=[BY_USER]), limiter("apo")), "did you mean `api`", "domain: apo"),
    "route's domain": (
        USERS,
        bootstrap(table(route(own=configured(domain="x")), rate_limits=[BY_USER])),
        "domain `x`",
        "domain: x",
    ),
    "key": (rules(rule("users")), on_host(BY_USER), "did you mean `users`", "- actions"),
    "constant": (rules(rule("tier", value="gold")), on_host(item(constant("tier", "Gold"))), "`Gold`", "- actions"),
    "order": (rules(rule("plan", rule("user"))), on_host(item(USER, PLAN)), "which want `plan`, `user`", "- actions"),
    "too deep": (rules(rule("user"), rule("plan")), on_host(item(USER, PLAN)), "an item of its own", "- actions"),
    "too shallow": (rules(rule("user", rule("plan"))), on_host(BY_USER), "wants the key `plan`", "- actions"),
    "fits only when skipped": (
        USERS,
        on_host(item(USER, header("x", "x", skip_if_absent=True))),
        "one too many",
        "- actions",
    ),
    "range with no match": (
        rules(rule("remote_address", value="10.0.0.0/8")),
        on_host(item(ADDRESS)),
        "match: cidr",
        "- actions",
    ),
    "another mask": (
        rules(rule("masked_remote_address", value="10.0.0.0/8")),
        on_host(item(MASKED)),
        "no rule",
        "- actions",
    ),
    "method's case": (rules(rule("m", value="post")), on_host(item(header(":method", "m"))), "no rule", "- actions"),
    "cluster": (
        rules(rule("destination_cluster", value="b")),
        on_host(item({"destination_cluster": {}})),
        "`app`",
        "- actions",
    ),
    "stage": (USERS, on_host(item(USER, stage=1)), "`stage`, 1; set it to 0", "- actions"),
    "no filter": (USERS, bootstrap(table(rate_limits=[BY_USER]), LUA), "the listener has none", "- actions"),
    "stage per route": (USERS, on_route(item(USER, stage=0)), "refuses `stage`", "stage: 0"),
    "per-route name": (
        USERS,
        bootstrap(table(route(own=configured(rate_limits=[BY_USER]))), limiter(name="rl")),
        "write `rl`",
        FILTER,
    ),
    "early addend": (USERS, on_route(item(USER, **TOKENS)), "before there is one", "hits_addend"),
    "early CEL": (USERS, on_route(item(parts.cel("user", "response.code"))), "before there is one", "extension"),
    "response in an action": (
        USERS,
        on_route(item(parts.cel("user", "response.headers['a']"), **AT_END)),
        "cannot read",
        "extension",
    ),
    "metadata of the response": (
        USERS,
        bootstrap(table(), copying(response_rules=[COPIED]), limiter(rate_limits=[item(USER, **FROM_METADATA)])),
        "before there is one",
        "hits_addend",
    ),
    "metadata of a later filter": (
        USERS,
        bootstrap(table(), limiter(rate_limits=[item(USER, **FROM_METADATA)]), copying(request_rules=[COPIED])),
        "before `copy`",
        "hits_addend",
    ),
    "claim of a later filter": (
        USERS,
        bootstrap(table(rate_limits=[BY_CLAIM]), AUTHZ, limiter(), JWT),
        "before `jwt`",
        "metadata",
    ),
    "release of another header's counter": (
        LEASED,
        on_route(item(USER, LEASE), item(header("x-id", "user"), LEASE, **RELEASE)),
        "nothing releases",
        "- actions",
    ),
    "release of another constant's counter": (
        LEASED,
        on_route(item(constant("user", "a"), LEASE), item(constant("user", "b"), LEASE, **RELEASE)),
        "nothing releases",
        "- actions",
    ),
    "filter with no domain": (
        USERS,
        bootstrap(table(rate_limits=[BY_USER]), limiter("")),
        "`domain` is missing",
        "typed_config",
    ),
    "no matcher": (
        USERS,
        on_host(item({"header_value_match": {"descriptor_key": "user", "descriptor_value": "a", "headers": []}})),
        "`headers` is empty",
        "header_value_match",
    ),
    "release of another lease": (
        LEASED,
        on_route(item(USER, LEASE), item(USER, header("x-id", "request"), **RELEASE)),
        "nothing releases",
        "- actions",
    ),
    "route in a virtual host": (
        USERS,
        envoy_filter(patch("VIRTUAL_HOST", {"route": {"rate_limits": [BY_USER]}})),
        "no field `route`",
        "route:",
    ),
    "ignored addend": (USERS, on_host(item(USER, **PEEK)), "ignores `hits_addend`", "hits_addend"),
    "two addends": (
        USERS,
        on_route(item(USER, hits_addend={"number": 1, "format": "%REQ(a)%"})),
        "either",
        "hits_addend",
    ),
    "field of an action": (
        USERS,
        on_host(item(header("x-user", "user", skip_if_absnt=True))),
        "`skip_if_absent`?",
        "skip_if_absnt",
    ),
    "field of the filter": (USERS, bootstrap(table(rate_limits=[BY_USER]), limiter(stag=1)), "`stage`?", "stag: 1"),
    "misspelt list": (USERS, bootstrap(table(rate_limit=[BY_USER])), "`rate_limits`?", "rate_limit:"),
    "misplaced list": (
        USERS,
        bootstrap(table(route(own={"rate_limits": [BY_USER]}))),
        "belongs within",
        "rate_limits:",
    ),
    "misplaced config": (
        USERS,
        bootstrap(table(route(**configured(rate_limits=[BY_USER])))),
        "belongs beside",
        "typed_per",
    ),
    "filter's type on a route": (
        USERS,
        bootstrap(table(typed_per_filter_config={FILTER: limiter()["typed_config"]})),
        "RateLimitPerRoute",
        FILTER,
    ),
    "empty action": (USERS, on_host(item({"remote_address": None})), "remote_address: {}", "remote_address"),
    "two actions in one": (USERS, on_host(item(USER | ADDRESS)), "two actions", "remote_address"),
    "no action": (USERS, on_host(item()), "`actions` is empty", "actions"),
    "dropped charge": (
        metered(algorithm="gcra"),
        on_route(item(USER, **PEEK), item(USER, **TOKENS, **AT_END)),
        "charge: always",
        "key: user",
    ),
    "no release": (LEASED, on_route(item(USER, LEASE)), "nothing releases", "- actions"),
    "network filter": (
        USERS,
        with_listener(parts.network_limiter("api", {"entries": [{"key": "usr", "value": "x"}]})),
        "`user`?",
        "- entries",
    ),
    "Thrift's key": (
        rules(rule("tier")),
        with_listener(parts.thrift_proxy("api", {"route": {"rate_limits": [item(constant("tier", "x"))]}})),
        "`generic_key`",
        "- actions",
    ),
    "Istio's domain": (USERS, istio_filter("apo"), "did you mean `api`", "domain: apo"),
    "Istio's item": (USERS, [istio_filter(), istio(item(PLAN))], "the key `plan`", "- actions"),
    "Istio's item alone": (USERS, istio(item(PLAN)), "the key `plan`", "- actions"),
    "Istio's other workload": (
        [USERS, rules(rule("plan"), domain="b")],
        [istio_filter(app="a"), istio_filter("b", app="b"), istio(item(PLAN), app="a")],
        "domain `api`",
        "- actions",
    ),
}

INCLUDING = configured(vh_rate_limits="INCLUDE", rate_limits=[BY_USER])
LATE = item(USER, **AT_END)
WARNINGS = {
    "limited route that is never taken": (
        USERS,
        bootstrap(table(route(), route("/search", rate_limits=[BY_USER]))),
        "comes first",
        "- match",
    ),
    "per-route list that is never taken": (
        USERS,
        bootstrap(table(route(), route("/search", own=configured(rate_limits=[BY_USER])))),
        "comes first",
        "- match",
    ),
    "cluster without HTTP/2": (USERS, with_cluster(), "lacks HTTP/2", "typed_config"),
    "cluster with HTTP/1 alone": (
        USERS,
        with_cluster(**protocol(explicit_http_config={"http_protocol_options": {}})),
        "lacks HTTP/2",
        "typed_config",
    ),
    "unsent rule": (rules(rule("user"), rule("plan")), on_host(BY_USER), "nothing sends", "key: plan"),
    "unsent constant": (
        rules(rule("t", value="a"), rule("t", value="b")),
        on_host(item(constant("t", "a"))),
        "`t=b`",
        "key: t",
    ),
    "no lease": (LEASED, on_host(BY_USER), "a lease", "key: user"),
    "hidden list": (
        USERS,
        bootstrap(table(route(rate_limits=[BY_USER]), rate_limits=[item(ADDRESS)])),
        "no route uses",
        "rate_limits",
    ),
    "list of a redirect": (
        USERS,
        bootstrap(
            table(
                route(rate_limits=[BY_USER]),
                {"match": {"prefix": "/a"}, "redirect": {}, **configured(rate_limits=[BY_USER])},
            )
        ),
        "no route uses",
        "rate_limits",
    ),
    "filter's list": (
        USERS,
        bootstrap(table(route(own=configured(rate_limits=[BY_USER]))), limiter(rate_limits=[BY_USER])),
        "no route uses",
        "rate_limits",
    ),
    "vh_rate_limits": (
        USERS,
        bootstrap(table(route("/a", INCLUDING), route(), rate_limits=[BY_USER])),
        "used alone",
        "vh_rate_limits",
    ),
    "IGNORE under the filter's list": (
        USERS,
        bootstrap(table(route(own=configured(vh_rate_limits="IGNORE"))), limiter(rate_limits=[BY_USER])),
        "used alone",
        "vh_rate_limits",
    ),
    "include, false": (
        USERS,
        bootstrap(table(route(include_vh_rate_limits=False), rate_limits=[BY_USER])),
        "same as unset",
        "include_vh",
    ),
    "override_option": (
        USERS,
        bootstrap(table(route(own=configured(override_option="IGNORE_POLICY")), rate_limits=[BY_USER])),
        "no effect",
        "override_option",
    ),
    "query, any path": (rules(rule("path")), on_host(item(PATH)), "query string", "request_headers"),
    "query, one path": (
        rules(rule("path", rule("user"), value="/a")),
        on_host(item(PATH, USER)),
        "normalize_path",
        "request_headers",
    ),
    "query, shared regex": (regex(r"/(a|b)/[^/]+/\d{2}"), on_host(item(PATH)), "query string", "request_headers"),
    "constant lease": (
        LEASED,
        on_route(
            item(USER, constant("request", "%UNIQUE_ID%")), item(USER, constant("request", "%UNIQUE_ID%"), **RELEASE)
        ),
        "same name",
        "generic_key",
    ),
    "removed header": (
        USERS,
        on_route(LATE, own={"request_headers_to_remove": ["X-User"]}),
        "removes",
        "request_headers",
    ),
    "removed from the response": (
        USERS,
        bootstrap(
            table(response_headers_to_remove=["x-tokens"]),
            copying(response_rules=[COPIED]),
            limiter(rate_limits=[item(USER, **FROM_METADATA, **AT_END)]),
        ),
        "removes first",
        "hits_addend",
    ),
    "rewritten host": (
        USERS,
        on_route(item(header("host", "user"), **AT_END), host_rewrite_literal="b"),
        "`:authority`",
        "request_headers",
    ),
    "rewritten path": (
        USERS,
        on_route(item(parts.cel("user", "request.url_path"), **AT_END), prefix_rewrite="/b"),
        "`:path`",
        "extension",
    ),
    "deprecated action": (
        USERS,
        on_host(item({"dynamic_metadata": parts.metadata("user", "a", "b")["metadata"]})),
        "deprecated",
        "dynamic_metadata",
    ),
}

NOTES = {
    "hiding route": (
        USERS,
        bootstrap(table(route("/a", rate_limits=[item(header("x", "user"))]), route(), rate_limits=[BY_USER])),
        "hides",
        "- match",
    ),
    "route with none": (
        USERS,
        bootstrap(table(route("/a", rate_limits=[BY_USER]), route())),
        "has no limit",
        "- match",
    ),
    "route that is never taken": (
        USERS,
        bootstrap(table(route(), route("/login"), rate_limits=[BY_USER])),
        "comes first",
        "- match",
    ),
    "upgrade with no limiter": (USERS, upgrading(), "upgrades to `websocket`", "upgrade_type"),
    "no such cluster": (USERS, on_host(BY_USER), "the cluster `limiter`", "typed_config"),
    "only peeked at": (USERS, on_route(item(USER, **PEEK)), "only peeked at", "key: user"),
    "Istio's other workload": (
        USERS,
        [istio_filter(app="a"), istio(BY_USER, app="b")],
        "another EnvoyFilter",
        "rate_limits",
    ),
    "missing header": (USERS, on_host(BY_USER), "no header `x-user` escapes", "request_headers"),
    "parent": (
        rules(rule("plan", rule("user"), rate_limit=HOURLY)),
        bootstrap(table(route("/a", rate_limits=[item(PLAN, USER)]), route(rate_limits=[item(PLAN)]))),
        "parent",
        "- actions",
    ),
    "Lua": (USERS, bootstrap(table(rate_limits=[BY_USER]), LUA, limiter()), "`lua` runs first", "request_headers"),
    "CEL": (
        rules(rule("k", value="x")),
        on_host(item(parts.cel("k", "xds.route_name"))),
        "may be anything",
        "extension",
    ),
    "metadata": (
        rules(rule("k", value="x")),
        on_host(item(parts.metadata("k", "a", "b"))),
        "may be anything",
        "metadata",
    ),
    "literal format": (rules(rule("k")), on_host(item(constant("k", "%REQ(a)%"))), "very characters", "generic_key"),
    "one of two domains": (
        [USERS, rules(rule("plan"), domain="b")],
        bootstrap(table(rate_limits=[BY_USER, item(PLAN)]), limiter(), limiter("b", "b")),
        "on some routes",
        "- actions",
    ),
    "local limiter": (
        USERS,
        bootstrap(table(rate_limits=[BY_USER, item(PLAN)]), LOCAL, limiter()),
        "local limiter",
        "- actions",
    ),
    "unseen routes": (USERS, unseen_routes(), "needs a dump", "rds"),
    "unseen listeners": (USERS, {"dynamic_resources": {"lds_config": {"ads": {}}}}, "needs a dump", "lds_config"),
    "Istio": (rules(rule("user"), rule("plan")), [istio_filter(), istio(BY_USER)], "needs a dump", "apiVersion"),
}

OVERRIDE = {"rate_limit": {"requests_per_unit": 1, "unit": "DAY"}}
MANY = range(60)
CLEAN = {
    "HTTP/2 by the older field": (USERS, with_cluster(http2_protocol_options={})),
    "HTTP/2 by negotiation": (USERS, with_cluster(**protocol(auto_config={}))),
    "override": (USERS, on_host(BY_USER, item(PLAN, limit=OVERRIDE))),
    "exemption": (rules(rule("user"), {"key": "plan"}), on_host(BY_USER, item(PLAN))),
    "both shapes of a skip": (
        rules(rule("plan", rule("user")), rule("user")),
        on_host(item(header("x", "plan", skip_if_absent=True), USER)),
    ),
    "many skips": (
        rules({"key": "k*", "value": "", "rate_limit": HOURLY}),
        on_host(item(*(header(f"h{n}", f"k{n}", skip_if_absent=True) for n in MANY), limit=OVERRIDE)),
    ),
    "wildcard key": (rules(rule("us*")), on_host(BY_USER)),
    "secret constant": (
        rules(rule("k", value="Abc"), keys={"k": {"secret": True, "lowercase": True}}),
        on_host(item(constant("k", "aBC"))),
    ),
    "path template": (rules(rule("path", value="/a/{id}", match="path")), on_host(item(PATH))),
    "normalized path": (rules(rule("path"), keys={"path": {"normalize_path": True}}), on_host(item(PATH))),
    "paths that are all refused": (
        rules(rule("path", value="/a*", rate_limit=HOURLY | {"requests_per_unit": 0})),
        on_host(item(PATH)),
    ),
    "script that sets the path": (
        rules(rule("path")),
        bootstrap(table(), typed("lua", "lua", inline_code="h:replace(':path', p)"), limiter(rate_limits=[item(PATH)])),
    ),
    "Istio's merge into the filter": (
        USERS,
        [
            istio_filter("old"),
            istio(BY_USER),
            envoy_filter({"applyTo": "HTTP_FILTER", "patch": {"operation": "MERGE", "value": limiter()}}),
        ],
    ),
    "shared regex that takes a query": (regex("/a/[^/]+"), on_host(item(PATH))),
    "shared regex for a query": (regex(r"/a\?b=\d"), on_host(item(PATH))),
    "claim of an earlier filter": (USERS, bootstrap(table(rate_limits=[BY_CLAIM]), JWT, limiter(), AUTHZ)),
    "upgrade with a limiter of its own": (USERS, upgrading(limiter(stage=1))),
    "release of a shared counter": (
        rules(rule("user", value="*", share_threshold=True, lease_key="request", rate_limit={"in_flight": 2})),
        on_route(item(constant("user", "a"), LEASE), item(constant("user", "b"), LEASE, **RELEASE)),
    ),
    "shared wildcard": (rules(rule("path", value="/a/*", share_threshold=True)), on_host(item(PATH))),
    "the mask's own network": (rules(rule("masked_remote_address", value="10.1.2.0/24")), on_host(item(MASKED))),
    "charged always": (
        metered(algorithm="gcra", charge="always"),
        on_route(item(USER, **PEEK), item(USER, **TOKENS, **AT_END)),
    ),
    "a block refuses the peek": (
        metered(algorithm="gcra", block_for="2h"),
        on_route(item(USER, **PEEK), item(USER, **TOKENS, **AT_END)),
    ),
    "release": (LEASED, on_route(item(USER, LEASE), item(USER, LEASE, **RELEASE))),
    "edit of another header": (USERS, on_route(LATE, own={"request_headers_to_remove": ["x-other"]})),
    "edit after the call": (USERS, on_route(BY_USER, own={"request_headers_to_remove": ["x-user"]})),
    "stages": (USERS, bootstrap(table(rate_limits=[item(USER, stage=2)]), limiter(), limiter(name="b", stage=2))),
    "local limiter's stage": (USERS, bootstrap(table(rate_limits=[BY_USER, item(PLAN, stage=3)]), LOCAL, limiter())),
    "domain that routes replace": (
        USERS,
        bootstrap(table(**configured(domain="api", rate_limits=[BY_USER])), limiter("unused")),
    ),
    "filter that a route turns on": (
        USERS,
        bootstrap(table(route(own=configured(rate_limits=[BY_USER]))), limiter() | {"disabled": True}),
    ),
    "another domain's rules": ([USERS, rules(rule("plan"), domain="b")], on_host(BY_USER)),
    "other fields": (
        USERS,
        bootstrap(table(route(timeout=[{}], own={"x": 1.5}), rate_limits=[BY_USER], cors=7), admin="?"),
    ),
    "Istio's route with its own domain": (
        USERS,
        envoy_filter(patch("HTTP_ROUTE", configured(domain="api", rate_limits=[BY_USER]))),
    ),
    "Istio's TypedStruct": (
        USERS,
        [
            istio(BY_USER),
            envoy_filter(
                patch(
                    "HTTP_FILTER",
                    typed(
                        FILTER,
                        "udpa.type.v1.TypedStruct",
                        type_url=limiter()["typed_config"]["@type"],
                        value={"domain": "api"},
                    ),
                )
            ),
        ],
    ),
}


def report_on(box, rule_documents, config, *options):
    return checked(saved(box, "rules.yaml", rule_documents), saved(box, "envoy.yaml", config), *options)


def assert_found(findings, words, line):
    places = [(Path(each["file"]), each["line"]) for each in findings if words in each["message"]]
    assert any(line in file.read_text().splitlines()[number - 1] for file, number in places), findings


@pytest.mark.parametrize("case", ERRORS)
def test_an_error_has_its_place_and_its_cause(box, case):
    *files, words, line = ERRORS[case]
    report = report_on(box, *files)

    assert_found(report["errors"], words, line)
    assert len(report["errors"]) == 1
    assert not report["ok"]


def test_a_filter_with_a_mistake_is_not_also_called_unread(box):
    *files, _, _ = ERRORS["filter with no domain"]

    assert "may be a rate-limit filter" not in str(report_on(box, *files)["notes"])


@pytest.mark.parametrize("case", WARNINGS)
def test_a_warning_fails_only_a_strict_check(box, case):
    *files, words, line = WARNINGS[case]
    report = report_on(box, *files)

    assert_found(report["warnings"], words, line)
    assert (len(report["warnings"]), report["errors"], report["ok"]) == (1, [], True)
    assert not report_on(box, *files, "--strict")["ok"]


@pytest.mark.parametrize("case", NOTES)
def test_a_note_fails_nothing(box, case):
    *files, words, line = NOTES[case]
    report = report_on(box, *files, "--strict")

    assert_found(report["notes"], words, line)
    assert report["errors"] + report["warnings"] == []


@pytest.mark.parametrize("case", CLEAN)
def test_what_works_draws_no_alarm(box, case):
    report = report_on(box, *CLEAN[case])

    assert report["errors"] + report["warnings"] == []


@pytest.mark.parametrize(
    ("config", "since"),
    [
        (bootstrap(table(rate_limits=[BY_USER]), limiter(enable_retry_after_header=True)), 40),
        (on_route(item(USER, **TOKENS, **AT_END)), 40),
        (on_route(item(USER, limit={"dynamic_metadata": {"metadata_key": parts.metadata_key("a", "b")}})), 39),
        (on_route(item(USER, **RELEASE)), 38),
    ],
)
def test_a_field_draws_a_warning_only_on_an_envoy_that_lacks_it(box, config, since):
    def warnings(config, *options):
        return [each["message"] for each in report_on(box, USERS, config, *options)["warnings"]]

    version = {"major_number": 1, "minor_number": since - 1}
    dump = {"configs": [{"bootstrap": config | {"node": {"user_agent_build_version": {"version": version}}}}]}

    [warning] = warnings(config, f"--envoy-version=1.{since - 1}.3")
    assert f"needs Envoy 1.{since}" in warning
    assert warnings(dump) == [warning]
    assert warnings(config) == warnings(dump, f"--envoy-version=1.{since}") == []


def test_a_misspelt_list_is_judged_too(box):
    misspelt = {"typed_per_filter_config": {FILTER: parts.per_route(rate_limit=item(USER, ADDRESS))}}

    report = report_on(
        box, rules(rule("user"), rule("remote_address")), [istio_filter(), envoy_filter(patch("HTTP_ROUTE", misspelt))]
    )

    unknown, unmatched = (each["message"] for each in report["errors"])
    assert "no field `rate_limit`" in unknown
    assert "an item of its own" in unmatched


def test_each_route_is_listed_with_what_it_sends_and_no_secret(box):
    secret = rules(rule("user"), rule("key"), keys={"key": {"secret": True}})
    config = bootstrap(table(route("/a", rate_limits=[BY_USER, item(constant("key", "hunter2"))]), route()))

    result = headgate("check", saved(box, "rules.yaml", secret), "--envoy", saved(box, "envoy.yaml", config))

    first, second = result.stdout.split("\n\n")[1:]
    assert "route prefix /a" in first
    assert "  user=<x-user> in domain api\n    reaches user (" in first
    assert "sends nothing" in second
    assert "hunter2" not in result.stdout + result.stderr


@pytest.mark.parametrize("version", ["1.39", "1.40"])
@pytest.mark.parametrize(
    ("rule_path", "envoy"),
    [
        (GENERATED / "rules.yaml", GENERATED / "config-dump.json"),
        (EXAMPLES / "envoy/rules", EXAMPLES / "envoy/envoy.yaml"),
        (EXAMPLES / "api-catalog/catalog.json", EXAMPLES / "api-catalog/envoy.yaml"),
    ],
    ids=["Envoy Gateway", "compose", "catalog"],
)
def test_a_shipped_pair_passes_a_strict_check(rule_path, envoy, version):
    report = checked(rule_path, envoy, "--strict", "--envoy-version", version)

    assert report["errors"] + report["warnings"] == []
    assert all(each["rules"] for route in report["routes"] for each in route["sends"])
