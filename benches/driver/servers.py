"""Starts each server under measurement on its own core, and on loopback."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from driver.machine import ON_BOTH_CORES, ON_SERVER_CORE
from driver.scenarios import DOMAIN, Scenario
from harness.envoy import Envoy, cluster, grpc_cluster, listener, typed
from harness.ports import LOOPBACK
from harness.process import Command, Process
from harness.redis import Redis, redis_env
from harness.sandbox import Sandbox
from harness.server import Server
from harness.waiting import DAY, eventually


@dataclass(frozen=True)
class Running:
    pid: int
    grpc_port: int
    http_port: int
    check: str  # How much of a reply the generator can hold it to.
    decides: bool = True
    debug_port: int | None = None


# The last argument is the address of Redis.
Starter = Callable[[Sandbox, Scenario, str], Running]


def start_redis(box: Sandbox, scenario: Scenario, generator: Path) -> tuple[Redis, str]:
    """Redis, and the address at which a server is to reach it."""
    if scenario.in_cluster:
        redis = Redis(box, "--cluster-enabled", "yes", "--cluster-port", box.port(), "--cluster-announce-ip", LOOPBACK)
        redis.client.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
        eventually(lambda: "cluster_state:ok" in redis.client.execute_command("CLUSTER", "INFO"), "the cluster to form")
    else:
        redis = Redis(box)
    if not scenario.round_trip_ms:
        return redis, redis.address
    port = box.port()
    options: Command = ["--port", port, "--store-port", redis.port, "--milliseconds", scenario.round_trip_ms]
    Process(box, [generator, "delay", *options]).wait_for_listener(port)
    return redis, f"{LOOPBACK}:{port}"


def _pinned(scenario: Scenario) -> Command:
    return ON_BOTH_CORES if scenario.on_both_cores else ON_SERVER_CORE


def _start_empty(box: Sandbox, generator: Command) -> Running:
    grpc_port, http_port = box.port(), box.port()
    process = Process(box, [*generator, "empty", "--grpc-port", grpc_port, "--http-port", http_port])
    process.wait_for_listener(grpc_port)
    return Running(process.pid, grpc_port, http_port, "statuses", decides=False)


def empty_handler(generator: Path) -> Starter:
    return lambda box, _scenario, _redis: _start_empty(box, [*ON_SERVER_CORE, generator])


def compatible(*command: str | Path, more_env: dict[str, str] | None = None) -> Starter:
    """Any Headgate or the reference, which take the same settings and rules."""

    def start(box: Sandbox, scenario: Scenario, redis: str) -> Running:
        env = {} if scenario.in_memory else redis_env(redis, "cluster" if scenario.in_cluster else None)
        env["STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT"] = str(scenario.stop_increment)
        server = Server(box, env | (more_env or {}), scenario.rule_file(), [*_pinned(scenario), *command]).start()
        check = "statuses" if scenario.refills else "counts"
        return Running(server.process.pid, server.grpc_port, server.http_port, check, debug_port=server.debug_port)

    return start


def limitador(binary: Path, redis_mode: str) -> Starter:
    def start(box: Sandbox, scenario: Scenario, redis: str) -> Running:
        limit = {"namespace": DOMAIN, "max_value": scenario.limit, "seconds": DAY, "conditions": []}
        limits = [limit | {"variables": [f"descriptors[{index}].{name}"]} for index, name in enumerate(scenario.names)]
        # It watches the folder of this file, which must therefore hold no log.
        file = box.folder("limitador") / "limits.yaml"
        file.write_text(json.dumps(limits))
        grpc_port, http_port = box.port(), box.port()
        listeners: Command = [
            "--rls-ip",
            LOOPBACK,
            "--rls-port",
            grpc_port,
            "--http-ip",
            LOOPBACK,
            "--http-port",
            http_port,
        ]
        store = ["memory"] if scenario.in_memory else [redis_mode, f"redis://{redis}"]
        process = Process(box, [*_pinned(scenario), binary, *listeners, file, *store])
        process.wait_for_listener(grpc_port)
        return Running(process.pid, grpc_port, http_port, "verdict")

    return start


def start_envoy(box: Sandbox, scenario: Scenario, server: Running, generator: Path) -> int:
    """The port of an Envoy that asks `server` about each request. It fails closed, so that a failed call shows."""
    rate_limit = typed(
        "envoy.filters.http.ratelimit",
        "envoy.extensions.filters.http.ratelimit.v3.RateLimit",
        domain=DOMAIN,
        timeout="5s",
        failure_mode_deny=True,
        rate_limit_service={"transport_api_version": "V3", "grpc_service": {"envoy_grpc": {"cluster_name": "limiter"}}},
    )
    actions = [{"request_headers": {"header_name": f"x-{name}", "descriptor_key": name}} for name in scenario.names]
    host = {
        "name": "everything",
        "domains": ["*"],
        "routes": [{"match": {"prefix": "/"}, "route": {"cluster": "backend"}}],
        "rate_limits": [{"actions": [action]} for action in actions],
    }
    connection_manager = typed(
        "envoy.filters.network.http_connection_manager",
        "envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="bench",
        route_config={"virtual_hosts": [host]},
        http_filters=[rate_limit, typed("envoy.filters.http.router", "envoy.extensions.filters.http.router.v3.Router")],
    )
    port, backend = box.port(), _start_empty(box, [generator])
    clusters = [grpc_cluster("limiter", server.grpc_port), cluster("backend", backend.http_port)]
    Envoy(box, {"static_resources": {"listeners": [listener(port, connection_manager)], "clusters": clusters}})
    return port
