"""A collector of OTLP traces, over HTTP and gRPC."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import grpc
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from harness.grpc_server import serve_grpc
from harness.ports import LOOPBACK
from harness.sandbox import Sandbox
from harness.web import Handler, serve_http


@dataclass(frozen=True)
class Span:
    name: str
    trace_id: str
    span_id: str
    parent_id: str
    resource: dict[str, str]
    text: str  # The whole span, for tests that search it.


class Collector:
    def __init__(self, box: Sandbox) -> None:
        self._spans: list[Span] = []
        self.headers: dict[str, str] = {}
        receive = self._receive

        class Traces(Handler):
            def do_POST(self) -> None:
                if self.path != "/v1/traces":
                    return self.reply(404)
                receive(self.body(), self.headers.items())
                return self.reply(200, headers={"Content-Type": "application/x-protobuf"})

        def export(body: bytes, context: Any) -> bytes:
            receive(body, context.invocation_metadata())
            return b""

        self.http_port = serve_http(box, Traces)
        service = "opentelemetry.proto.collector.trace.v1.TraceService"
        self.grpc_port = serve_grpc(box, service, "Export", grpc.unary_unary_rpc_method_handler(export))

    def env(self, protocol: str = "http") -> dict[str, str]:
        port = self.grpc_port if protocol == "grpc" else self.http_port
        return {
            "TRACING_ENABLED": "true",
            "TRACING_EXPORTER_PROTOCOL": protocol,
            "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://{LOOPBACK}:{port}",
            "OTEL_BSP_SCHEDULE_DELAY": "50",
        }

    def spans(self, service: str = "RateLimit") -> list[Span]:
        return [span for span in self._spans.copy() if span.resource.get("service.name") == service]

    def _receive(self, body: bytes, headers: Iterable[tuple[str, str]]) -> None:
        self.headers |= {name.lower(): value for name, value in headers}
        for batch in ExportTraceServiceRequest.FromString(body).resource_spans:
            resource = {attribute.key: attribute.value.string_value for attribute in batch.resource.attributes}
            self._spans += [
                Span(span.name, span.trace_id.hex(), span.span_id.hex(), span.parent_span_id.hex(), resource, str(span))
                # The bindings have the old name of `scope_spans`, with the same field number.
                for scope in batch.instrumentation_library_spans
                for span in scope.spans
            ]
