"""A client's text stays text wherever it ends up."""

import json

import pytest

from harness.client import ENFORCED, OK
from harness.faults import on_each_shared_store
from harness.frames import FrameClient
from harness.gateway import EXAMPLE_RULES, USER_LIMIT, Gateway
from harness.messages import encoded, for_users, send
from harness.rules import LIMIT, descriptor, request, rule, rule_file
from harness.server import Server
from harness.statsd import DogStatsdSink, StatsdSink
from harness.stores import start_store
from harness.waiting import settled

# Each would make something named `forged`, or break a line, if it were read as syntax.
TEXTS = [
    "a\r\nSET forged 1\r\n",
    "a\r\n*3\r\n$3\r\nSET\r\n$6\r\nforged\r\n$1\r\n1\r\n",
    "a 0 0 1\r\n0\r\nset forged 0 0 1\r\n1\r\n",
    "a 1 noreply",
    "a') redis.call('SET', 'forged', 1) --",
    "a:1|c\nforged:1|c",
    "a|#forged:tag,forged:other",
    "b,forged:tag",
    'a"} 1\nforged{label="',
    'a",forged="',
    "a\\",
    'a","forged":"',
    "a\nforged error line",
    "a\x1b[2J\x00\x7f",
    "a\u2028forged\u0085forged",
    "%s%n{}${0}$1",
    "名前🙂\u202e",
]
DETAILED = rule_file(rule(detailed_metric=True))


def send_everywhere(server):
    """Each text as a value until it is refused, as an override's key and value, and as a domain."""
    for text in TEXTS:
        assert server.client.exhaust(text) == ENFORCED
        overridden = descriptor(**{text: text}) | {"limit": {"requestsPerUnit": 1, "unit": "DAY"}}
        assert server.client.outcome(request(overridden)) == OK
        assert server.client.hit(domain=text) == OK


HITS_SENT = len(TEXTS) * (len(ENFORCED) + 1)


@on_each_shared_store
def test_each_text_has_one_counter_in_the_store_and_runs_no_command(box, kind):
    store = start_store(box, kind)
    server = Server(box, store.env).start()

    send_everywhere(server)

    counters = store.counters()
    assert "forged" not in counters
    assert sorted(counters.values()) == [1] * len(TEXTS) + [LIMIT + 1] * len(TEXTS)


def test_text_is_only_a_key_to_a_script(box, redis):
    scripted = rule()
    scripted["rate_limit"]["algorithm"] = "gcra"
    server = Server(box, redis.env, rule_file(scripted)).start()

    assert [server.client.exhaust(text) for text in TEXTS] == [ENFORCED] * len(TEXTS)
    assert (redis.client.dbsize(), redis.client.exists("forged")) == (len(TEXTS), 0)


@on_each_shared_store
def test_text_does_not_disturb_the_other_calls_of_its_pipeline(box, kind):
    server = Server(box, start_store(box, kind).env, rule_file(rule(limit=100))).start()
    caller = FrameClient(box, server.grpc_port)

    streams = [caller.call(for_users(user)) for text in TEXTS for user in (text, "alice")]

    remaining = [caller.reply(stream)["statuses"][0]["limitRemaining"] for stream in streams]
    assert remaining[::2] == [99] * len(TEXTS)
    assert sorted(remaining[1::2]) == list(range(100 - len(TEXTS), 100))


def test_text_stays_inside_its_prometheus_label(box):
    server = Server(box, rules=DETAILED).start()

    send_everywhere(server)

    series = server.metrics.series()
    # An unknown domain is part of its metric's name, as in the reference.
    assert not [each for each in series if each.name.startswith("forged") or "forged" in each.labels]
    assert len({(each.name, *each.labels.items()) for each in series}) == len(series)
    assert server.metrics.value("ratelimit_service_rate_limit_total_hits") == HITS_SENT


@pytest.mark.parametrize("sink_type", [StatsdSink, DogStatsdSink])
def test_text_stays_inside_its_statsd_name(box, sink_type):
    sink = sink_type(box)
    server = Server(box, sink.env, DETAILED).start()

    send_everywhere(server)

    def hits():
        return sum(count for name, count in sink.totals().items() if name.endswith(".total_hits"))

    assert settled(hits, HITS_SENT) == HITS_SENT
    assert not [sample for sample in sink.samples() if sample.tags or not sample.name.startswith("ratelimit")]


def test_text_stays_inside_the_tag_that_a_mogrifier_makes_of_it(box):
    sink = DogStatsdSink(box)
    mogrifier = {
        "USE_DOG_STATSD_MOGRIFIERS": "HITS",
        "DOG_STATSD_MOGRIFIER_HITS_PATTERN": r"^ratelimit\.service\.rate_limit\.shop\.(.*)\.total_hits$",
        "DOG_STATSD_MOGRIFIER_HITS_NAME": "hits",
        "DOG_STATSD_MOGRIFIER_HITS_TAGS": "path:$1",
    }
    server = Server(box, sink.env | mogrifier, DETAILED).start()

    send_everywhere(server)

    assert settled(lambda: sink.totals()["hits"], HITS_SENT) == HITS_SENT
    assert {tuple(tag.partition(":")[0] for tag in sample.tags) for sample in sink.samples("hits")} == {("path",)}


def logged_lines(box, log_format):
    env = {"LOG_LEVEL": "debug", "LOG_FORMAT": log_format, "REFUSAL_LOG": "true", "REFUSAL_LOG_PER_SECOND": 1000}
    server = Server(box, env).start()
    send_everywhere(server)
    server.client.hit(domain="farewell")
    server.wait_for_log("farewell")
    return server.log().split("\n")[:-1]


def test_text_stays_on_its_line_of_a_text_log(box):
    lines = logged_lines(box, "text")

    assert len([line for line in lines if " refused " in line]) == len(TEXTS)
    assert [line for line in lines if not line[:4].isdigit() or set(line) & set("\r\0\x1b\x7f\u0085\u2028")] == []


def test_text_stays_in_its_field_of_a_json_log(box):
    records = [json.loads(line) for line in logged_lines(box, "json")]

    assert not [record for record in records if "forged" in record]
    assert {record["domain"] for record in records if "domain" in record} >= set(TEXTS)


def test_text_adds_no_header_to_a_reply(box):
    server = Server(box, {"LIMIT_RESPONSE_HEADERS_ENABLED": "true", "REFUSAL_DYNAMIC_METADATA": "true"}).start()

    for text in TEXTS:
        server.client.exhaust(text)
        refusal = server.post(for_users(text))
        assert (refusal.status, "forged" in str(refusal.headers)) == (429, False)
        assert all(header["value"].isdigit() for header in refusal.json()["responseHeadersToAdd"])


def test_a_value_that_is_not_utf_8_is_limited_like_any_other(box):
    client = Server(box).start().client
    message = encoded(request()).replace(b"alice", b"caf\xe9\xff")

    replies = [send(client, message) for _ in ENFORCED]

    assert [reply.get("overallCode", reply) for reply in replies] == ENFORCED


def test_a_header_that_is_not_utf_8_does_not_let_a_client_past_envoy(box):
    gateway = Gateway(box, Server(box, rules=EXAMPLE_RULES).start())
    # A failed call would be admitted, so a client that could fail its own calls would have no limit.
    gateway.filter["failure_mode_deny"] = False

    assert gateway.start().exhaust("caf\xe9\xff") == [200] * USER_LIMIT + [429]
