"""`unit_multiplier` and Retry-After, as /json and a real Envoy show them."""

import time

import pytest
from envoy.service.ratelimit.v3 import rls_pb2

from harness.gateway import Gateway
from harness.limits import ALGORITHMS, Status, limit, limited
from harness.messages import METHOD, encoded
from harness.rules import descriptor, request, rule_file
from harness.server import Server
from harness.stores import STORES, start_store
from harness.waiting import DAY, HOUR, LONGEST_WAIT

ALICE = {"x-user": "alice"}


def overridden(multiplier, unit="HOUR"):
    override = {"requestsPerUnit": 2, "unit": unit, "unitMultiplier": multiplier}
    return request(descriptor(user="alice") | {"limit": override})


def edge_server(box, *rules):
    return Server(box, rules=rule_file(*rules, domain="edge")).start()


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("body", [request(), overridden(6)], ids=["rule", "override"])
def test_a_multiplied_window_is_enforced_and_reported(box, store, body):
    size = 9 if "limit" in body["descriptors"][0] else 2
    rules = rule_file(limited(limit("fixed_window", size, "hour", unit_multiplier=6)))
    server = Server(box, start_store(box, store).env, rules).start()

    responses = [server.post(body) for _ in range(3)]

    assert [response.status for response in responses] == [200, 200, 429]
    [status] = responses[0].json()["statuses"]
    assert status["currentLimit"] == {"requestsPerUnit": 2, "unit": "HOUR", "unitMultiplier": 6}
    assert Status.of(status).reset == pytest.approx(6 * HOUR - time.time() % (6 * HOUR), abs=LONGEST_WAIT)


@pytest.mark.parametrize("store", STORES)
def test_overrides_with_different_windows_count_apart(box, store):
    server = Server(box, start_store(box, store).env).start()

    assert [server.post(overridden(hours)).status for hours in (2, 2, 2, 3, 3, 3, 2)] == [200, 200, 429] * 2 + [429]


def test_an_overrides_multiplier_crosses_grpc_both_ways(box):
    # The field is newer than the Python bindings: number 3 of an override, and 4 of a reported limit.
    six = b"\x02\x08\x06"
    message = rls_pb2.RateLimitRequest.FromString(encoded(overridden(None)))
    message.descriptors[0].limit.MergeFromString(b"\x1a" + six)

    reply = Server(box).start().client.channel.unary_unary(METHOD)(message.SerializeToString(), timeout=LONGEST_WAIT)

    [status] = rls_pb2.RateLimitResponse.FromString(reply).statuses
    assert status.current_limit.SerializeToString().endswith(b"\x22" + six)


@pytest.mark.parametrize(("multiplier", "unit", "status"), [(0, "HOUR", 400), (11, "YEAR", 400), (10, "YEAR", 200)])
def test_an_overrides_window_is_from_one_unit_to_ten_years(box, multiplier, unit, status):
    response = Server(box).start().post(overridden(multiplier, unit))

    assert response.status == status
    assert ("unit_multiplier" in response.text) == (status == 400)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_json_sends_retry_after_with_a_refusal_alone(box, algorithm):
    server = Server(box, rules=rule_file(limited(limit(algorithm, 1)))).start()

    admitted, refused = server.post(request()), server.post(request())

    assert (admitted.status, admitted.headers["Retry-After"]) == (200, None)
    assert (refused.status, int(refused.headers["Retry-After"])) == (
        429,
        Status.of(refused.json()["statuses"][0]).reset,
    )


@pytest.mark.parametrize(("quota_mode", "wait"), [(False, DAY), (True, HOUR)])
def test_retry_after_waits_for_every_rule_but_for_only_one_quota(box, quota_mode, wait):
    rules = [limited(limit("gcra", 1, unit), key=unit, quota_mode=quota_mode) for unit in ("hour", "day")]
    server = Server(box, rules=rule_file(*rules)).start()
    body = request(descriptor(hour="a"), descriptor(day="a"))

    server.post(body)

    assert int(server.post(body).headers["Retry-After"]) == pytest.approx(wait, abs=LONGEST_WAIT)


def test_envoy_prints_the_true_window_and_builds_retry_after(box):
    gateway = Gateway(box, edge_server(box, limited(limit("gcra", 2, "minute", unit_multiplier=50))))
    gateway.filter["enable_retry_after_header"] = True
    gateway.start()

    responses = [gateway.get(headers=ALICE) for _ in range(3)]

    assert [response.status for response in responses] == [200, 200, 429]
    assert responses[0].headers["x-ratelimit-limit"] == "2, 2;w=3000"
    assert int(responses[2].headers["retry-after"]) == pytest.approx(1500, abs=LONGEST_WAIT)
