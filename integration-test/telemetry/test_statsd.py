"""StatsD and DogStatsD. The compatibility cases check each rule's stats."""

import time

import pytest

from harness.client import ENFORCED
from harness.metrics import MetricsPage
from harness.rules import descriptor, request, rule, rule_file
from harness.server import Server
from harness.statsd import DogStatsdSink, DogStatsdSocket, StatsdSink, UdpStatsdSink, statsd_env
from harness.waiting import eventually, readings, settled

RULE = "ratelimit.service.rate_limit.shop.user"
TOTAL_HITS = f"{RULE}.total_hits"
RESPONSE_TIME = "ratelimit_server.ShouldRateLimit.response_time"


@pytest.fixture(params=[StatsdSink, UdpStatsdSink, DogStatsdSink])
def sink(request, box):
    return request.param(box)


def assert_total(sink, name, total):
    assert settled(lambda: sink.totals()[name], total) == total


def last_gauge(sink, name):
    return next((sample.value for sample in reversed(sink.samples(name)) if sample.kind == "g"), None)


def test_counters_are_sent_as_deltas(box, sink):
    server = Server(box, sink.env).start()

    for total in (4, 8):
        server.client.exhaust(f"user{total}")
        assert_total(sink, TOTAL_HITS, total)

    assert_total(sink, "ratelimit_server.ShouldRateLimit.total_requests", 8)
    assert_total(sink, "ratelimit.service.config_load_success", 1)


def test_calls_are_timed_in_milliseconds_with_fractions(box, sink):
    server = Server(box, sink.env).start()

    started = time.monotonic()
    server.client.hits(20)
    elapsed_ms = (time.monotonic() - started) * 1000

    assert settled(lambda: len(sink.samples(RESPONSE_TIME)), 20) == 20
    timings = sink.samples(RESPONSE_TIME)
    assert all(sample.kind == "ms" and 0 < sample.value < elapsed_ms for sample in timings)
    assert not all(sample.value.is_integer() for sample in timings)


def test_the_redis_pool_and_the_local_cache_are_reported(box, redis):
    sink = StatsdSink(box)
    server = Server(box, redis.env | sink.env | {"LOCAL_CACHE_SIZE_IN_BYTES": 1 << 20}).start()

    server.client.hits(6)

    assert settled(lambda: last_gauge(sink, "ratelimit.localcache.hitCount"), 2) == 2
    assert last_gauge(sink, "ratelimit.localcache.entryCount") == 1
    assert last_gauge(sink, "ratelimit.redis_pool.cx_active") > 0
    assert sink.totals()["ratelimit.redis_pool.cx_total"] > 0


def test_dots_in_descriptors_can_be_kept_out_of_names(box):
    sink = StatsdSink(box)
    rules = rule_file(rule("host.name", value="api.example"))
    server = Server(box, sink.env | {"SANITIZE_DESCRIPTOR_METRIC_DOTS": "true"}, rules).start()

    server.client.ask(request(descriptor(**{"host.name": "api.example"})))

    assert_total(sink, "ratelimit.service.rate_limit.shop.host_name_api_example.total_hits", 1)


def test_a_refund_is_counted(box):
    sink = StatsdSink(box)
    server = Server(box, sink.env).start()
    server.client.hits(3)

    server.client.ask(request(descriptor(user="alice") | {"hitsAddend": 2, "isNegativeHits": True}))

    assert_total(sink, f"{RULE}.total_negative_hits", 2)


def test_dogstatsd_has_extra_tags_as_real_tags(box):
    sink = DogStatsdSink(box)
    Server(box, sink.env | {"EXTRA_TAGS": "zone:eu,build:7"}).start().client.hit()

    [sample] = eventually(lambda: [each for each in sink.samples(TOTAL_HITS) if each.value], "the hit")

    assert sample.tags == {"zone:eu", "build:7"}


def test_the_first_mogrifier_that_matches_renames_a_stat_and_tags_it(box):
    sink = DogStatsdSink(box)
    env = {
        "EXTRA_TAGS": "zone:eu",
        "USE_DOG_STATSD_MOGRIFIERS": "HITS,REST",
        "DOG_STATSD_MOGRIFIER_HITS_PATTERN": r"^ratelimit\.service\.rate_limit\.(\w+)\.(\w+)\.total_hits$",
        "DOG_STATSD_MOGRIFIER_HITS_NAME": "limiter.hits",
        "DOG_STATSD_MOGRIFIER_HITS_TAGS": "domain:$1,rule:$2",
        "DOG_STATSD_MOGRIFIER_REST_PATTERN": r"^ratelimit\.service\.rate_limit\..*\.(\w+)$",
        "DOG_STATSD_MOGRIFIER_REST_NAME": "limiter.$1",
    }
    Server(box, sink.env | env).start().client.exhaust()

    assert_total(sink, "limiter.hits", 4)
    assert_total(sink, "limiter.over_limit", 1)
    assert_total(sink, "ratelimit.service.config_load_success", 1)
    assert {sample.tags for sample in sink.samples("limiter.hits")} == {
        frozenset({"domain:shop", "rule:user", "zone:eu"})
    }
    assert sink.samples("limiter.total_hits") == sink.samples(TOTAL_HITS) == []


def test_datadogs_own_variables_become_tags(box):
    sink = DogStatsdSink(box)
    env = {"DD_ENV": "prod", "DD_SERVICE": "limiter", "DD_VERSION": "1.2", "DD_ENTITY_ID": "pod"}
    Server(box, sink.env | env | {"EXTRA_TAGS": "zone:us,zone:eu,empty:"}).start().client.hit()

    [sample] = eventually(lambda: sink.samples(TOTAL_HITS), "the hit")

    assert sample.tags == {"env:prod", "service:limiter", "version:1.2", "dd.internal.entity_id:pod", "zone:eu"}


@pytest.mark.parametrize("options", [{}, {"is_stream": True}, {"suffix": ":8125"}], ids=["datagram", "stream", "port"])
def test_dogstatsd_over_a_unix_socket(box, options):
    sink = DogStatsdSocket(box, **options)
    Server(box, sink.env).start().client.exhaust()

    assert_total(sink, TOTAL_HITS, 4)


def test_a_mogrifier_is_read_as_in_go(box):
    sink = DogStatsdSink(box)
    env = {
        "USE_DOG_STATSD_MOGRIFIERS": "HITS",
        "DOG_STATSD_MOGRIFIER_HITS_PATTERN": r"^\Qratelimit.service.rate_limit.\E([\w-.]+)\.total_hits$",
        "DOG_STATSD_MOGRIFIER_HITS_NAME": "hits",
        "DOG_STATSD_MOGRIFIER_HITS_TAGS": "rule:$1_x,absent:$2",
    }
    server = Server(box, sink.env | env).start()
    server.client.hit()

    [sample] = eventually(lambda: sink.samples("hits"), "the hit")

    assert sample.tags == {"rule:shop.user_x", "absent:$2"}
    assert server.log_lines("DOG_STATSD_MOGRIFIER_HITS_PATTERN", "no group 2")


def test_disabled_stats_send_nothing(box, sink):
    server = Server(box, sink.env | {"DISABLE_STATS": "true"}).start()

    assert server.client.exhaust() == ENFORCED
    assert readings(lambda: len(sink.samples()), 0.5) == {0}


def test_turning_prometheus_on_leaves_statsd_running(box):
    sink, page = StatsdSink(box), MetricsPage.on_free_port(box)
    Server(box, sink.env | page.env | {"USE_STATSD": None}).start().client.exhaust()

    assert_total(sink, TOTAL_HITS, 4)
    assert page.value("ratelimit_service_rate_limit_total_hits") == 4


@pytest.mark.parametrize("use_statsd", ["false", "true"], ids=["off", "no-listener"])
def test_statsd_going_nowhere_is_quiet(box, use_statsd):
    server = Server(box, statsd_env(box.port()) | {"USE_STATSD": use_statsd}).start()
    lines_at_start = len(server.process.output().splitlines())

    # Spans some thirty flushes.
    for number in range(30):
        server.client.hit(f"user{number}")
        time.sleep(0.05)

    assert len(server.process.output().splitlines()) <= lines_at_start + 1


def test_a_listener_that_starts_later_is_found(box):
    port = box.port()
    server = Server(box, statsd_env(port) | {"USE_STATSD": "true"}).start()
    server.client.hit()

    sink = StatsdSink(box, port)

    assert eventually(lambda: server.client.hit() and sink.totals()[TOTAL_HITS], "a stat")
