"""Where the server listens, what else its ports offer, and how long a connection lives."""

import socket
import time

import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest, ServerReflectionResponse

from harness.client import ENFORCED, OK, OVER_LIMIT, Client
from harness.frames import FrameClient
from harness.gateway import ENFORCED_BY_ENVOY, EXAMPLE_RULES, Gateway
from harness.load import concurrently, in_background
from harness.ports import LOOPBACK, listening
from harness.rules import LIMIT, request
from harness.server import Server
from harness.waiting import LONGEST_WAIT, eventually
from harness.web import fetch

ISTIO_CLUSTER = "outbound|8081||ratelimit.default.svc.cluster.local"
RATE_LIMIT_SERVICE = "envoy.service.ratelimit.v3.RateLimitService"
HOSTS = ["HOST", "GRPC_HOST", "DEBUG_HOST"]
SHORT_LIVED = {"GRPC_MAX_CONNECTION_AGE": "300ms", "GRPC_MAX_CONNECTION_AGE_GRACE": "30s"}


def test_json_answers_200_then_429_and_400_for_a_bad_request(box):
    server = Server(box).start()

    assert [server.post(request()).status for _ in range(LIMIT + 1)] == [200] * LIMIT + [429]
    assert server.post("{").status == 400


def test_the_health_check_says_ok(box):
    response = fetch(Server(box).start().http_port, "/healthcheck")

    assert (response.status, response.text) == (200, "OK")


def test_the_debug_index_lists_its_pages(box):
    server = Server(box).start()
    server.client.hit()

    for page in ("/rlconfig", "/stats", "/metrics"):
        assert page in server.debug_page("/")
        assert "shop" in server.debug_page(page)


def test_grpc_on_a_unix_socket_in_place_of_the_port(box):
    server = Server(box, {"GRPC_UDS": box.path("grpc.sock")}).start()

    assert server.client.exhaust() == ENFORCED
    assert not listening(server.grpc_port)


def test_a_socket_left_by_a_killed_server_does_not_stop_the_next(box):
    env = {"GRPC_UDS": box.path("grpc.sock")}
    Server(box, env).start().process.kill()

    assert Server(box, env).start().client.exhaust() == ENFORCED


def test_an_ipv6_address(box):
    server = Server(box, dict.fromkeys(HOSTS, "::1")).spawn()
    ports = [server.http_port, server.grpc_port, server.debug_port]
    server.process.wait_until(lambda: all(listening(port, "::1") for port in ports), "to listen")

    assert Client(box, f"[::1]:{server.grpc_port}").exhaust() == ENFORCED
    assert not any(listening(port) for port in ports)


@pytest.mark.parametrize(("host", "in_url"), [(LOOPBACK, LOOPBACK), ("::1", "[::1]")])
def test_a_bare_double_colon_is_dual_stack(box, host, in_url):
    server = Server(box, dict.fromkeys(HOSTS, "::")).start()

    assert Client(box, f"{in_url}:{server.grpc_port}").exhaust() == ENFORCED
    assert fetch(server.http_port, "/healthcheck", host=host).status == 200
    assert fetch(server.debug_port, "/rlconfig", host=host).status == 200


def test_a_port_in_use_stops_the_start_and_is_named(box):
    taken = box.enter_context(socket.create_server((LOOPBACK, 0))).getsockname()[1]
    server = Server(box, {"GRPC_PORT": taken}).spawn()

    assert server.process.exit_code() == 1
    assert str(taken) in server.log()


@pytest.mark.parametrize("service", ["ratelimit", ""])
def test_grpc_health_has_one_state_with_or_without_a_service_name(box, service):
    server = Server(box, {"HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED": "true"}, rules={}).start(healthy=False)
    assert server.client.health(service) == "NOT_SERVING"

    server.write(EXAMPLE_RULES)
    server.wait_until_healthy()

    assert server.client.health(service) == "SERVING"


def test_grpc_health_does_not_know_other_services(box):
    assert Server(box).start().client.health("other") == "NOT_FOUND"


@pytest.mark.parametrize("version", ["v1", "v1alpha"])
def test_reflection_describes_the_service(box, version):
    reflect = (
        Server(box)
        .start()
        .client.channel.stream_stream(
            f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo",
            ServerReflectionRequest.SerializeToString,
            ServerReflectionResponse.FromString,
        )
    )
    questions = [
        ServerReflectionRequest(list_services=""),
        ServerReflectionRequest(file_containing_symbol=RATE_LIMIT_SERVICE),
    ]

    listed, described = reflect(iter(questions), timeout=LONGEST_WAIT)

    assert {each.name for each in listed.list_services_response.service} >= {
        RATE_LIMIT_SERVICE,
        "grpc.health.v1.Health",
    }
    files = map(FileDescriptorProto.FromString, described.file_descriptor_response.file_descriptor_proto)
    assert "ShouldRateLimit" in [method.name for file in files for service in file.service for method in service.method]


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_istios_authority_behind_envoy(box, authority, tls):
    env = authority.issue().serving_env() if tls else {}
    gateway = Gateway(box, Server(box, env, EXAMPLE_RULES).start()).with_cluster_name(ISTIO_CLUSTER)
    if tls:
        gateway.with_tls(authority)

    assert gateway.start().exhaust() == ENFORCED_BY_ENVOY
    # Later calls refer to the authority by its index in the header table, so they must share a connection.
    assert gateway.envoy.stat(f"cluster.{ISTIO_CLUSTER}.upstream_cx_total") == 1


def test_no_call_from_envoy_fails_while_old_connections_are_retired(box):
    gateway = Gateway(box, Server(box, SHORT_LIVED, EXAMPLE_RULES).start()).start()

    with in_background(lambda _: gateway.get().status) as statuses:
        eventually(lambda: gateway.envoy.stat("cluster.headgate.upstream_cx_total") > 5, "several connections")

    assert statuses.keys() <= {200, 429}
    assert gateway.envoy.stat("cluster.headgate.upstream_cx_close_notify") > 0


def test_no_call_from_a_grpc_client_fails_or_counts_twice_while_old_connections_are_retired(box, redis):
    client = Server(box, redis.env | SHORT_LIVED).start().client

    with in_background(lambda _: client.hit()) as outcomes:
        time.sleep(2)

    assert outcomes == {OK: LIMIT, OVER_LIMIT: redis.total() - LIMIT}


def test_connections_are_told_to_go_away_at_different_ages(box):
    server = Server(box, {"GRPC_MAX_CONNECTION_AGE": "3s"}).start()

    def age_at_goaway(_):
        opened = time.monotonic()
        FrameClient(box, server.grpc_port).wait_for_goaway()
        return time.monotonic() - opened

    ages = concurrently(age_at_goaway, 24, workers=24)

    assert min(ages) >= 2.7
    assert max(ages) - min(ages) > 0.1
