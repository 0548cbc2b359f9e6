"""A gRPC client for the rate-limit and health services."""

import grpc
from envoy.service.ratelimit.v3 import rls_pb2, rls_pb2_grpc
from google.protobuf import json_format
from grpc_health.v1 import health_pb2, health_pb2_grpc

from harness.rules import DOMAIN, LIMIT, descriptor, request
from harness.sandbox import Sandbox
from harness.waiting import LONGEST_WAIT
from harness.web import Json

OK, OVER_LIMIT, ERROR = "OK", "OVER_LIMIT", "ERROR"

# What `Client.exhaust` returns when the default rule is enforced.
ENFORCED = [OK] * LIMIT + [OVER_LIMIT]

_IS_NEGATIVE_HITS = b"\x20\x01"  # Field 4 of a descriptor, which is newer than the Python bindings.

_OPTIONS = [
    ("grpc.enable_http_proxy", 0),
    # Each client has its own connection, and so its own TLS handshake.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 100),
]


def message_of(body: Json) -> rls_pb2.RateLimitRequest:
    """A request in proto3 JSON form, as a message."""
    message = json_format.ParseDict(body, rls_pb2.RateLimitRequest(), ignore_unknown_fields=True)
    for given, parsed in zip(body.get("descriptors", []), message.descriptors, strict=True):
        if given.get("isNegativeHits"):
            parsed.MergeFromString(_IS_NEGATIVE_HITS)
    return message


class Client:
    """One connection to `target`, which is `host:port` or `unix:path`."""

    def __init__(self, box: Sandbox, target: str, tls: grpc.ChannelCredentials | None = None) -> None:
        channel = grpc.secure_channel(target, tls, _OPTIONS) if tls else grpc.insecure_channel(target, _OPTIONS)
        self.channel = box.enter_context(channel)
        self._stub = rls_pb2_grpc.RateLimitServiceStub(self.channel)

    def reply(
        self, body: Json, timeout: float = LONGEST_WAIT, headers: dict[str, str] | None = None
    ) -> rls_pb2.RateLimitResponse:
        return self._stub.ShouldRateLimit(message_of(body), timeout=timeout, metadata=tuple((headers or {}).items()))

    def ask(self, body: Json, timeout: float = LONGEST_WAIT, headers: dict[str, str] | None = None) -> Json:
        """The reply in proto3 JSON form, or {"error": message, "status": gRPC code}."""
        try:
            reply = self.reply(body, timeout, headers)
        except grpc.RpcError as failure:
            return {"error": failure.details(), "status": failure.code().name}
        return json_format.MessageToDict(reply)

    def outcome(self, body: Json, timeout: float = LONGEST_WAIT) -> str:
        """OK, OVER_LIMIT or ERROR."""
        return str(self.ask(body, timeout).get("overallCode", ERROR))

    def hit(self, user: str = "alice", domain: str = DOMAIN) -> str:
        return self.outcome(request(descriptor(user=user), domain=domain))

    def hits(self, count: int, user: str = "alice") -> list[str]:
        return [self.hit(user) for _ in range(count)]

    def exhaust(self, user: str = "alice") -> list[str]:
        """The outcomes of one hit more than the default rule admits."""
        return self.hits(LIMIT + 1, user)

    def limit(self, domain: str = DOMAIN) -> int | None:
        """The limit that now applies to a user, found without charging one."""
        look = descriptor(user="onlooker") | {"hitsAddend": "0"}
        status = self.ask(request(look, domain=domain)).get("statuses", [{}])[0]
        return int(status["currentLimit"].get("requestsPerUnit", 0)) if "currentLimit" in status else None

    def health(self, service: str = "ratelimit") -> str:
        """SERVING or NOT_SERVING, or the gRPC code of a failed check."""
        try:
            reply = health_pb2_grpc.HealthStub(self.channel).Check(
                health_pb2.HealthCheckRequest(service=service), timeout=LONGEST_WAIT
            )
        except grpc.RpcError as failure:
            return failure.code().name
        return str(health_pb2.HealthCheckResponse.ServingStatus.Name(reply.status))
