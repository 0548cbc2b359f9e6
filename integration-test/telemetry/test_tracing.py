"""OTLP traces, and their link to the caller's."""

import uuid

import pytest

from harness.client import ENFORCED
from harness.gateway import EXAMPLE_RULES, Gateway
from harness.otlp import Collector
from harness.rules import request
from harness.server import Server
from harness.waiting import eventually

TRACE, PARENT = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"
SAMPLED = {"traceparent": f"00-{TRACE}-{PARENT}-01"}

over_both_protocols = pytest.mark.parametrize("protocol", ["http", "grpc"])


@pytest.fixture
def collector(box):
    return Collector(box)


def child_of_the_caller(collector):
    return eventually(lambda: [span for span in collector.spans() if span.parent_id == PARENT], "a child span")[0]


@over_both_protocols
def test_a_call_from_envoy_joins_envoys_trace(box, collector, protocol):
    server = Server(box, collector.env(protocol), EXAMPLE_RULES).start()
    gateway = Gateway(box, server).with_tracing(collector.grpc_port).start()

    def joined_spans():
        envoys = {(span.trace_id, span.span_id) for span in collector.spans("envoy")}
        return [span for span in collector.spans() if (span.trace_id, span.parent_id) in envoys]

    assert gateway.get().status == 200
    [span] = eventually(joined_spans, "a span whose parent is Envoy's")
    assert "ShouldRateLimit" in span.name


@pytest.mark.parametrize(
    "headers",
    [
        SAMPLED,
        {"b3": f"{TRACE}-{PARENT}-1"},
        {"x-b3-traceid": TRACE, "x-b3-spanid": PARENT, "x-b3-sampled": "1"},
    ],
    ids=["w3c", "b3-single", "b3-multiple"],
)
def test_each_form_of_propagation(box, collector, headers):
    Server(box, collector.env()).start().client.ask(request(), headers=headers)

    assert child_of_the_caller(collector).trace_id == TRACE


def test_a_json_call_joins_its_callers_trace(box, collector):
    Server(box, collector.env()).start().post(request(), SAMPLED)

    assert child_of_the_caller(collector).trace_id == TRACE


def test_the_service_is_described_as_set(box, collector):
    env = {"TRACING_SERVICE_NAME": "limiter", "TRACING_SERVICE_NAMESPACE": "edge", "TRACING_SERVICE_INSTANCE_ID": "a1"}
    Server(box, collector.env() | env).start().client.hit()

    resource = eventually(lambda: collector.spans("limiter"), "a span")[0].resource

    assert (resource["service.namespace"], resource["service.instance.id"]) == ("edge", "a1")


def test_an_instance_has_a_random_id_by_default(box, collector):
    Server(box, collector.env()).start().client.hit()

    resource = eventually(collector.spans, "a span")[0].resource

    assert uuid.UUID(resource["service.instance.id"]).version == 4


@over_both_protocols
def test_the_standard_exporter_headers_are_sent(box, collector, protocol):
    Server(box, collector.env(protocol) | {"OTEL_EXPORTER_OTLP_HEADERS": "x-tenant=edge"}).start().client.hit()

    eventually(collector.spans, "a span")

    assert collector.headers["x-tenant"] == "edge"


@pytest.mark.parametrize(
    ("rate", "unsampled"),
    [("0", {}), ("1", {"traceparent": f"00-{'1' * 32}-{'2' * 16}-00"})],
    ids=["no-parent", "unsampled-parent"],
)
def test_the_callers_choice_beats_the_sampling_rate(box, collector, rate, unsampled):
    client = Server(box, collector.env() | {"TRACING_SAMPLING_RATE": rate}).start().client

    client.ask(request(), headers=unsampled)
    client.ask(request(), headers=SAMPLED)

    child_of_the_caller(collector)
    assert {span.trace_id for span in collector.spans()} == {TRACE}


@over_both_protocols
def test_an_absent_collector_fails_no_call(box, collector, protocol):
    env = collector.env(protocol) | {"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{box.port()}"}

    assert Server(box, env).start().client.exhaust() == ENFORCED


@pytest.mark.parametrize(("protocol", "other"), [("http", "grpc"), ("grpc", "http/protobuf")])
@pytest.mark.parametrize("variable", ["OTEL_EXPORTER_OTLP_PROTOCOL", "OTEL_EXPORTER_OTLP_TRACES_PROTOCOL"])
def test_opentelemetrys_variable_for_the_protocol_is_overruled(box, collector, protocol, other, variable):
    server = Server(box, collector.env(protocol) | {variable: other}).start()
    server.client.hit()

    assert eventually(collector.spans, "a span")
    assert server.log_lines(variable, "TRACING_EXPORTER_PROTOCOL")


def test_the_sampling_rate_decides_for_a_b3_caller_that_has_not(box, collector):
    client = Server(box, collector.env() | {"TRACING_SAMPLING_RATE": "0.5"}).start().client

    for trace in ("f" * 32, "1" * 32):
        client.ask(request(), headers={"x-b3-traceid": trace, "x-b3-spanid": PARENT})

    child_of_the_caller(collector)
    assert {span.trace_id for span in collector.spans()} == {"1" * 32}


def test_the_standard_limits_on_attributes_apply(box, collector):
    env = {"OTEL_ATTRIBUTE_COUNT_LIMIT": "2", "OTEL_SPAN_ATTRIBUTE_VALUE_LENGTH_LIMIT": "5"}
    Server(box, collector.env() | env).start().client.hit()

    [span] = eventually(collector.spans, "a span")

    assert span.text.count("key: ") == 2
    assert 'string_value: "envoy"' in span.text
