"""Every place where all four algorithms can count. A cluster is slow to form, so the tests of a file share one."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from harness.redis import Redis
from harness.redis_cluster import RedisCluster
from harness.redis_proxies import EnvoyRedisProxy, Twemproxy
from harness.redis_sentinel import RedisSentinel
from harness.sandbox import Sandbox

REDIS_BACKENDS = ["redis", "valkey", "sentinel", "cluster", "twemproxy", "envoy-proxy"]
# Once the master is found, Sentinel is one Redis, so the long suites leave it out.
BACKENDS = ["memory", *(name for name in REDIS_BACKENDS if name != "sentinel")]


@dataclass(frozen=True)
class Backend:
    env: dict[str, str]
    nodes: list[Redis]

    def emptied(self) -> "Backend":
        for node in self.nodes:
            node.client.flushall()
        return self

    def lifetimes(self) -> dict[str, int]:
        """The milliseconds that each key has left; -1 is for ever."""
        return {key: node.client.pttl(key) for node in self.nodes for key in node.client.keys("*")}

    def calls(self, *commands: str) -> int:
        """How often the nodes have run these commands."""
        stats = [node.client.info("commandstats") for node in self.nodes]
        return sum(each.get(f"cmdstat_{command}", {}).get("calls", 0) for each in stats for command in commands)


def _start(box: Sandbox, name: str) -> Backend:
    if name == "memory":
        return Backend({"BACKEND_TYPE": "memory"}, [])
    if name in ("redis", "valkey"):
        redis = Redis(box, program=name)
        return Backend(redis.env, [redis])
    if name == "sentinel":
        sentinel = RedisSentinel(box)
        return Backend(sentinel.env, [sentinel.master])
    if name == "cluster":
        cluster = RedisCluster(box)
        return Backend(cluster.env, cluster.masters)
    shards = [Redis(box), Redis(box)]
    return Backend((Twemproxy(box, *shards) if name == "twemproxy" else EnvoyRedisProxy(box, *shards)).env, shards)


@contextlib.contextmanager
def running_backend(name: str) -> Iterator[Backend]:
    with tempfile.TemporaryDirectory(prefix="headgate-") as folder, Sandbox(Path(folder)) as box:
        yield _start(box, name)
