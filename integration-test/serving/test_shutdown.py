"""SIGTERM: going unhealthy, draining, flushing, and a rolling restart."""

import signal
import socket

import pytest

from harness.client import ENFORCED, OK
from harness.faults import AMPLE, counts_by_user
from harness.frames import FrameClient
from harness.messages import for_users
from harness.ports import LOOPBACK, listening
from harness.relay import Relay
from harness.rollout import roll_under_load
from harness.rules import request, rule, rule_file
from harness.server import Server
from harness.statsd import StatsdSink
from harness.waiting import eventually, settled

# Longer than a test waits for an exit.
LONG = "10m"


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_idle_connections_do_not_hold_up_the_exit(box, number):
    server = Server(box, {"SHUTDOWN_TIMEOUT": LONG}).start()
    server.client.hit()
    for port in (server.grpc_port, server.http_port, server.debug_port):
        box.enter_context(socket.create_connection((LOOPBACK, port)))

    server.process.signal(number)

    assert server.process.exit_code() == 0


def test_the_delay_is_spent_unhealthy_but_serving_and_a_second_signal_ends_it(box):
    server = Server(box, {"SHUTDOWN_DELAY": LONG}).start()

    server.process.signal(signal.SIGTERM)

    assert settled(server.healthy, False) is False
    assert server.client.health() == "NOT_SERVING"
    assert server.connect().exhaust() == ENFORCED
    assert server.post(for_users("bob")).status == 200
    server.process.signal(signal.SIGTERM)
    assert server.process.exit_code() == 0


def test_a_call_in_flight_is_answered_after_goaway(box, redis):
    relay = Relay(box, redis)
    server = Server(box, relay.env).start()
    caller = FrameClient(box, server.grpc_port)

    with relay.congested(server):
        stream = caller.call(request())
        caller.flush()
        assert settled(lambda: server.metrics.value("headgate_calls_in_flight"), 2) == 2
        server.process.signal(signal.SIGTERM)
        caller.wait_for_goaway()
        eventually(lambda: not listening(server.grpc_port), "the port to close")

    assert caller.outcome(stream) == OK
    assert server.process.exit_code() == 0
    assert counts_by_user(redis)["alice"] == 1


def test_the_drain_gives_up_at_its_timeout(box, redis):
    relay = Relay(box, redis)
    server = Server(box, relay.env | {"SHUTDOWN_TIMEOUT": "200ms", "REDIS_TIMEOUT": LONG}).start()

    with relay.congested(server):
        server.process.signal(signal.SIGTERM)
        assert server.process.exit_code() == 0

    assert server.log_lines("SHUTDOWN_TIMEOUT")


def test_unsent_stats_and_hits_are_flushed(box, redis):
    sink, synced = StatsdSink(box), rule(limit=AMPLE)
    synced["rate_limit"]["sync_interval"] = LONG
    server = Server(box, redis.env | sink.env | {"STATS_FLUSH_INTERVAL": LONG}, rule_file(synced)).start()
    assert server.client.hits(20) == [OK] * 20

    server.process.signal(signal.SIGTERM)

    assert server.process.exit_code() == 0
    assert redis.total() == 20
    assert settled(lambda: sink.totals()["ratelimit.service.rate_limit.shop.user.total_hits"], 20) == 20


def test_a_rolling_restart_behind_a_fail_closed_envoy_fails_no_request_and_loses_no_count(box, redis):
    assert roll_under_load(box, redis) == {200: redis.total()}
