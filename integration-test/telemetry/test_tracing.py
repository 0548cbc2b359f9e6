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
