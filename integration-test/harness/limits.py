"""Rules that choose their algorithm, and calls that charge them."""

from dataclasses import dataclass

from harness.client import Client
from harness.rules import descriptor, request
from harness.web import Json

ALGORITHMS = ["fixed_window", "sliding_log", "sliding_window", "gcra"]


def limit(algorithm: str, requests: int = 10, unit: str = "day", **fields: object) -> Json:
    return {"algorithm": algorithm, "unit": unit, "requests_per_unit": requests, **fields}


def limited(*limits: Json, key: str = "user", **fields: object) -> Json:
    return {"key": key, **({"rate_limit": limits[0]} if len(limits) == 1 else {"rate_limits": list(limits)}), **fields}


@dataclass(frozen=True)
class Status:
    code: str
    remaining: int
    reset: int
    limit: int | None

    @staticmethod
    def of(status: Json) -> "Status":
        reset = int(status.get("durationUntilReset", "0s").removesuffix("s"))
        size = status["currentLimit"].get("requestsPerUnit", 0) if "currentLimit" in status else None
        return Status(status["code"], status.get("limitRemaining", 0), reset, size)

    @property
    def outcome(self) -> tuple[str, int]:
        return self.code, self.remaining


def statuses(client: Client, body: Json) -> list[Status]:
    reply = client.ask(body)
    assert "statuses" in reply, reply
    return [Status.of(status) for status in reply["statuses"]]


def charge(client: Client, hits: int = 1, **entries: str) -> Status:
    """Zero hits peek, and fewer are a refund. With no entry given, the descriptor is the user alice."""
    addend = {"hitsAddend": str(abs(hits)), "isNegativeHits": hits < 0}
    return statuses(client, request(descriptor(**entries or {"user": "alice"}) | addend))[0]


def outcomes(client: Client, *addends: int) -> list[tuple[str, int]]:
    """The code and the remaining count after each of alice's charges."""
    return [charge(client, hits).outcome for hits in addends]
