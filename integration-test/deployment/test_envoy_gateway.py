"""Envoy Gateway's own output, from the change of image to an overlay and an exception."""

import copy
import json
import re

import pytest
import yaml

from harness.admin import WITH_TOKEN, Admin, headgate, location_of
from harness.envoy_gateway import GENERATED, NAMESPACE, EnvoyGateway, documents, snapshot
from harness.paths import EXAMPLES
from harness.waiting import eventually, settled

DOMAIN = "default/eg/http"
ROUTE = "httproute/default/api/rule/0/match/0/api_example_com"
ORDERS = "api.example.com/orders"
OVERLAY = EXAMPLES / "envoy-gateway/overlay.yaml"
API_KEY, BANNED_KEY = "sk-live-4242", "sk-live-6666"


def command(gateway, *arguments):
    result = headgate(*arguments, **location_of(gateway.server), **WITH_TOKEN)
    assert result.returncode == 0, result.stderr
    return result


def warnings_of(gateway):
    return [line for line in gateway.server.log().splitlines() if line.split()[1] in ("warning", "error")]


def problems(gateway):
    return [each["problem"] for each in Admin(gateway.server).call("exceptions").json()["exceptions"]]


def renumbered(tree):
    """As the controller names the keys once a rule has been put before the others."""
    return json.loads(re.sub(r"rule-(\d)-", lambda found: f"rule-{int(found[1]) + 1}-", json.dumps(tree)))


def put_a_rule_first(gateway):
    """The policy `api-limits` gains a first rule, of five an hour for each `x-tenant`."""
    rules = documents()
    for route in rules[1]["descriptors"]:
        if "/api/" in route["key"]:
            first = {"key": "rule-0-match-0", "rate_limit": {"unit": "hour", "requests_per_unit": 5}}
            route["descriptors"] = [first, *renumbered(route["descriptors"])]
    assert gateway.xds.accepted(gateway.xds.publish(*rules))

    for host in gateway.routes["virtual_hosts"]:
        for route in (each for each in host["routes"] if "/api/" in each["name"]):
            config = route["typed_per_filter_config"]["envoy.filters.http.ratelimit"]
            first = copy.deepcopy(config["rate_limits"][0])
            first["actions"][1]["request_headers"]["header_name"] = "x-tenant"
            config["rate_limits"] = [first, *renumbered(config["rate_limits"])]
    gateway.start_envoy()


def test_each_policy_is_enforced_as_it_is_written_and_nothing_warns(box):
    gateway = EnvoyGateway(box).start_envoy()
    admitted = gateway.admitted

    def from_address(address):
        return {"x-forwarded-for": address}

    assert [admitted(url, {"x-api-key": "k"}) for url in (ORDERS, "api.example.org/carts")] == [3, 3]
    assert [admitted(ORDERS, {"x-plan": plan, "x-user-id": "u"}) for plan in ("free", "paid")] == [2, 12]
    # The refused fourth request counts against the route's ten too.
    assert [admitted("shop.example.com/checkout", {"x-user-id": user}, 4) for user in ("one", "two")] == [3, 4]
    assert admitted("shop.example.com/checkout") == 2
    addresses = ["203.0.113.1", "203.0.113.2", "2001:db8::1", "198.51.100.1", "198.51.100.2"]
    assert [admitted("shop.example.com/login", from_address(each), 3) for each in addresses] == [3, 3, 3, 3, 1]
    assert admitted("shop.example.com/login", from_address(addresses[0])) == 0
    assert [admitted(f"shop.example.com/{path}", {"x-org": "o"}, 3) for path in ("search", "browse")] == [3, 1]
    assert [admitted(f"{host}.example.net/", {"x-user-id": "u"}) for host in ("a", "b")] == [2, 0]

    assert [admitted("other/misc/write", post=post) for post in (True, False)] == [2, 12]
    assert admitted("other/misc?key=k") == 2
    headers = ["x-shadow", "x-banned", "x-heavy"]
    assert [admitted("other/misc", {header: "yes"}) for header in headers] == [12, 0, 2]
    outside = [{"x-outside": "yes"} | from_address(each) for each in ("192.0.2.1", "10.0.0.1")]
    assert [admitted("other/misc", each) for each in outside] == [2, 12]

    assert admitted("llm.example.com/", {"x-tenant": "t", "x-limit": "5"}) == 5
    for spent in (60, 120):
        assert admitted("llm.example.com/", {"x-user-id": "u", "x-tokens": "60"}, 1) == 1
        eventually(lambda spent=spent: spent in gateway.redis.counters().values(), "the tokens to be charged")
    assert admitted("llm.example.com/", {"x-user-id": "u"}) == 0
    assert warnings_of(gateway) == []


def test_a_secret_and_a_ban_when_a_rule_is_put_first(box):
    gateway = EnvoyGateway(box, WITH_TOKEN | {"RULES_OVERLAY": OVERLAY, "REFUSAL_LOG": "true"}).start_envoy()

    def change(verb, key, *flags):
        command(gateway, "exception", verb, "--domain", DOMAIN, f"{ROUTE}={ROUTE},{key}={BANNED_KEY}", *flags)

    assert warnings_of(gateway) == []
    change("set", "rule-0-match-0", "--limit", 0)
    assert [gateway.admitted(ORDERS, {"x-api-key": key}) for key in (API_KEY, BANNED_KEY)] == [3, 0]
    assert gateway.admitted(ORDERS, {"x-plan": "free", "x-user-id": "u"}) == 2
    assert problems(gateway) == [None]

    put_a_rule_first(gateway)

    # The ban has moved to the new rule's header, and says so.
    assert [gateway.admitted(ORDERS, {name: BANNED_KEY}) for name in ("x-api-key", "x-tenant")] == [3, 0]
    assert "another header or path" in problems(gateway)[0]
    assert settled(lambda: gateway.metrics.value("headgate_exception_problems"), 1) == 1
    gateway.server.wait_for_log("warning", "`headgate exception list` says why")

    change("remove", "rule-0-match-0")
    change("set", "rule-1-match-0", "--limit", 0)
    assert [gateway.admitted(ORDERS, {name: BANNED_KEY}) for name in ("x-api-key", "x-tenant")] == [0, 5]
    assert settled(lambda: gateway.metrics.value("headgate_exception_problems"), 0) == 0

    keys = gateway.redis.client.keys()
    stats = gateway.server.debug_page("/stats")
    assert "sk-live" not in str(
        [keys, gateway.redis.client.hgetall("headgate_exceptions"), gateway.server.log(), stats]
    )
    assert f"{ROUTE}_{ROUTE}.rule-1-match-0_rule-1-match-0.rule-1-match-1.over_limit" in stats


def test_a_new_algorithm_on_a_token_limit_warns_at_load_and_when_it_drops_a_charge(box):
    overlay = box.file("overlay.yaml", '- {rule: "*/llm/*", rate_limit: {algorithm: gcra}}')
    gateway = EnvoyGateway(box, {"RULES_OVERLAY": overlay}).start_envoy()
    gateway.server.wait_for_log("overlay.yaml:1:3", "state `charge: always`")

    gateway.admitted("llm.example.com/", {"x-user-id": "u", "x-tokens": "60"})

    assert len(gateway.server.wait_for_log("is peeked at", "has dropped a charge")) == 1


def test_rules_that_come_again_in_any_order_are_not_loaded_again(box):
    gateway = EnvoyGateway(box, WITH_TOKEN).start_envoy()
    gateway.admitted(ORDERS, {"x-api-key": "k"})
    counts = json.loads(gateway.server.debug_page("/api/counts"))
    shuffled = [each | {"descriptors": each["descriptors"][::-1]} for each in documents()[::-1]]

    assert gateway.xds.accepted(gateway.xds.publish_resources(snapshot()))
    assert gateway.xds.accepted(gateway.xds.publish(*shuffled))
    assert not gateway.xds.accepted(gateway.xds.publish({"domain": "broken", "descriptors": [{"value": "v"}]}))
    assert gateway.xds.accepted(gateway.xds.publish_resources(snapshot()))

    assert json.loads(gateway.server.debug_page("/api/counts")) == counts
    assert gateway.metrics.value("headgate_rules_stale") == 0
    shuffled[1]["descriptors"][0]["descriptors"][0]["rate_limit"]["requests_per_unit"] += 1
    assert gateway.xds.accepted(gateway.xds.publish(*shuffled))
    assert json.loads(gateway.server.debug_page("/api/counts"))["counts"] == []


def test_the_rules_in_force_can_be_checked_and_explained_under_the_overlay(box):
    gateway = EnvoyGateway(box, WITH_TOKEN | {"RULES_OVERLAY": OVERLAY})

    written = box.file("rules.yaml", command(gateway, "rules").stdout)

    assert list(yaml.safe_load_all(written.read_text())) == [
        {name: value for name, value in each.items() if name != "name"} for each in documents()
    ]
    for rules in (written, GENERATED / "rules.yaml"):
        assert headgate("check", "--strict", "--overlay", OVERLAY, rules).returncode == 0
    client = f"{ROUTE}={ROUTE},rule-0-match-0={API_KEY}"
    explained = headgate("explain", "--config", written, "--overlay", OVERLAY, "--domain", DOMAIN, client).stdout
    assert "3 per hour, gcra" in explained
    assert API_KEY not in explained


def test_the_time_of_a_call_is_in_seconds_whatever_the_mapping(box):
    gateway = EnvoyGateway(box).start_envoy()
    gateway.admitted(ORDERS, {"x-api-key": "k"})

    own = gateway.metrics.value("headgate_call_duration_seconds_sum")

    assert 1000 * own == pytest.approx(gateway.metrics.value("ratelimit_service_response_time_seconds_sum"))
    assert gateway.metrics.value("headgate_call_duration_seconds_bucket", le="10") == 12
    for file in ("alerts.yml", "dashboard.json"):
        assert "response_time" not in (EXAMPLES / "monitoring" / file).read_text()


@pytest.mark.parametrize(
    ("host", "is_accepted"),
    [(f"envoy-ratelimit.{NAMESPACE}", True), (f"a.b.{NAMESPACE}", False), (NAMESPACE, False), ("a.other", False)],
)
def test_the_client_can_name_the_certificates_host(box, host, is_accepted):
    gateway = EnvoyGateway(box)
    tls = ["--ca-file", gateway.authority.certificate, "--server-name", host]

    result = headgate("client", *tls, "--server", gateway.server.address, "--domain", DOMAIN, "a=b")

    assert (result.returncode == 0, result.stdout.startswith("OK")) == (is_accepted, is_accepted), result.stderr
