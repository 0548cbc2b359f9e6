"""Short ways to write the parts of Envoy's configuration that bear on limits."""

from harness.envoy import typed
from harness.web import Json

FILTER = "envoy.filters.http.ratelimit"
EXTENSIONS = "envoy.extensions.filters"
SERVICE = {"transport_api_version": "V3", "grpc_service": {"envoy_grpc": {"cluster_name": "limiter"}}}
JWT = typed("jwt", f"{EXTENSIONS}.http.jwt_authn.v3.JwtAuthentication")
ADDRESS: Json = {"remote_address": {}}


def message(kind: str, /, **fields: object) -> Json:
    return {"@type": f"type.googleapis.com/{kind}", **fields}


def router(**fields: object) -> Json:
    return typed("envoy.filters.http.router", f"{EXTENSIONS}.http.router.v3.Router", **fields)


def limiter(domain: str = "api", name: str = FILTER, **fields: object) -> Json:
    kind = f"{EXTENSIONS}.http.ratelimit.v3.RateLimit"
    return typed(name, kind, domain=domain, timeout="10s", rate_limit_service=SERVICE, **fields)


def network_limiter(domain: str, *descriptors: Json) -> Json:
    kind = f"{EXTENSIONS}.network.ratelimit.v3.RateLimit"
    fields = {"stat_prefix": "tcp", "timeout": "10s", "rate_limit_service": SERVICE, "descriptors": list(descriptors)}
    return typed("envoy.filters.network.ratelimit", kind, domain=domain, **fields)


def thrift_proxy(domain: str, *routes: Json, stage: int = 0) -> Json:
    kind = f"{EXTENSIONS}.network.thrift_proxy"
    own = {"domain": domain, "stage": stage, "timeout": "10s", "rate_limit_service": SERVICE}
    filters = [
        typed("envoy.filters.thrift.rate_limit", f"{kind}.filters.ratelimit.v3.RateLimit", **own),
        typed("envoy.filters.thrift.router", f"{kind}.router.v3.Router"),
    ]
    fields = {"stat_prefix": "thrift", "route_config": {"routes": list(routes)}, "thrift_filters": filters}
    return typed("envoy.filters.network.thrift_proxy", f"{kind}.v3.ThriftProxy", **fields)


def per_route(**fields: object) -> Json:
    return message(f"{EXTENSIONS}.http.ratelimit.v3.RateLimitPerRoute", **fields)


def filter_config(**fields: object) -> Json:
    return message("envoy.config.route.v3.FilterConfig", **fields)


def manager(filters: list[Json], table: Json, last_filter: Json | None = None, **fields: object) -> Json:
    kind = f"{EXTENSIONS}.network.http_connection_manager.v3.HttpConnectionManager"
    own = {"stat_prefix": "http", "http_filters": [*filters, last_filter or router()], "route_config": table}
    return typed("envoy.filters.network.http_connection_manager", kind, **own, **fields)


def item(*actions: Json, **fields: object) -> Json:
    return {"actions": list(actions), **fields}


def header(name: str, key: str, **fields: object) -> Json:
    return {"request_headers": {"header_name": name, "descriptor_key": key, **fields}}


def constant(key: str, value: str) -> Json:
    return {"generic_key": {"descriptor_key": key, "descriptor_value": value}}


def metadata_key(namespace: str, *path: str) -> Json:
    return {"key": namespace, "path": [{"key": name} for name in path]}


def metadata(key: str, namespace: str, /, *path: str, **fields: object) -> Json:
    return {"metadata": {"descriptor_key": key, "metadata_key": metadata_key(namespace, *path), **fields}}


def cel(key: str, text: str, **fields: object) -> Json:
    kind = "envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor"
    return {"extension": typed("cel", kind, descriptor_key=key, text=text, **fields)}
