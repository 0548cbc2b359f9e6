"""The configuration in examples/envoy, run on loopback in front of servers under test."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import yaml

from harness.certificates import Authority, Identity
from harness.envoy import ENVOY, Envoy, address, cluster, grpc_cluster, typed
from harness.paths import EXAMPLES
from harness.ports import LOOPBACK
from harness.sandbox import Sandbox
from harness.server import Server
from harness.web import Json, Response, backend, fetch

EXAMPLE_CONFIG = EXAMPLES / "envoy/envoy.yaml"
EXAMPLE_RULES = (EXAMPLES / "envoy/rules/edge.yaml").read_text()
ADDRESS_LIMIT, USER_LIMIT = 100, 10

# What `Gateway.exhaust` returns when the example's rule for each user is enforced.
ENFORCED_BY_ENVOY = [200] * USER_LIMIT + [429]


class Gateway:
    """Nothing runs until `start`, so a test may first change `config` or the parts of it named here.

    Beside the addresses, two things differ from the example. Envoy waits long for a verdict, as the machine may be
    busy, and fails closed, so that a failed call shows as a 500 and is not mistaken for an admitted one.
    """

    envoy: Envoy

    def __init__(self, box: Sandbox, *servers: Server, example: Path = EXAMPLE_CONFIG) -> None:
        self._box = box
        self.port = box.port()
        self.config: Json = yaml.safe_load(example.read_text())

        [listener] = self.config["static_resources"]["listeners"]
        listener["address"] = address(self.port)
        self.connection_manager: Json = listener["filter_chains"][0]["filters"][0]["typed_config"]
        filters = {each["name"]: each["typed_config"] for each in self.connection_manager["http_filters"]}
        self.filter: Json = filters["envoy.filters.http.ratelimit"]
        self.filter |= {"timeout": "10s", "failure_mode_deny": True}

        clusters = {each["name"]: each for each in self.config["static_resources"]["clusters"]}
        clusters["backend"] |= cluster("backend", backend(box))
        self.cluster: Json = clusters["headgate"]
        self.cluster |= cluster("headgate", *(server.grpc_port for server in servers))

    def with_cluster_name(self, name: str) -> Self:
        """Envoy sends this name as the `:authority` of its calls."""
        self.cluster["name"] = self.cluster["load_assignment"]["cluster_name"] = name
        self.filter["rate_limit_service"]["grpc_service"]["envoy_grpc"] = {"cluster_name": name}
        return self

    def with_tls(self, trusted: Authority, client: Identity | None = None) -> Self:
        """Calls the servers over TLS, with no SNI."""
        context: Json = {"validation_context": {"trusted_ca": _file(trusted.certificate)}}
        if client:
            context["tls_certificates"] = [
                {"certificate_chain": _file(client.certificate), "private_key": _file(client.key)}
            ]
        self.cluster["transport_socket"] = typed(
            "envoy.transport_sockets.tls",
            "envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
            common_tls_context=context,
        )
        return self

    def with_tracing(self, collector_port: int) -> Self:
        """Traces every request, as the service `envoy`, to an OTLP collector that speaks gRPC."""
        self.config["static_resources"]["clusters"].append(grpc_cluster("collector", collector_port))
        self.config["layered_runtime"] = {
            "layers": [{"name": "static", "static_layer": {"tracing.opentelemetry.min_flush_spans": 1}}]
        }
        self.connection_manager["tracing"] = {
            "provider": typed(
                "envoy.tracers.opentelemetry",
                "envoy.config.trace.v3.OpenTelemetryConfig",
                grpc_service={"envoy_grpc": {"cluster_name": "collector"}},
                service_name="envoy",
            )
        }
        return self

    def start(self, program: Path = ENVOY) -> Self:
        self.envoy = Envoy(self._box, self.config, program)
        return self

    def get(self, path: str = "/", headers: Mapping[str, str] | None = None, source: str = LOOPBACK) -> Response:
        return fetch(self.port, path, headers=headers, source=source)

    def post(self, path: str = "/", headers: Mapping[str, str] | None = None) -> Response:
        return fetch(self.port, path, b"", headers)

    def exhaust(self, user: str = "alice") -> list[int]:
        """The statuses of one request more than the example allows a user."""
        return [self.get(headers={"x-user": user}).status for _ in range(USER_LIMIT + 1)]

    def access_log(self) -> list[Json]:
        lines = self.envoy.process.stdout().splitlines(keepends=True)
        return [json.loads(line) for line in lines if line.endswith("\n")]


def _file(path: Path) -> Json:
    return {"filename": str(path)}
