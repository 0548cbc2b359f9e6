"""The IETF's RateLimit fields and problem document, as a client behind a real Envoy gets them."""

import calendar
import datetime

import grpc
import http_sfv
import pytest

from harness import envoy_parts as parts
from harness.admin import WITH_TOKEN, Admin
from harness.envoy import ENVOY, OLDER_ENVOY
from harness.gateway import Gateway
from harness.limits import limit, limited
from harness.rules import DOMAIN, descriptor, request, rule, rule_file
from harness.server import Server
from harness.waiting import eventually

HEADERS = {"LIMIT_RESPONSE_HEADERS_ENABLED": "true", "LIMIT_RESPONSE_HEADERS_FORMAT": "draft-11"}
PROBLEM = {"REFUSAL_BODY": "problem"}
ALICE = {"x-user": "alice", "x-team": "acme"}
RULES = rule_file(
    limited(
        limit("gcra", 2, "hour", name="burst"),
        limit("fixed_window", 100, "day", charge="admitted"),
        trial_limits=[limit("gcra", 1, name="tried")],
    ),
    rule("team", 50, "day"),
    rule("watched", 0, shadow_mode=True),
)
on_each_envoy = pytest.mark.parametrize("envoy", [OLDER_ENVOY, ENVOY], ids=["1.39", "1.40"])


def behind_envoy(box, env, envoy=ENVOY, **filter_fields):
    gateway = Gateway(box, Server(box, env, RULES).start())
    items = [parts.item(parts.header(f"x-{key}", key)) for key in ("user", "team")]
    items.append(parts.item(parts.constant("watched", "all")))
    routes = [{"match": {"prefix": "/"}, "route": {"cluster": "backend"}}]
    host = {"name": "all", "domains": ["*"], "routes": routes, "rate_limits": items}
    gateway.connection_manager["route_config"]["virtual_hosts"] = [host]
    gateway.filter.update(domain=DOMAIN, **filter_fields)
    return gateway.start(envoy)


def members(text):
    """Each member's parameters by its name, as a parser of structured fields reads them."""
    parsed = http_sfv.List()
    parsed.parse(text.encode("ascii"))
    assert all(type(member.value) is str for member in parsed)
    found = {member.value: dict(member.params) for member in parsed}
    assert len(found) == len(parsed), "the names are not unique"
    return found


def fields(server, *descriptors):
    reply = server.client.ask(request(*descriptors))
    headers = {each["key"]: each["value"] for each in reply.get("responseHeadersToAdd", [])}
    return [members(headers[name]) if name in headers else None for name in ("RateLimit-Policy", "RateLimit")]


@on_each_envoy
@pytest.mark.parametrize(("draft", "left", "wait"), [("draft-11", "r", "t"), ("draft-12", "a", "w")])
def test_a_client_is_told_of_every_enforced_limit(box, envoy, draft, left, wait):
    gateway = behind_envoy(box, HEADERS | {"LIMIT_RESPONSE_HEADERS_FORMAT": draft}, envoy)

    first, _, refused = (gateway.get(headers=ALICE) for _ in range(3))

    assert first.headers["ratelimit-policy"] == '"burst";q=2;w=3600, "day";q=100;w=86400, "day-2";q=50;w=86400'
    assert first.headers["ratelimit"].startswith(f'"burst";{left}=1;{wait}=1800, "day";{left}=99;{wait}=')
    assert "ratelimit-limit" not in first.headers
    assert (refused.status, refused.text) == (429, "")
    counts = members(refused.headers["ratelimit"])
    assert {name: each[left] for name, each in counts.items()} == {"burst": 0, "day": 98, "day-2": 47}
    assert 1700 < counts["burst"][wait] <= 1800


@on_each_envoy
@pytest.mark.parametrize("env", [PROBLEM, PROBLEM | HEADERS], ids=["alone", "with headers"])
def test_a_429_names_the_limits_that_it_has_violated(box, envoy, env):
    gateway = behind_envoy(box, env, envoy)

    served, _, refused = (gateway.get(headers=ALICE) for _ in range(3))

    assert (served.text, served.headers["content-type"]) == ("backend\n", None)
    assert (refused.status, refused.headers.get_all("content-type")) == (429, ["application/problem+json"])
    assert refused.json() == {
        "type": "https://iana.org/assignments/http-problem-types#quota-exceeded",
        "title": "A rate limit is exceeded",
        "status": 429,
        "violated-policies": ["burst"],
    }


def test_a_filter_that_is_not_enforced_serves_a_response_with_the_problems_content_type(box):
    """The manual warns of this, as the server cannot tell that Envoy will serve the request."""
    gateway = behind_envoy(box, PROBLEM, filter_enforced={"runtime_key": "off", "default_value": {"numerator": 0}})

    *_, served = (gateway.get(headers=ALICE) for _ in range(3))

    assert (served.text, served.headers["content-type"]) == ("backend\n", "application/problem+json")


def test_a_grpc_client_behind_envoy_still_gets_a_grpc_status(box):
    gateway = behind_envoy(box, PROBLEM)
    [gateway.get(headers=ALICE) for _ in range(2)]

    with grpc.insecure_channel(f"127.0.0.1:{gateway.port}", [("grpc.enable_http_proxy", 0)]) as channel:
        call = channel.unary_unary("/shop.Orders/List").future(b"", metadata=tuple(ALICE.items()))
        assert call.code() == grpc.StatusCode.UNAVAILABLE
        assert "violated-policies" in call.details()


def test_json_keeps_its_own_body(box):
    server = Server(box, HEADERS | PROBLEM, rule_file(rule(limit=0))).start()

    response = server.post(request())

    assert (response.status, response.headers["content-type"]) == (429, "application/json")
    assert [each["key"] for each in response.json()["responseHeadersToAdd"]] == ["RateLimit-Policy", "RateLimit"]


def test_names_are_ascii_and_unique_and_one_counter_is_one_member(box):
    rules = rule_file(
        limited(limit("gcra", unit="hour"), limit("gcra", unit="second", unit_multiplier=10), key="a"),
        limited(limit("gcra", name="hour"), limit("sliding_log", name='gratuité "1"\\\n'), key="b"),
        limited(limit("fixed_window", 2**53 - 1, "month", time_zone="UTC"), key="c"),
    )
    server = Server(box, HEADERS, rules).start()
    today = datetime.datetime.now(datetime.UTC)

    policies, counts = fields(server, descriptor(a="x"), descriptor(b="x"), descriptor(a="x"), descriptor(c="x"))

    assert list(policies) == list(counts) == ["hour-2", "10-seconds", "hour", 'gratuit%C3%A9 "1"\\%0A', "month"]
    assert counts["hour-2"]["r"] == 8
    assert policies["month"] == {"q": 10**15 - 1, "w": calendar.monthrange(today.year, today.month)[1] * 86400}


def test_a_limit_in_flight_has_a_unit_and_no_window(box):
    server = Server(box, HEADERS, rule_file(limited({"in_flight": 2}, lease_key="id"))).start()

    policies, counts = fields(server, descriptor(user="alice", id="1"))

    assert (policies, counts) == ({"in-flight": {"q": 2, "qu": "concurrent-requests"}}, {"in-flight": {"r": 1}})


def test_a_request_with_very_many_limits_lists_those_with_the_least_left(box):
    server = Server(box, HEADERS, rule_file(rule(), rule("team", 0, "hour"))).start()

    policies, counts = fields(server, *(descriptor(user=str(number)) for number in range(500)), descriptor(team="a"))

    assert (len(policies), counts["hour"]["r"]) == (128, 0)


def test_an_exception_sets_the_size_and_an_exempt_client_is_told_of_none(box):
    server = Server(box, HEADERS | WITH_TOKEN).start()
    for user, grant in [("alice", {"limit": 7}), ("bob", {"unlimited": True})]:
        Admin(server).call("exceptions", {"domain": DOMAIN, "descriptors": [f"user={user}"], **grant})

    assert fields(server)[0] == {"day": {"q": 7, "w": 86400}}
    assert fields(server, descriptor(user="bob")) == [None, None]


def test_shadow_mode_tells_of_nothing(box):
    server = Server(box, HEADERS | PROBLEM | {"SHADOW_MODE": "true"}, rule_file(rule(limit=0))).start()

    assert server.client.ask(request()).keys() == {"overallCode", "statuses"}


def test_a_spent_quota_beside_one_with_room_is_not_violated(box):
    quotas = [limited(limit("gcra", size, name=key), key=key, quota_mode=True) for key, size in [("a", 0), ("b", 5)]]
    server = Server(box, PROBLEM, rule_file(*quotas, rule(limit=0))).start()

    reply = server.client.reply(request(descriptor(a="x"), descriptor(b="x"), descriptor(user="x")))

    assert reply.raw_body.endswith(b'"violated-policies":["day"]}')


def test_with_no_count_a_client_is_told_only_of_the_policy(box, redis):
    server = Server(box, redis.env | HEADERS | PROBLEM | {"BACKEND_FAILURE_MODE": "deny"}).start()
    redis.process.kill()

    eventually(lambda: fields(server) == [{"day": {"q": 3, "w": 86400}}, None], "the outage to show")
    assert b"#temporary-reduced-capacity" in server.client.reply(request()).raw_body


def test_a_limit_that_could_not_be_checked_is_not_called_exceeded(box, redis):
    env = redis.env | PROBLEM | {"BACKEND_FAILURE_MODE": "deny", "LOCAL_CACHE_SIZE_IN_BYTES": 100_000}
    client = Server(box, env, rule_file(rule(), rule("team", 50, "hour"))).start().client
    client.exhaust()
    redis.process.kill()

    body = client.reply(request(descriptor(user="alice"), descriptor(team="acme"))).raw_body

    assert body.endswith(b'#quota-exceeded","violated-policies":["day"]}')
