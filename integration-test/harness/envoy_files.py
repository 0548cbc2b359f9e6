"""Small configurations of Envoy as files, and what `headgate check` finds in them."""

import json
from pathlib import Path

import yaml

from harness import envoy_parts as parts
from harness.admin import headgate
from harness.envoy import listener
from harness.sandbox import Sandbox
from harness.web import Json

HOURLY: Json = {"unit": "hour", "requests_per_unit": 3}


def rule(key: str, *children: Json, **fields: object) -> Json:
    """It has a limit, unless it has rules below it."""
    return {"key": key, **({"descriptors": list(children)} if children else {"rate_limit": HOURLY}), **fields}


def rules(*top: Json, domain: str = "api", **fields: object) -> Json:
    return {"domain": domain, "descriptors": list(top), **fields}


def route(prefix: str = "/", own: Json | None = None, **action: object) -> Json:
    """`own` holds the fields beside `match`."""
    return {"match": {"prefix": prefix}, "route": {"cluster": "app", **action}, **(own or {})}


def configured(name: str = parts.FILTER, **fields: object) -> Json:
    return {"typed_per_filter_config": {name: parts.per_route(**fields)}}


def table(*routes: Json, **of_host: object) -> Json:
    return {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": list(routes or [route()]), **of_host}]}


def bootstrap(routes: Json, *filters: Json, **fields: object) -> Json:
    return with_listener(parts.manager(list(filters or [parts.limiter()]), routes), **fields)


def with_listener(network_filter: Json, **fields: object) -> Json:
    return {"static_resources": {"listeners": [listener(10000, network_filter)]}, **fields}


def envoy_filter(*patches: Json, **labels: str) -> Json:
    spec = {"workloadSelector": {"labels": labels}, "configPatches": list(patches)}
    return {"apiVersion": "networking.istio.io/v1alpha3", "kind": "EnvoyFilter", "metadata": {}, "spec": spec}


def patch(target: str, value: Json, **match: object) -> Json:
    operation = "INSERT_BEFORE" if target == "HTTP_FILTER" else "MERGE"
    return {"applyTo": target, "match": match, "patch": {"operation": operation, "value": value}}


def saved(box: Sandbox, name: str, documents: Json | list[Json]) -> Path:
    """With no anchors, so that each part has a line of its own."""
    plain = json.loads(json.dumps(documents if isinstance(documents, list) else [documents]))
    return box.file(name, yaml.safe_dump_all(plain, sort_keys=False))


def checked(rule_file: Path, envoy_file: Path, *options: str) -> Json:
    result = headgate("check", "--json", rule_file, "--envoy", envoy_file, *options)
    report: Json = {"notes": [], **json.loads(result.stdout)}
    assert (result.returncode, result.stderr) == (0 if report["ok"] else 1, "")
    return report
