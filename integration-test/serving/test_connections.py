"""Clients that are slow, idle or very many."""

import contextlib
import resource
import socket

import pytest

from harness.client import ENFORCED, ERROR, OK
from harness.faults import wait_until_served
from harness.frames import DATA, FrameClient, prefixed
from harness.messages import encoded, for_users
from harness.paths import BINARY
from harness.ports import LOOPBACK
from harness.rules import request, rule, rule_file
from harness.server import Server
from harness.waiting import LONGEST_WAIT, eventually, settled

HALF_A_POST = b"POST /json HTTP/1.1\r\nHost: headgate\r\nContent-Length: 100\r\n\r\n{"


def connect(box, port, first_bytes=b""):
    connection = box.enter_context(socket.create_connection((LOOPBACK, port), LONGEST_WAIT))
    with contextlib.suppress(ConnectionError):
        connection.sendall(first_bytes)
    return connection


def assert_serves_newcomers(server):
    assert server.connect().exhaust("newcomer") == ENFORCED
    assert server.post(for_users("poster")).status == 200
    assert server.healthy()


@pytest.mark.parametrize(
    ("port", "first_bytes"),
    [
        ("grpc_port", b""),
        ("grpc_port", b"PRI * HTTP/2"),
        ("http_port", b""),
        ("http_port", b"POST /json HTTP/1.1\r\nHo"),
        ("debug_port", b""),
    ],
)
def test_connections_that_never_ask_make_room_and_leave_a_working_one_alone(box, port, first_bytes):
    server = Server(box, {"MAX_CONNECTIONS": 32}).start()
    envoy = FrameClient(box, server.grpc_port)
    assert envoy.outcome(envoy.call(request())) == OK

    for _ in range(150):
        connect(box, getattr(server, port), first_bytes)
    eventually(lambda: server.metrics.value("headgate_connections_evicted_total") >= 150 - 32, "evictions")

    assert_serves_newcomers(server)
    assert envoy.outcome(envoy.call(request())) == OK
    assert eventually(lambda: server.metrics.value("headgate_connections") <= 32, "the cap to hold")
    assert server.wait_for_log("MAX_CONNECTIONS")


def test_connections_that_stall_in_a_request_make_room(box):
    server = Server(box, {"MAX_CONNECTIONS": 32}).start()

    for _ in range(100):
        connect(box, server.http_port, HALF_A_POST)
    eventually(lambda: server.metrics.value("headgate_connections_evicted_total") >= 100 - 32, "evictions")

    assert_serves_newcomers(server)


def test_unfinished_requests_take_no_place_among_the_calls_in_flight(box):
    server = Server(box, {"MAX_IN_FLIGHT": 2}).start()
    slow = FrameClient(box, server.grpc_port)
    for _ in range(200):
        slow.queue(DATA, slow.begin(), prefixed(encoded(request()))[:-1])
    for _ in range(20):
        connect(box, server.http_port, HALF_A_POST)

    assert slow.outcome(slow.call(request())) == OK
    assert_serves_newcomers(server)


def test_unfinished_requests_may_hold_128_mib_and_small_ones_pass_even_then(box):
    server = Server(box).start()
    all_but_a_byte = b"POST /json HTTP/1.1\r\nHost: headgate\r\nContent-Length: 4000001\r\n\r\n" + bytes(4_000_000)

    for _ in range(36):
        connect(box, server.http_port, all_but_a_byte)

    assert server.wait_for_log("being shed", "128 MiB")
    assert_serves_newcomers(server)


def test_a_client_that_reads_no_replies_holds_up_nobody_on_its_worker(box):
    server = Server(box, {"WORKER_THREADS": 1}).start()
    deaf = FrameClient(box, server.grpc_port)
    for _ in range(100):
        deaf.call(for_users(*["deaf"] * 200))
    deaf.flush()

    assert_serves_newcomers(server)


def test_a_request_or_a_handshake_that_never_finishes_is_ended(box):
    server = Server(box).start()
    silent, posting = connect(box, server.grpc_port), connect(box, server.http_port, HALF_A_POST)
    caller = FrameClient(box, server.grpc_port)

    assert caller.outcome(caller.begin()) == ERROR
    assert posting.recv(12) == b"HTTP/1.1 408"
    while silent.recv(1024):
        pass
    assert caller.outcome(caller.call(request())) == OK


def evictions(server):
    try:
        return server.metrics.value("headgate_connections_evicted_total")
    except ConnectionError:
        # During a flood, the scrape's own connection may be the one that is evicted.
        return 0


def test_clients_cannot_take_the_descriptors_that_the_store_and_the_rules_need(box, redis):
    server = Server(box, redis.env, command=("prlimit", "--nofile=128:128", BINARY)).start()
    for _ in range(300):
        connect(box, server.grpc_port)
    eventually(lambda: evictions(server) >= 300 - 64, "evictions")

    redis.drop_connections()
    wait_until_served(server.client)
    assert_serves_newcomers(server)
    server.write(rule_file(rule(limit=7)))
    assert settled(server.client.limit, 7) == 7


def test_running_out_of_descriptors_does_not_stop_the_accept_loop(box):
    server = Server(box).start()
    limits = resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE)

    # Lowered behind the server's back, as when the whole system runs out.
    resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    for port in (server.grpc_port, server.http_port, server.debug_port):
        connect(box, port)
    server.wait_for_log("cannot accept a connection")
    resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, limits)

    assert_serves_newcomers(server)
    assert server.metrics.value("headgate_accept_errors_total") > 0
