"""A Redis master, its replicas, and the sentinels that watch them."""

from harness.certificates import ServerTls
from harness.ports import LOOPBACK
from harness.redis import Redis, redis_env
from harness.sandbox import Sandbox
from harness.waiting import eventually

MASTER_NAME = "counters"


class RedisSentinel:
    def __init__(
        self,
        box: Sandbox,
        *,
        replicas: int = 0,
        sentinels: int = 1,
        password: str | None = None,
        sentinel_password: str | None = None,
        tls: ServerTls | None = None,
    ) -> None:
        self.master = Redis(box, "--repl-diskless-sync-delay", 0, password=password, tls=tls)
        self.replicas = [
            Redis(box, "--replicaof", LOOPBACK, self.master.port, password=password, tls=tls) for _ in range(replicas)
        ]
        # A sentinel learns of replicas from the master, at once only if they are there when it starts.
        eventually(lambda: all(node.is_synchronised() for node in self.replicas), "the replicas to catch up")

        config = [
            f"sentinel monitor {MASTER_NAME} {LOOPBACK} {self.master.port} {sentinels // 2 + 1}",
            f"sentinel down-after-milliseconds {MASTER_NAME} 2000",
            f"sentinel failover-timeout {MASTER_NAME} 5000",
            *([f"sentinel auth-pass {MASTER_NAME} {password}"] if password else []),
        ]
        self.sentinels = [
            Redis(box, "--sentinel", config="\n".join(config) + "\n", password=sentinel_password, tls=tls)
            for _ in range(sentinels)
        ]
        self.env = redis_env(",".join([MASTER_NAME, *(node.address for node in self.sentinels)]), "sentinel")
