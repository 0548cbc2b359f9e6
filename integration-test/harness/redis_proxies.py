"""Proxies in front of a store, which pass on only some of its commands."""

import yaml

from harness.envoy import OLDER_ENVOY, Envoy, cluster, listener, typed
from harness.memcached import Memcached
from harness.ports import LOOPBACK
from harness.process import Process
from harness.redis import Redis, redis_env
from harness.relay import Relay
from harness.sandbox import Sandbox

_PROXY = typed(
    "envoy.filters.network.redis_proxy",
    "envoy.extensions.filters.network.redis_proxy.v3.RedisProxy",
    stat_prefix="redis",
    settings={"op_timeout": "10s", "enable_hashtagging": True},
    prefix_routes={"catch_all_route": {"cluster": "redis"}},
)


class Twemproxy:
    """Shards keys over `servers`, and listens on a Unix socket. No key may be as long as `buffer`."""

    def __init__(
        self, box: Sandbox, *servers: Redis | Memcached | Relay, buffer: int = 16384, timeout_ms: int = 60_000
    ) -> None:
        is_redis = not isinstance(servers[0], Memcached)
        socket = box.path("nutcracker.sock")
        pool = {
            "listen": f"{socket} 0600",
            "redis": is_redis,
            "timeout": timeout_ms,
            "hash": "murmur",
            "hash_tag": "{}",
            "distribution": "modula",
            "servers": [f"{server.address}:1" for server in servers],
        }
        config = box.file("nutcracker.yaml", yaml.safe_dump({"counters": pool}))
        # Debian installs it outside an ordinary user's PATH.
        command = ["/usr/sbin/nutcracker", "--conf-file", str(config), "--stats-addr", LOOPBACK]
        self.process = Process(box, [*command, "--mbuf-size", buffer, "--stats-port", box.port()])
        self.process.wait_for_listener(socket)
        memcached_env = {"BACKEND_TYPE": "memcache", "MEMCACHE_HOST_PORT": str(socket)}
        self.env = {"REDIS_URL": str(socket)} if is_redis else memcached_env


class EnvoyRedisProxy:
    """Shards keys over `servers`, and listens on a TCP port."""

    def __init__(self, box: Sandbox, *servers: Redis) -> None:
        port = box.port()
        shards = cluster("redis", *(server.port for server in servers)) | {"lb_policy": "MAGLEV"}
        self.envoy = Envoy(box, {"static_resources": {"listeners": [listener(port, _PROXY)], "clusters": [shards]}})
        self.env = redis_env(f"{LOOPBACK}:{port}")


class EnvoyClusterProxy:
    """Envoy 1.39 before a cluster. It passes HELLO and MOVED on, and alone knows the nodes' password."""

    def __init__(self, box: Sandbox, nodes: list[Redis], password: str) -> None:
        port = box.port()
        upstream = cluster("redis", *(node.port for node in nodes))
        del upstream["type"]
        options = "envoy.extensions.filters.network.redis_proxy.v3.RedisProtocolOptions"
        login = typed(options, options, auth_password={"inline_string": password})["typed_config"]
        upstream |= {
            "lb_policy": "CLUSTER_PROVIDED",
            "cluster_type": typed(
                "envoy.clusters.redis", "google.protobuf.Struct", value={"cluster_refresh_rate": "3s"}
            ),
            "typed_extension_protocol_options": {"envoy.filters.network.redis_proxy": login},
        }
        Envoy(box, {"static_resources": {"listeners": [listener(port, _PROXY)], "clusters": [upstream]}}, OLDER_ENVOY)
        self.env = redis_env(f"{LOOPBACK}:{port}")
