"""What Envoy Gateway 1.9 generated for Envoy and for the rate-limit server, run on loopback."""

import json
from collections.abc import Mapping
from typing import Any, Self

import yaml
from envoy.service.discovery.v3.discovery_pb2 import DiscoveryResponse

from harness.certificates import Authority, ServerTls
from harness.envoy import OLDER_ENVOY, Envoy, address, cluster, grpc_cluster, typed
from harness.metrics import MetricsPage
from harness.paths import PROJECT
from harness.redis import Redis
from harness.sandbox import Sandbox
from harness.server import Env, Server, linked_as
from harness.web import Json, backend, fetch
from harness.xds import Xds

GENERATED = PROJECT / "integration-test/envoy-gateway"
NAMESPACE = "envoy-gateway-system"

# Like the controller's own, it gives the response time in milliseconds, under a name that says seconds.
_MAPPING = """
mappings:
  - match: ratelimit_server.*.response_time
    name: ratelimit_service_response_time_seconds
    timer_type: histogram
    labels: {grpc_method: $1}
"""


def snapshot() -> list[Any]:
    return list(DiscoveryResponse.FromString((GENERATED / "snapshot.pb").read_bytes()).resources)


def documents() -> list[Json]:
    return list(yaml.safe_load_all((GENERATED / "rules.yaml").read_text()))


class EnvoyGateway:
    """The server has the variables and the kind of certificate that the controller gives it.

    `routes` may be changed before each `start_envoy`.
    """

    def __init__(self, box: Sandbox, env: Env | None = None) -> None:
        self._box = box
        self.authority = Authority(box, use_rsa=True)
        own = self.authority.issue(f"*.{NAMESPACE}", common_name="*", extended_key_usage=False)
        controllers = self.authority.issue("localhost", extended_key_usage=False)
        self.xds = Xds(box, ServerTls(controllers, self.authority)).start()
        self.redis = Redis(box)
        self.metrics = MetricsPage.on_free_port(box)
        settings: Env = {
            "RUNTIME_ROOT": box.path("data"),
            "LOG_LEVEL": "info",
            "CONFIG_GRPC_XDS_SERVER_URL": f"localhost:{self.xds.port}",
            "CONFIG_GRPC_XDS_NODE_ID": "envoy-ratelimit",
            "CONFIG_GRPC_XDS_SERVER_USE_TLS": "true",
            "CONFIG_GRPC_XDS_CLIENT_TLS_CERT": own.certificate,
            "CONFIG_GRPC_XDS_CLIENT_TLS_KEY": own.key,
            "CONFIG_GRPC_XDS_SERVER_TLS_CACERT": self.authority.certificate,
            "GRPC_SERVER_TLS_CA_CERT": self.authority.certificate,
            "FORCE_START_WITHOUT_INITIAL_CONFIG": "true",
            "PROMETHEUS_MAPPER_YAML": box.file("conf.yaml", _MAPPING),
            "STATS_FLUSH_INTERVAL": None,
        }
        settings = {**self.redis.env, **self.xds.env, **self.metrics.env, **own.serving_env(), **settings}
        self.server = Server(box, {**settings, **(env or {})}, {}, [linked_as(box, "ratelimit")]).start()
        for resources in ([], snapshot()):
            assert self.xds.accepted(self.xds.publish_resources(resources))

        listeners, routes = json.loads((GENERATED / "config-dump.json").read_text())["configs"]
        self._listener: Json = listeners["dynamic_listeners"][0]["active_state"]["listener"]
        self.routes: Json = routes["dynamic_route_configs"][0]["route_config"]

    def start_envoy(self) -> Self:
        """Runs the version that Envoy Gateway ships. It fails closed, so that a failed call is not taken for an OK."""
        self._port = self._box.port()
        listener, routes = json.loads(json.dumps([self._listener, self.routes]))
        del listener["@type"], routes["@type"]
        listener["address"] = address(self._port)
        manager = listener["default_filter_chain"]["filters"][0]["typed_config"]
        del manager["rds"]
        manager["route_config"] = routes
        for each in manager["http_filters"]:
            if each["name"].startswith("envoy.filters.http.ratelimit"):
                each["typed_config"] |= {"timeout": "10s", "failure_mode_deny": True}

        port = backend(self._box)
        backends = {route["route"]["cluster"] for host in routes["virtual_hosts"] for route in host["routes"]}
        tls = typed(
            "envoy.transport_sockets.tls",
            "envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
            common_tls_context={"validation_context": {"trusted_ca": {"filename": str(self.authority.certificate)}}},
        )
        limiter = grpc_cluster("ratelimit_cluster", self.server.grpc_port) | {"transport_socket": tls}
        clusters = [limiter, *(cluster(name, port) for name in backends)]
        Envoy(self._box, {"static_resources": {"listeners": [listener], "clusters": clusters}}, OLDER_ENVOY)
        return self

    def admitted(self, url: str, headers: Mapping[str, str] | None = None, times: int = 12, post: bool = False) -> int:
        """How many of so many requests pass. `url` is a host and a path."""
        host, slash, path = url.partition("/")
        sent = {"Host": host, **(headers or {})}
        statuses = [fetch(self._port, slash + path, b"" if post else None, sent).status for _ in range(times)]
        assert set(statuses) <= {200, 429}, statuses
        return statuses.count(200)
