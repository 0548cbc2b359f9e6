"""A server on a store of several nodes, one of which a test means to break."""

from collections.abc import Sequence

from harness.client import OK
from harness.faults import AMPLE, counts_by_user
from harness.memcached import Memcached, memcached_env
from harness.messages import for_users
from harness.redis import Redis
from harness.redis_cluster import RedisCluster
from harness.rules import rule, rule_file
from harness.sandbox import Sandbox
from harness.server import Env, Server

# Enough that a node is left without a key less than once in a million runs.
USERS = [f"user{number}" for number in range(40)]
PARTIAL_COVERAGE = ("--cluster-require-full-coverage", "no")


class Shards:
    """`kind` is `cluster` or `memcache`. Both users have been charged once."""

    def __init__(self, box: Sandbox, kind: str, env: Env | None = None) -> None:
        nodes: Sequence[Redis | Memcached]
        if kind == "cluster":
            cluster = RedisCluster(box, *PARTIAL_COVERAGE)
            nodes, store_env = cluster.masters, cluster.env
        else:
            nodes = servers = [Memcached(box), Memcached(box)]
            store_env = memcached_env(*servers)
        self.server = Server(box, {**store_env, **(env or {})}, rule_file(rule(limit=AMPLE))).start()
        assert self.server.client.outcome(for_users(*USERS)) == OK
        self.node = nodes[0]
        self.user_on_it, self.user_elsewhere = (min(counts_by_user(node)) for node in nodes[:2])
