"""What the gRPC port says to clients that compress, speak an old protocol, or are not gRPC at all."""

import uuid

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest, ServerReflectionResponse

from harness.client import OK, Client
from harness.messages import METHOD, encoded
from harness.process import run
from harness.rules import request
from harness.server import Server
from harness.waiting import LONGEST_WAIT

GZIP = grpc.Compression.Gzip


@pytest.fixture
def server(box):
    return Server(box).start()


def response_head(server, path, *options):
    curl = ["curl", "--silent", "--include", "--noproxy", "*", "--http2-prior-knowledge"]
    return run([*curl, *options, f"http://{server.address}{path}"]).stdout


def test_health_and_reflection_take_gzip(server):
    # gRPC compresses only what gets shorter.
    name = "x" * 500
    channel = server.client.channel
    reflect = channel.stream_stream(
        "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
        ServerReflectionRequest.SerializeToString,
        ServerReflectionResponse.FromString,
    )
    check = health_pb2_grpc.HealthStub(channel).Check

    [listed] = reflect(iter([ServerReflectionRequest(list_services=name)]), LONGEST_WAIT, compression=GZIP)
    healthy = check(health_pb2.HealthCheckRequest(service="ratelimit"), LONGEST_WAIT, compression=GZIP)
    unknown = check.future(health_pb2.HealthCheckRequest(service=name), LONGEST_WAIT, compression=GZIP)

    assert listed.list_services_response.service
    assert healthy.status == health_pb2.HealthCheckResponse.SERVING
    assert unknown.code() == grpc.StatusCode.NOT_FOUND


# The health service answers from the headers, and resets the stream if a body is still to come.
# HTTP/2 allows that, but curl then drops the answer.
@pytest.mark.parametrize(
    ("path", "message"), [(METHOD, "\1\0\0\0\1x"), ("/grpc.health.v1.Health/Check", None)], ids=["limit", "health"]
)
def test_an_unknown_compression_is_told_what_is_accepted(box, server, path, message):
    body = ["--data-binary", f"@{box.file('body', message)}"] if message else ["-X", "POST"]
    headers = ["-H", "content-type: application/grpc", "-H", "grpc-encoding: snappy"]

    head = response_head(server, path, *headers, *body)

    assert "grpc-status: 12" in head
    assert "grpc-accept-encoding: gzip" in head


@pytest.mark.parametrize(
    ("path", "options", "status"),
    [
        ("/healthcheck", [], 415),
        (METHOD, ["-X", "POST", "-H", "content-type: application/json"], 415),
        (METHOD, ["-X", "POST", "-H", "content-type: application/grpc-web"], 415),
        (METHOD, ["-H", "content-type: application/grpc"], 405),
        (METHOD, ["-X", "POST", "-H", "content-type: application/grpc+proto"], 200),
    ],
    ids=["plain-get", "json", "grpc-web", "grpc-get", "grpc-subtype"],
)
def test_only_grpc_gets_the_status_200(server, path, options, status):
    assert response_head(server, path, *options).startswith(f"HTTP/2 {status}")


@pytest.mark.parametrize("package", ["envoy.service.ratelimit.v2", "pb.lyft.ratelimit"])
def test_an_old_protocol_is_named_in_the_reply_and_the_log(server, package):
    method = server.client.channel.unary_unary(f"/{package}.RateLimitService/ShouldRateLimit")

    call = method.future(encoded(request()), LONGEST_WAIT)

    assert call.code() == grpc.StatusCode.UNIMPLEMENTED
    assert package in call.details()
    assert server.wait_for_log(package, "transport_api_version")
    assert server.client.hit() == OK


def test_an_abstract_socket_is_named_as_in_go(box):
    name = f"headgate-{uuid.uuid4()}"
    server = Server(box, {"GRPC_UDS": f"@{name}"}).spawn()

    server.process.wait_until(lambda: "is serving" in server.process.stdout(), "to serve")

    assert Client(box, f"unix-abstract:{name}").hit() == OK
