"""A rate-limit server that admits everything, and keeps each call."""

import queue
from typing import Any

import grpc
from envoy.service.ratelimit.v3 import rls_pb2

from harness.grpc_server import serve_grpc
from harness.sandbox import Sandbox
from harness.waiting import LONGEST_WAIT
from harness.web import Json

# The published messages are older than this field, so it stays as bytes, after all that they know.
_IS_NEGATIVE_HITS = b"\x20\x01"


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace(",", "\\,")


def _descriptor(sent: Any) -> Json:
    """In the fields of `headgate explain --json`."""
    limit = None
    if sent.HasField("limit"):
        unit = sent.limit.DESCRIPTOR.fields_by_name["unit"].enum_type.values_by_number[sent.limit.unit]
        limit = {"requests_per_unit": sent.limit.requests_per_unit, "unit": unit.name.lower()}
    return {
        "descriptor": ",".join(f"{_escaped(entry.key)}={_escaped(entry.value)}" for entry in sent.entries),
        "hits_addend": sent.hits_addend.value if sent.HasField("hits_addend") else None,
        "refund": sent.SerializeToString().endswith(_IS_NEGATIVE_HITS),
        "limit": limit,
    }


class Recorder:
    def __init__(self, box: Sandbox) -> None:
        self._calls: queue.Queue[Json] = queue.Queue()

        def record(body: bytes, _context: object) -> bytes:
            call = rls_pb2.RateLimitRequest.FromString(body)
            self._calls.put({"domain": call.domain, "descriptors": [_descriptor(each) for each in call.descriptors]})
            return bytes(rls_pb2.RateLimitResponse(overall_code="OK").SerializeToString())

        service = "envoy.service.ratelimit.v3.RateLimitService"
        # One thread keeps the calls in their order.
        self.port = serve_grpc(box, service, "ShouldRateLimit", grpc.unary_unary_rpc_method_handler(record), threads=1)

    def take(self, count: int) -> list[Json]:
        return [self._calls.get(timeout=LONGEST_WAIT) for _ in range(count)]
