"""A Redis cluster of three masters."""

import contextlib
from collections.abc import Iterator

from harness.certificates import ServerTls
from harness.ports import LOOPBACK
from harness.redis import Redis, redis_env
from harness.sandbox import Sandbox
from harness.waiting import eventually

_SLOTS = 16384
_MASTERS = 3


class RedisCluster:
    """With `replicated`, each master has one replica. Under TLS, the nodes need `tls.client_authority` to meet."""

    def __init__(
        self,
        box: Sandbox,
        *options: str | int,
        replicated: bool = False,
        password: str | None = None,
        tls: ServerTls | None = None,
        program: str | None = None,
    ) -> None:
        bus_ports = [box.port() for _ in range(_MASTERS * (2 if replicated else 1))]
        self.nodes = [
            Redis(
                box,
                *("--cluster-enabled", "yes", "--cluster-port", bus_port, "--repl-diskless-sync-delay", 0, *options),
                password=password,
                tls=tls,
                program=program,
            )
            for bus_port in bus_ports
        ]
        self.masters, self.replicas = self.nodes[:_MASTERS], self.nodes[_MASTERS:]
        self.env = redis_env(",".join(node.address for node in self.masters), "cluster")

        for index, master in enumerate(self.masters):
            _cluster(master, "ADDSLOTSRANGE", _SLOTS * index // _MASTERS, _SLOTS * (index + 1) // _MASTERS - 1)
            _cluster(master, "SET-CONFIG-EPOCH", index + 1)
        # Introducing every pair is quicker than waiting for gossip.
        for index, node in enumerate(self.nodes):
            for other, bus_port in zip(self.nodes[:index], bus_ports, strict=False):
                _cluster(node, "MEET", LOOPBACK, other.port, bus_port)
        eventually(lambda: all(map(self._is_ready, self.nodes)), "the cluster to form")

        for master, replica in zip(self.masters, self.replicas, strict=False):
            _cluster(replica, "REPLICATE", _cluster(master, "MYID"))
        eventually(lambda: all(node.is_synchronised() for node in self.replicas), "the replicas to catch up")

    def _is_ready(self, node: Redis) -> bool:
        known = _cluster(node, "NODES")
        has_met_all = len(known.splitlines()) == len(self.nodes) and "handshake" not in known
        info = _cluster(node, "INFO")
        return has_met_all and "cluster_state:ok" in info and f"cluster_slots_assigned:{_SLOTS}" in info

    @contextlib.contextmanager
    def down(self) -> Iterator[None]:
        """One slot has no master, so every node answers CLUSTERDOWN, as in a failover."""
        # The owner goes first, so that its gossip does not fill the gap again.
        for master in self.masters:
            _cluster(master, "DELSLOTS", 0)
        eventually(lambda: all("state:fail" in _cluster(each, "INFO") for each in self.masters), "the cluster to fail")
        yield
        _cluster(self.masters[0], "ADDSLOTS", 0)
        eventually(lambda: all(map(self._is_ready, self.masters)), "the cluster to return")

    def total(self) -> int:
        return sum(master.total() for master in self.masters)


def _cluster(node: Redis, *words: str | int) -> str:
    return str(node.client.execute_command("CLUSTER", *words))
