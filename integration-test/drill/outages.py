"""How fast calls are answered while a store is down, and how soon after its return."""

import statistics
import time
from collections.abc import Iterator

from drill.results import Result, Scale, at_most
from harness.certificates import Authority, ServerTls
from harness.client import ERROR, OK, OVER_LIMIT
from harness.faults import AMPLE, broken, dead, frozen, wait_until_served
from harness.frames import FrameClient, prefixed
from harness.memcached import Memcached
from harness.messages import encoded, for_users
from harness.redis import Redis
from harness.redis_sentinel import MASTER_NAME, RedisSentinel
from harness.rules import rule, rule_file
from harness.sandbox import Sandbox
from harness.server import Env, Server
from harness.shards import Shards
from harness.waiting import eventually

RULES = rule_file(rule(limit=AMPLE))
ENVOY_TIMEOUT_MS = 20
RESUME_SECONDS = 2
# A node is down after a second of silence; the rest is for the call that finds that out.
DETECTION_SECONDS = 1.1
# Long enough to take in the calls before a frozen node is marked down, and those after.
FREEZE_SECONDS = 1.5


class Stopwatch:
    """Times calls on a bare socket, as a gRPC library's threads would add their own delays."""

    def __init__(self, box: Sandbox, server: Server) -> None:
        self._caller = FrameClient(box, server.grpc_port)
        self.milliseconds(OK)

    def milliseconds(self, expected: str, user: str = "alice", timeout: str | None = None) -> float:
        stream = self._caller.call(prefixed(encoded(for_users(user))), timeout)
        started = time.perf_counter()
        self._caller.wait(stream)
        took = time.perf_counter() - started
        outcome = self._caller.outcome(stream)
        assert outcome == expected, f"a call got {outcome} in place of {expected}"
        return took * 1000

    def slowest_of_a_freeze(self, expected: str, user: str = "alice", timeout: str | None = None) -> float:
        end, slowest = time.monotonic() + FREEZE_SECONDS, 0.0
        while time.monotonic() < end:
            slowest = max(slowest, self.milliseconds(expected, user, timeout))
            time.sleep(0.005)
        return slowest


def _tls(box: Sandbox) -> tuple[ServerTls, Env]:
    """For Redis, and for a server that is to reach it."""
    authority = Authority(box)
    client = authority.issue()
    env: Env = {
        "REDIS_TLS": "true",
        "REDIS_TLS_CACERT": authority.certificate,
        "REDIS_TLS_CLIENT_CERT": client.certificate,
        "REDIS_TLS_CLIENT_KEY": client.key,
    }
    return ServerTls(authority.issue(), authority), env


def _stores(box: Sandbox) -> Iterator[tuple[str, Redis | Memcached, Env]]:
    tls, tls_env = _tls(box)
    redis, secured, memcached = Redis(box), Redis(box, tls=tls), Memcached(box)
    yield "Redis", redis, redis.env
    yield "Redis with TLS", secured, {**secured.env, **tls_env}
    yield "memcached", memcached, memcached.env


def _wait_until_marked_down(server: Server) -> None:
    eventually(lambda: server.metrics.value("headgate_store_nodes_down"), "the node to be marked down")


def _seconds_until_served(server: Server, since: float) -> float:
    wait_until_served(server.client)
    return time.monotonic() - since


def outages(box: Sandbox, scale: Scale) -> Iterator[Result]:
    for name, store, env in _stores(box):
        server = Server(box, env, RULES).start()
        stopwatch = Stopwatch(box, server)
        for fault in ("killed", "frozen"):
            first, later, resumed = [], [], []
            for _ in range(scale.outages):
                with broken(store, fault):
                    first.append(stopwatch.milliseconds(ERROR) / 1000)
                    _wait_until_marked_down(server)
                    later += [stopwatch.milliseconds(ERROR) for _ in range(scale.timed_calls)]
                    returning = time.monotonic()
                resumed.append(_seconds_until_served(server, returning))
            if fault == "frozen":
                yield at_most(f"{name} frozen: the first call, with no deadline", max(first), DETECTION_SECONDS, "s", 2)
            p99 = statistics.quantiles(later, n=100)[-1]
            yield at_most(f"{name} {fault}: 99th percentile of calls while it is down", p99, 5, "ms", 2)
            yield at_most(f"{name} {fault}: slowest of {len(later):,} calls while it is down", max(later), 5, "ms", 2)
            yield at_most(f"{name} {fault}: service resumes after its return", max(resumed), RESUME_SECONDS, "s", 2)


def late_start(box: Sandbox, _: Scale) -> Iterator[Result]:
    for name, store, env in _stores(box):
        with dead(store):
            server = Server(box, env, RULES).start(healthy=False)
            # A pause between attempts that kept growing would show by now.
            time.sleep(RESUME_SECONDS)
            returning = time.monotonic()
        took = _seconds_until_served(server, returning)
        yield at_most(f"{name} down at start: service begins after its return", took, RESUME_SECONDS, "s", 2)


def sentinel_failover(box: Sandbox, _: Scale) -> Iterator[Result]:
    group = RedisSentinel(box, replicas=1)
    server = Server(box, group.env, RULES).start()
    group.master.process.kill()
    eventually(lambda: group.replicas[0].client.info("replication")["role"] == "master", "a promotion")
    took = _seconds_until_served(server, time.monotonic())
    yield at_most("Sentinel failover: service resumes after the promotion", took, RESUME_SECONDS, "s", 2)


def frozen_tls_master(box: Sandbox, _: Scale) -> Iterator[Result]:
    """Its kernel accepts connections, so the server is in a handshake when the sentinel names the successor."""
    tls, tls_env = _tls(box)
    group = RedisSentinel(box, replicas=1, tls=tls)
    [replica], [sentinel] = group.replicas, group.sentinels
    server = Server(box, {**group.env, **tls_env}, RULES).start()
    eventually(lambda: sentinel.client.sentinel_slaves(MASTER_NAME)[0]["master-link-status"] == "ok", "a candidate")

    def named_port() -> int:
        return int(sentinel.client.execute_command("SENTINEL", "get-master-addr-by-name", MASTER_NAME)[1])

    with frozen(group.master.process):
        server.client.hit()
        eventually(lambda: named_port() == replica.port, "the sentinel to name the replica")
        took = _seconds_until_served(server, time.monotonic())
    check = "Sentinel with TLS, master frozen: service resumes after its successor is named"
    yield at_most(check, took, RESUME_SECONDS, "s", 2)


def failure_modes(box: Sandbox, _: Scale) -> Iterator[Result]:
    redis = Redis(box)
    for mode, verdict in {"allow": OK, "deny": OVER_LIMIT, "local": OK}.items():
        stopwatch = Stopwatch(box, Server(box, redis.env | {"BACKEND_FAILURE_MODE": mode}, RULES).start())
        with frozen(redis.process):
            slowest = stopwatch.slowest_of_a_freeze(verdict, timeout=f"{ENVOY_TIMEOUT_MS}m")
        check = f"Redis frozen, `{mode}`: slowest verdict under a {ENVOY_TIMEOUT_MS} ms deadline, the first included"
        yield at_most(check, slowest, ENVOY_TIMEOUT_MS, "ms", 1)


def frozen_neighbour(box: Sandbox, _: Scale) -> Iterator[Result]:
    for name, kind in {"cluster master": "cluster", "memcached node": "memcache"}.items():
        shards = Shards(box, kind)
        stopwatch, stuck = Stopwatch(box, shards.server), FrameClient(box, shards.server.grpc_port)
        with frozen(shards.node.process):
            stuck.call(for_users(shards.user_on_it))
            stuck.flush()
            slowest = stopwatch.slowest_of_a_freeze(OK, shards.user_elsewhere)
        yield at_most(f"One {name} frozen: slowest call for another's key", slowest, ENVOY_TIMEOUT_MS, "ms", 1)
