"""A rolling restart of two replicas behind a fail-closed Envoy."""

import signal
from collections import Counter

from harness.faults import AMPLE
from harness.gateway import Gateway
from harness.load import in_background
from harness.redis import Redis
from harness.rules import rule, rule_file
from harness.sandbox import Sandbox
from harness.server import Server
from harness.waiting import eventually

# Envoy must notice within SHUTDOWN_DELAY that a replica is leaving.
_SHUTDOWN_DELAY = "2s"
HEALTH_CHECK = {
    "grpc_health_check": {},
    "interval": "0.25s",
    "no_traffic_interval": "0.25s",
    "timeout": "5s",
    "healthy_threshold": 1,
    "unhealthy_threshold": 1,
}


def roll_under_load(box: Sandbox, redis: Redis, rounds: int = 1) -> Counter[int]:
    """Restarts each replica `rounds` times, and returns the statuses of the requests made meanwhile."""
    rules = rule_file(rule("remote_address", AMPLE), domain="edge")
    replicas = [Server(box, redis.env | {"SHUTDOWN_DELAY": _SHUTDOWN_DELAY}, rules).start() for _ in range(2)]
    gateway = Gateway(box, *replicas)
    gateway.cluster["health_checks"] = [HEALTH_CHECK]
    gateway.start()

    def wait_until_in_service(replica: Server) -> None:
        eventually(lambda: gateway.envoy.stat("cluster.headgate.membership_healthy") == 2, "two healthy replicas")
        eventually(lambda: replica.metrics.value("ratelimit_service_total_requests") >= 20, "calls to the replica")

    with in_background(lambda _: gateway.get().status) as statuses:
        for replica in replicas * rounds:
            wait_until_in_service(replica)
            replica.process.signal(signal.SIGTERM)
            assert replica.process.exit_code() == 0
            replica.process.restart()
            wait_until_in_service(replica)
    return statuses
