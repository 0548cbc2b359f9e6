"""A real Envoy, and the pieces of its configuration."""

import json
from pathlib import Path

from harness.paths import PYTHON_TOOLS
from harness.ports import LOOPBACK
from harness.process import Process
from harness.sandbox import Sandbox
from harness.web import Json, fetch, status_of

ENVOY = PYTHON_TOOLS / "envoy"
# 1.39, which Envoy Gateway 1.9 ships.
OLDER_ENVOY = PYTHON_TOOLS.parent / "older-envoy/envoy/_bin/envoy"


class Envoy:
    """Runs a bootstrap configuration, with the admin interface moved to a free port."""

    def __init__(self, box: Sandbox, config: Json, program: Path = ENVOY) -> None:
        self.admin_port = box.port()
        path = box.file("envoy.json", json.dumps(config | {"admin": {"address": address(self.admin_port)}}))
        options = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "warn"]
        self.process = Process(box, [program, "--config-path", path, "--file-flush-interval-msec", 50, *options])
        self.process.wait_until(lambda: status_of(self.admin_port, "/ready") == 200, "to be ready")

    def stat(self, name: str) -> int:
        lines = fetch(self.admin_port, "/stats?usedonly").text.splitlines()
        return int(dict(line.rsplit(": ", 1) for line in lines).get(name, 0))


def typed(name: str, message: str, /, **fields: object) -> Json:
    """An extension: a filter, a transport socket or a tracer."""
    return {"name": name, "typed_config": {"@type": f"type.googleapis.com/{message}", **fields}}


def address(port: int) -> Json:
    return {"socket_address": {"address": LOOPBACK, "port_value": port}}


def listener(port: int, network_filter: Json) -> Json:
    return {"address": address(port), "filter_chains": [{"filters": [network_filter]}]}


def cluster(name: str, *ports: int) -> Json:
    endpoints = [{"endpoint": {"address": address(port)}} for port in ports]
    return {
        "name": name,
        "type": "STATIC",
        "connect_timeout": "10s",
        "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": endpoints}]},
    }


def grpc_cluster(name: str, *ports: int) -> Json:
    message = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions"
    options = typed(message, message, explicit_http_config={"http2_protocol_options": {}})["typed_config"]
    return cluster(name, *ports) | {"typed_extension_protocol_options": {message: options}}
