"""The stores by name, for tests that run on each of them."""

from harness.memcached import Memcached
from harness.redis import Redis
from harness.sandbox import Sandbox

STORES = ["memory", "redis", "memcache"]


class Memory:
    """The embedded store, which needs no process."""

    def __init__(self) -> None:
        self.env = {"BACKEND_TYPE": "memory"}


Store = Memory | Redis | Memcached


def start_store(box: Sandbox, name: str) -> Store:
    if name == "memory":
        return Memory()
    return Redis(box) if name == "redis" else Memcached(box)
