"""Requests as protobuf bytes, for those that are too large, too many or too odd to go through JSON."""

from collections.abc import Iterable

import grpc
from envoy.service.ratelimit.v3 import rls_pb2

from harness.client import Client, message_of
from harness.rules import DOMAIN, descriptor, request
from harness.waiting import LONGEST_WAIT
from harness.web import Json

METHOD = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"


def for_users(*users: str) -> Json:
    """A request with one descriptor for each user."""
    return request(*(descriptor(user=user) for user in users))


def encoded(body: Json) -> bytes:
    return bytes(message_of(body).SerializeToString())


def encoded_for_users(users: Iterable[str], override: int | None = None) -> bytes:
    """Like `for_users`, and many times quicker. `override` is a limit for the day that each descriptor brings."""
    message = rls_pb2.RateLimitRequest(domain=DOMAIN)
    for user in users:
        added = message.descriptors.add()
        added.entries.add(key="user", value=user)
        if override is not None:
            added.limit.requests_per_unit, added.limit.unit = override, "DAY"
    return bytes(message.SerializeToString())


def send(client: Client, message: bytes, compression: grpc.Compression | None = None) -> Json:
    """The overall code and the number of statuses, or {"error": message, "status": gRPC code}."""
    call: grpc.UnaryUnaryMultiCallable[bytes, bytes] = client.channel.unary_unary(METHOD)
    try:
        answer = call(message, timeout=LONGEST_WAIT, compression=compression)
    except grpc.RpcError as failure:
        return {"error": failure.details(), "status": failure.code().name}
    reply = rls_pb2.RateLimitResponse.FromString(answer)
    return {"overallCode": rls_pb2.RateLimitResponse.Code.Name(reply.overall_code), "statuses": len(reply.statuses)}
