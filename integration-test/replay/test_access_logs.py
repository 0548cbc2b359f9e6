"""`headgate replay --envoy`. A real Envoy writes the logs, and its replay must refuse whom it has refused."""

import collections
import json

import pytest

from harness import envoy_files as files
from harness import envoy_parts as parts
from harness.admin import WITH_TOKEN, Admin, headgate
from harness.envoy import typed
from harness.gateway import Gateway
from harness.logs import refused_clients, replayed
from harness.paths import EXAMPLES, PROJECT
from harness.rules import DOMAIN, rule, rule_file
from harness.server import Server
from harness.waiting import eventually

RULES = rule_file(rule("remote_address", 4), rule("agent", 5), rule("path", 3, value="/orders*", share_threshold=True))
ITEMS = [
    parts.item(each) for each in (parts.ADDRESS, parts.header("user-agent", "agent"), parts.header(":path", "path"))
]
GATEWAY_DUMP = PROJECT / "integration-test/envoy-gateway/config-dump.json"
ISTIO_FIELDS = {
    "start_time": "%START_TIME%",
    "method": "%REQ(:METHOD)%",
    "path": "%REQ(X-ENVOY-ORIGINAL-PATH?:PATH)%",
    "protocol": "%PROTOCOL%",
    "response_code": "%RESPONSE_CODE%",
    "response_flags": "%RESPONSE_FLAGS%",
    "response_code_details": "%RESPONSE_CODE_DETAILS%",
    "connection_termination_details": "%CONNECTION_TERMINATION_DETAILS%",
    "upstream_transport_failure_reason": '"%UPSTREAM_TRANSPORT_FAILURE_REASON%"',
    "bytes_received": "%BYTES_RECEIVED%",
    "bytes_sent": "%BYTES_SENT%",
    "duration": "%DURATION%",
    "upstream_service_time": "%RESP(X-ENVOY-UPSTREAM-SERVICE-TIME)%",
    "x_forwarded_for": '"%REQ(X-FORWARDED-FOR)%"',
    "user_agent": '"%REQ(USER-AGENT)%"',
    "request_id": '"%REQ(X-REQUEST-ID)%"',
    "authority": '"%REQ(:AUTHORITY)%"',
    "upstream_host": '"%UPSTREAM_HOST%"',
    "upstream_cluster": "%UPSTREAM_CLUSTER%",
    "upstream_local_address": "%UPSTREAM_LOCAL_ADDRESS%",
    "downstream_local_address": "%DOWNSTREAM_LOCAL_ADDRESS%",
    "downstream_remote_address": "%DOWNSTREAM_REMOTE_ADDRESS%",
    "requested_server_name": "%REQUESTED_SERVER_NAME%",
    "route_name": "%ROUTE_NAME%",
}


def first_value(node, name):
    if isinstance(node, dict) and name in node:
        return node[name]
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else []
    return next(filter(None, (first_value(child, name) for child in children)), None)


FORMATS = {
    "default text": {},
    "Istio's text": {
        "text_format_source": {"inline_string": ('[{}] "{} {} {}"' + " {}" * 20 + "\n").format(*ISTIO_FIELDS.values())}
    },
    "Istio's JSON": {"json_format": {name: value.strip('"') for name, value in ISTIO_FIELDS.items()}},
    "Envoy Gateway's JSON": {"json_format": first_value(json.loads(GATEWAY_DUMP.read_text()), "json_format")},
}
FORWARDED = "envoy.extensions.http.original_ip_detection.xff.v3.XffConfig"
ARRIVALS = {
    "at the edge": {"use_remote_address": True},
    "behind a proxy": {"use_remote_address": True, "xff_num_trusted_hops": 1},
    "in a mesh": {},
    "behind trusted ranges": {
        "original_ip_detection_extensions": [
            typed("xff", FORWARDED, xff_trusted_cidrs={"cidrs": [{"address_prefix": "127.0.0.2", "prefix_len": 32}]})
        ]
    },
}


def access_line(seconds=0, **fields):
    stated = {"start_time": f"2027-01-01T00:00:{seconds:02}Z", "method": "GET", "authority": "a", "path": "/"}
    return json.dumps(stated | fields) + "\n"


def with_items(box, *items, routes=()):
    table = files.table(*routes, rate_limits=list(items))
    return files.saved(box, "envoy.yaml", files.bootstrap(table, parts.limiter(DOMAIN)))


@pytest.mark.parametrize("arrival", ARRIVALS)
@pytest.mark.parametrize("form", FORMATS)
def test_a_replay_refuses_whom_envoy_has_refused(box, form, arrival):
    server = Server(box, WITH_TOKEN, RULES).start()
    gateway = Gateway(box, server)
    logger = typed("stdout", "envoy.extensions.access_loggers.stream.v3.StdoutAccessLog")
    logger["typed_config"] |= {"log_format": FORMATS[form]} if FORMATS[form] else {}
    table = files.table(files.route(cluster="backend", prefix_rewrite="/v2/"), rate_limits=ITEMS)
    manager = parts.manager([parts.limiter(DOMAIN)], table, access_log=[logger], **ARRIVALS[arrival])
    gateway.config["static_resources"]["listeners"][0]["filter_chains"] = [{"filters": [manager]}]
    gateway.cluster["name"] = "limiter"
    gateway.start()

    statuses = collections.Counter()
    for number in range(18):
        headers = {"x-forwarded-for": f"10.9.9.{number}, 198.51.100.{number % 3}"}
        headers |= {"user-agent": 'say "a" "b"'} if number % 2 else {}
        path = f"/orders?page={number}" if number % 4 == 0 else "/"
        statuses[gateway.get(path, headers, source=f"127.0.0.{2 + number % 2}").status] += 1
    log = gateway.envoy.process.stdout
    eventually(lambda: log().count("\n") == 18, "the access log")

    report = replayed(box, log(), RULES, "--envoy", box.file("envoy.json", json.dumps(gateway.config)))

    assert (report["requests"], report["refused"], report["skipped_lines"]) == (18, statuses[429], 0)
    live = {each["descriptor"]: each["refusals"] for each in Admin(server).most_refused()}
    assert refused_clients(report) == {name: count for name, count in live.items() if "path" not in name} | {
        "path=/orders*": 2
    }


def test_a_header_that_the_log_lacks_is_counted_and_shown(box):
    paid = {"match": {"prefix": "/paid", "headers": [{"name": "x-plan"}]}, "route": {"cluster": "app"}}
    items = [parts.item(parts.header(f"x-{key}", key)) for key in ("user", "team")]
    envoy = with_items(box, *items, parts.item(parts.ADDRESS), routes=[paid, files.route()])
    log = access_line(**{"X-User": "a"}) * 4 + access_line(path="/paid") + access_line(**{"x-user": "-"})

    report = replayed(box, log, rule_file(rule(), rule("team"), rule("remote_address")), "--envoy", envoy)

    assert refused_clients(report) == {"user=a": 1}
    assert report["missing_headers"] == {"x-team": 6, "x-plan": 1}
    assert any("for 6 requests" in each and "lacks the client's address" in each for each in report["warnings"])


def test_leases_last_as_long_as_their_requests_and_costs_come_from_the_log(box):
    recipe = EXAMPLES / "recipes/llm-leases"

    def chat(seconds, user, tokens):
        fields = {"x-user": user, "x-tokens": tokens, "response_code": 200, "duration": 2500}
        return access_line(seconds, path="/chat", **fields)

    log = "".join([chat(at, "quick", 1) for at in range(4)] + [chat(at, "large", 9000) for at in (0, 5, 10)])

    report = replayed(box, log, (recipe / "rules.yaml").read_text(), "--envoy", recipe / "envoy.yaml")

    assert (refused_clients(report), report["warnings"]) == ({"user=quick": 1, "user=large": 1}, [])
    assert [each["peaks"]["max"] for each in report["rules"][0]["limits"]] == [3, 23_000]


def test_failed_logins_are_counted_by_their_logged_status(box):
    recipe = EXAMPLES / "recipes/logins"
    tries = [("198.51.100.7:1", 401), ("[2001:db8::1]:1", 200)]
    log = "".join(
        access_line(at, path="/login", downstream_remote_address=address, response_code=status, duration=3)
        for at in range(7)
        for address, status in tries
    )

    report = replayed(box, log, (recipe / "rules.yaml").read_text(), "--envoy", recipe / "envoy.yaml")

    assert refused_clients(report) == {"login=failures,remote_address=198.51.100.7": 2}

    trial = "{unit: hour, requests_per_unit: 4}"
    overlay = f"- {{rule: login=failures*, rate_limit: {{requests_per_unit: 99}}, trial_limits: [{trial}]}}"
    options = ["--envoy", recipe / "envoy.yaml", "--overlay", box.file("overlay.yaml", overlay)]
    tried = replayed(box, log, (recipe / "rules.yaml").read_text(), *options)
    assert (tried["refused"], tried["rules"][0]["trial"]["refusals"]) == (0, 2)


def test_the_logs_cluster_says_which_way_a_request_took(box):
    clusters = {"clusters": [{"name": name, "weight": 1} for name in ("blue", "green")]}
    split = {"match": {"prefix": "/"}, "route": {"weighted_clusters": clusters}}
    envoy = with_items(box, parts.item({"destination_cluster": {}}), routes=[split])
    log = access_line(upstream_cluster="green") * 4 + access_line()

    report = replayed(box, log, rule_file(rule("destination_cluster")), "--envoy", envoy)

    assert refused_clients(report) == {"destination_cluster=green": 1}
    assert [each.startswith("for 1 request, the request may take several ways") for each in report["warnings"]] == [1]


def test_a_log_of_the_other_kind_gets_a_hint(box):
    rules, envoy = box.file("rules.yaml", rule_file()), with_items(box, parts.item(parts.ADDRESS))
    stated = box.file("a.log", '{"time": 0, "domain": "shop", "descriptors": ["user=a"]}')

    assert "which needs --envoy" in headgate("replay", box.file("b.log", access_line()), "--config", rules).stderr
    assert "leave --envoy out" in headgate("replay", stated, "--config", rules, "--envoy", envoy).stderr
