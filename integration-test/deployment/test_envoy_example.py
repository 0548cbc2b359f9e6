"""The example in examples/envoy, end to end, with a real Envoy and a real Redis."""

import pytest

from harness.gateway import ADDRESS_LIMIT, ENFORCED_BY_ENVOY, EXAMPLE_RULES, USER_LIMIT, Gateway
from harness.load import concurrently
from harness.server import Server
from harness.waiting import HOUR, eventually, settled

ALICE = {"x-user": "alice"}


@pytest.fixture
def server(box, redis):
    return Server(box, redis.env | {"REFUSAL_DYNAMIC_METADATA": "true"}, EXAMPLE_RULES).start()


@pytest.fixture
def gateway(box, server):
    return Gateway(box, server).start()


def logged_requests(gateway, count):
    eventually(lambda: len(gateway.access_log()) == count, f"{count} lines in the access log")
    return gateway.access_log()


def test_an_admitted_request_reaches_the_backend(gateway):
    response = gateway.get()

    assert (response.status, response.text) == (200, "backend\n")


def test_each_user_gets_200_and_then_429(gateway):
    assert gateway.exhaust("alice") == ENFORCED_BY_ENVOY
    assert gateway.exhaust("bob") == ENFORCED_BY_ENVOY


def test_each_address_has_its_own_limit(gateway):
    statuses = [gateway.get(source="127.0.0.2").status for _ in range(ADDRESS_LIMIT + 1)]

    assert statuses == [200] * ADDRESS_LIMIT + [429]
    assert gateway.get(source="127.0.0.3").status == 200


def test_the_nested_rule_limits_a_users_writes_and_not_their_reads(gateway):
    assert [gateway.post(headers=ALICE).status for _ in range(4)] == [200, 200, 200, 429]
    assert gateway.get(headers=ALICE).status == 200
    assert gateway.post(headers={"x-user": "bob"}).status == 200


def test_the_shadow_rule_counts_and_never_refuses(gateway, server):
    assert [gateway.get(headers={"x-plan": "trial"}).status for _ in range(5)] == [200] * 5
    assert server.metrics.value("ratelimit_service_rate_limit_shadow_mode", key1="plan_trial") == 3


def test_the_wildcard_rule_limits_each_matching_path(gateway):
    assert [gateway.get("/reports/sales").status for _ in range(6)] == [200] * 5 + [429]
    assert gateway.get("/reports/stock").status == 200
    assert [gateway.get("/orders").status for _ in range(6)] == [200] * 6


@pytest.mark.parametrize(
    "spelling",
    [
        "/reports/sales?page=1",
        "/reports/sales?",
        "/reports/./sales",
        "/x/../reports/sales",
        "//reports//sales",
        "/reports/s%61les",
        "/%72eports/sales",
    ],
)
def test_another_spelling_of_a_path_shares_its_limit(gateway, spelling):
    assert [gateway.get("/reports/sales").status for _ in range(5)] == [200] * 5
    assert gateway.get(spelling).status == 429


def test_an_escaped_slash_is_redirected_to_the_path_that_is_limited(gateway):
    response = gateway.get("/reports%2Fsales")

    assert (response.status, response.headers["location"]) == (307, "/reports/sales")


def test_only_a_refusal_says_when_to_retry(gateway):
    *admitted, refused = [gateway.get(headers=ALICE).headers for _ in range(USER_LIMIT + 1)]

    assert not any("retry-after" in each for each in admitted)
    assert refused["retry-after"] == refused["x-ratelimit-reset"]


def test_envoy_starts_without_a_warning(gateway):
    assert gateway.envoy.process.stderr() == ""


def test_headers_count_down_the_tightest_limit(gateway):
    headers = [gateway.get(headers=ALICE).headers for _ in range(USER_LIMIT + 1)]

    assert [int(each["x-ratelimit-remaining"]) for each in headers] == [*reversed(range(USER_LIMIT)), 0]
    for each in headers:
        assert each["x-ratelimit-limit"] == f"{USER_LIMIT}, {ADDRESS_LIMIT};w={HOUR}, {USER_LIMIT};w={HOUR}"
        assert 0 < int(each["x-ratelimit-reset"]) <= HOUR


def test_an_edit_applies_without_a_restart_and_keeps_the_counts(gateway, server):
    assert gateway.exhaust() == ENFORCED_BY_ENVOY

    server.write(EXAMPLE_RULES.replace("requests_per_unit: 10\n", "requests_per_unit: 13\n"))

    assert settled(lambda: server.client.limit("edge"), 13) == 13
    assert [gateway.get(headers=ALICE).status for _ in range(3)] == [200, 200, 429]


def test_the_debug_port_has_metrics_for_each_rule(gateway, server):
    gateway.exhaust()

    metrics = server.metrics
    counts = {
        stat: metrics.value(f"ratelimit_service_rate_limit_{stat}", domain="edge", key1="user")
        for stat in ("total_hits", "within_limit", "near_limit", "over_limit")
    }
    assert counts == {"total_hits": 11, "within_limit": 10, "near_limit": 2, "over_limit": 1}
    assert metrics.value("ratelimit_service_total_requests", grpc_method="ShouldRateLimit") == 11


def test_the_access_log_names_the_rule_that_refused(gateway, server):
    gateway.exhaust()

    log = logged_requests(gateway, USER_LIMIT + 1)
    assert [line["status"] for line in log] == ENFORCED_BY_ENVOY
    assert not any(line.get("limited_by") for line in log[:-1])
    line = EXAMPLE_RULES.splitlines().index("  - key: user") + 1
    assert log[-1]["limited_by"] == [
        {
            "domain": "edge",
            "rule": "user",
            "descriptor": "user=alice",
            "source": f"{server.rules_folder}/rules.yaml:{line}",
            "limit": "10 per hour",
            "shadow": False,
        }
    ]


def test_the_access_log_names_every_rule_that_refused(gateway):
    for _ in range(USER_LIMIT + 1):
        gateway.post(headers=ALICE)

    last = logged_requests(gateway, USER_LIMIT + 1)[-1]
    assert [refusal["rule"] for refusal in last["limited_by"]] == ["user", "user,method=POST"]


def test_the_access_log_shows_what_a_shadow_rule_would_have_refused(gateway):
    for _ in range(3):
        gateway.get(headers={"x-plan": "trial"})

    last = logged_requests(gateway, 3)[-1]
    assert last["status"] == 200
    assert [refusal["shadow"] for refusal in last["limited_by"]] == [True]


def test_two_replicas_on_one_redis_together_admit_exactly_the_limit(box, redis):
    replicas = [Server(box, redis.env, EXAMPLE_RULES).start() for _ in range(2)]
    gateway = Gateway(box, *replicas).start()

    statuses = concurrently(lambda _: gateway.get().status, 3 * ADDRESS_LIMIT, workers=16)

    assert statuses == {200: ADDRESS_LIMIT, 429: 2 * ADDRESS_LIMIT}
    assert redis.total() == 3 * ADDRESS_LIMIT
    for replica in replicas:
        assert replica.metrics.value("ratelimit_service_rate_limit_total_hits", key1="remote_address") > 0
