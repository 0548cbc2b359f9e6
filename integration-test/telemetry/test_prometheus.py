"""The Prometheus pages: the listener, mappings, timings and process metrics."""

import pytest

from harness.metrics import MetricsPage
from harness.prometheus import Prometheus
from harness.rules import descriptor, request, rule, rule_file
from harness.server import Server
from harness.waiting import settled
from harness.web import status_of

TOTAL_HITS = "ratelimit_service_rate_limit_total_hits"
RESPONSE_TIME = "ratelimit_service_response_time_seconds"

CUSTOM_MAPPING = r"""
mappings:
  - match: 'ratelimit\.service\.rate_limit\.(\w+)\.(\w+)\.(total_hits|over_limit)'
    match_type: regex
    name: limiter_${3}
    labels: {tenant: $1, rule: "${2}_rule"}
  - match: ratelimit.service.rate_limit.*.*.over_limit
    name: limiter_refusals
    labels: {tenant: $1}
  - match: ratelimit.service.rate_limit.*.*.near_limit
    action: drop
    name: discarded
  - match: ratelimit_server.*.response_time
    name: limiter_latency
    observer_type: histogram
    histogram_options:
      buckets: [0.25, 60000]
    labels: {method: $1}
"""


@pytest.fixture
def page(box):
    return MetricsPage.on_free_port(box)


def assert_value(page, expected, name, /, **labels):
    assert settled(lambda: page.value(name, **labels), expected) == expected


def bucket_bounds(page, histogram):
    return {float(each.labels["le"]) for each in page.series() if each.name == f"{histogram}_bucket"}


def test_the_listener_serves_at_the_set_path(box):
    page = MetricsPage(box.port(), "/stats/prometheus")
    Server(box, page.env).start().client.exhaust()

    assert_value(page, 4, TOTAL_HITS, domain="shop", key1="user")
    assert_value(page, 1, "ratelimit_service_config_load_success")
    assert status_of(page.port, "/metrics") == 404


def test_a_custom_mapping(box, page):
    env = {"PROMETHEUS_MAPPER_YAML": box.file("mapping.yaml", CUSTOM_MAPPING)}
    Server(box, page.env | env).start().client.exhaust()

    assert_value(page, 4, "limiter_total_hits", tenant="shop", rule="user_rule")
    # A glob is tried before a regex, even one that stands above it.
    assert_value(page, 1, "limiter_refusals", tenant="shop")
    assert_value(page, 3, "ratelimit_service_rate_limit_shop_user_within_limit")
    assert_value(page, 4, "limiter_latency_count", method="ShouldRateLimit")
    assert bucket_bounds(page, "limiter_latency") == {0.25, 60000, float("inf")}
    for absent in ("near_limit", "discarded", "limiter_over_limit", TOTAL_HITS):
        assert absent not in page.text()


def test_a_mapping_is_read_as_statsd_exporter_does(box, page):
    mapping = r"""
defaults:
mappings:
  - match: 'ratelimit\.service\.rate_limit\.[\w-.]+\.total_hits'
    match_type: regex
    name: hits
    help: Every hit.
    labels:
    ttl: 1m
"""
    server = Server(box, page.env | {"PROMETHEUS_MAPPER_YAML": box.file("mapping.yaml", mapping)}).start()
    server.client.exhaust()

    assert_value(page, 4, "hits")
    assert "# HELP hits Every hit.\n" in page.text()
    assert server.log_lines("`ttl` has no effect")


@pytest.mark.parametrize(
    "mapping",
    [None, "mappings: [", "mappings: [{match: '(', match_type: regex, name: broken}]"],
    ids=["absent", "bad-yaml", "bad-regex"],
)
def test_an_unusable_mapping_draws_a_warning_and_the_default_applies(box, page, mapping):
    path = box.path("mapping.yaml") if mapping is None else box.file("mapping.yaml", mapping)
    server = Server(box, page.env | {"PROMETHEUS_MAPPER_YAML": path}).start()
    server.client.exhaust()

    assert_value(page, 4, TOTAL_HITS, domain="shop", key1="user")
    assert server.log_lines(path.name)


@pytest.mark.parametrize("transport", ["grpc", "json"])
def test_calls_are_timed_below_a_millisecond(box, page, transport):
    server = Server(box, page.env).start()
    call = server.client.ask if transport == "grpc" else server.post

    for _ in range(5):
        call(request())

    assert_value(page, 5, f"{RESPONSE_TIME}_count")
    assert 0 < page.value(f"{RESPONSE_TIME}_sum") < 60
    assert min(bucket_bounds(page, RESPONSE_TIME)) < 0.001


@pytest.mark.parametrize(("as_milliseconds", "units_in_a_second"), [("false", 1), ("true", 1000)])
def test_the_unit_of_timings(box, redis, page, as_milliseconds, units_in_a_second):
    server = Server(box, redis.env | page.env | {"PROMETHEUS_RESPONSE_TIME_AS_MILLISECONDS": as_milliseconds}).start()

    redis.client.client_pause(500)
    server.client.hit()

    assert_value(page, 1, f"{RESPONSE_TIME}_count")
    # The bounds are under a factor of 1000 apart, so only one unit can fit.
    assert 0.025 < page.value(f"{RESPONSE_TIME}_sum") / units_in_a_second < 20


def test_process_metrics(box, page):
    Server(box, page.env).start()

    assert 1 << 20 < page.value("process_resident_memory_bytes") <= page.value("process_virtual_memory_bytes")
    assert page.value("process_open_fds") > 0
    assert "process_cpu_seconds_total" in page.text()


def test_a_real_prometheus_scrapes_both_pages(box, page):
    rules = rule_file(rule(), {"key": "team", "descriptors": [rule("app")]}, rule("agent", detailed_metric=True))
    server = Server(box, page.env, rules).start()
    server.client.exhaust()
    server.client.ask(request(descriptor(team="a", app="b"), descriptor(agent='say "hi" \\ é')))
    prometheus = Prometheus(box, page.port, server.debug_port)

    assert settled(lambda: prometheus.query('up{job="headgate"}'), [1, 1], seconds=60) == [1, 1]
    assert prometheus.query('ratelimit_service_rate_limit_over_limit{domain="shop",key1="user"}') == [1, 1]
    assert prometheus.query(f'{TOTAL_HITS}{{key1="team",key2="app"}}') == [1, 1]
    assert prometheus.query(f'{TOTAL_HITS}{{key1=~"agent_say.*"}}') == [1, 1]
    buckets = f'{RESPONSE_TIME}_bucket{{grpc_method="ShouldRateLimit"}}'
    assert prometheus.query(f"histogram_quantile(0.5, {buckets}) > bool 0") == [1, 1]
    assert prometheus.query("process_resident_memory_bytes > bool 0") == [1, 1]


def test_a_path_that_ends_in_a_slash_covers_those_below_it(box, page):
    Server(box, page.env | {"PROMETHEUS_PATH": "/"}).start().client.exhaust()

    assert_value(page, 4, TOTAL_HITS, domain="shop", key1="user")
