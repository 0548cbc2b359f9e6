"""More calls than the server or its store can take."""

import itertools
import time

import pytest

from harness.client import ERROR, OK
from harness.faults import counts_by_user, frozen, wait_until_served
from harness.frames import FrameClient
from harness.messages import for_users
from harness.relay import Relay
from harness.rules import request
from harness.server import Server
from harness.waiting import settled


def wait_for_calls_in_flight(server, count):
    assert settled(lambda: server.metrics.value("headgate_calls_in_flight"), count) == count


def test_calls_past_the_cap_are_shed_uncounted_while_health_checks_answer(box, redis):
    relay = Relay(box, redis)
    # The call that congests the relay is so large that it takes five places.
    server = Server(box, relay.env | {"MAX_IN_FLIGHT": 9}).start()
    caller = FrameClient(box, server.grpc_port)

    with relay.congested(server):
        waiting = [caller.call(for_users(f"patient{number}")) for number in range(4)]
        caller.flush()
        wait_for_calls_in_flight(server, 5)

        shed = server.client.ask(request())
        assert (shed["status"], "MAX_IN_FLIGHT" in shed["error"]) == ("RESOURCE_EXHAUSTED", True)
        assert server.post(request()).status == 503
        assert {caller.outcome(stream) for stream in [caller.call(request()) for _ in range(200)]} == {ERROR}
        assert (server.healthy(), server.client.health()) == (True, "SERVING")

    assert [caller.outcome(stream) for stream in waiting] == [OK] * 4
    assert server.metrics.value("headgate_shed_calls_total") == 202
    assert server.wait_for_log("being shed", "MAX_IN_FLIGHT")
    wait_for_calls_in_flight(server, 0)
    assert counts_by_user(redis)["alice"] == 0
    assert server.client.hit() == OK


def test_a_call_that_has_waited_a_second_with_no_caller_is_dropped(box, redis):
    relay = Relay(box, redis)
    server = Server(box, relay.env | {"REDIS_TIMEOUT": "5m"}).start()
    caller = FrameClient(box, server.grpc_port)

    with relay.congested(server):
        expiring = [caller.call(request(), timeout="100m") for _ in range(10)]
        assert [caller.outcome(stream) for stream in expiring] == [ERROR] * 10
        wait_for_calls_in_flight(server, 1)
    wait_until_served(server.client)

    assert counts_by_user(redis)["alice"] == 0
    assert server.metrics.value("headgate_expired_calls_total") == 10


def test_a_call_that_arrives_expired_is_charged(box, redis):
    server = Server(box, redis.env).start()
    caller = FrameClient(box, server.grpc_port)

    caller.outcome(caller.call(request(), timeout="1n"))

    assert settled(redis.total, 1) == 1


@pytest.mark.parametrize("stop_increment", [False, True])
@pytest.mark.parametrize("leaving", ["cancel", "hang up"])
def test_calls_are_charged_though_their_callers_leave_during_a_pause(box, redis, leaving, stop_increment):
    server = Server(box, redis.env | {"STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT": stop_increment}).start()
    attempts = itertools.count()

    # On a busy machine, the pause may outlast the second after which the calls are dropped.
    def charged_through_a_pause():
        wait_until_served(server.client)
        users = [f"user{next(attempts)}" for _ in range(2)]
        caller = FrameClient(box, server.grpc_port)
        with frozen(redis.process):
            streams = [caller.call(for_users(*users)) for _ in range(3)]
            if leaving == "cancel":
                for stream in streams:
                    caller.cancel(stream)
            caller.flush()
            time.sleep(0.1)
            if leaving == "hang up":
                caller.hang_up()
            time.sleep(0.1)
        wait_for_calls_in_flight(server, 0)
        return [counts_by_user(redis)[user] for user in users]

    assert settled(charged_through_a_pause, [3, 3]) == [3, 3]


def test_redis_timeout_ends_a_call_that_has_no_deadline(box, redis):
    relay = Relay(box, redis)
    server = Server(box, relay.env | {"REDIS_TIMEOUT": "1s"}).start()

    with relay.congested(server):
        assert server.post(request()).status == 503


def test_cancelled_calls_give_up_their_place_once_they_are_dropped(box, redis):
    relay = Relay(box, redis)
    server = Server(box, relay.env | {"REDIS_TIMEOUT": "5m"}).start()
    caller = FrameClient(box, server.grpc_port)

    with relay.congested(server):
        streams = [caller.call(request()) for _ in range(20)]
        caller.flush()
        wait_for_calls_in_flight(server, 21)
        for stream in streams:
            caller.cancel(stream)
        caller.flush()
        wait_for_calls_in_flight(server, 1)

    assert caller.outcome(caller.call(for_users("bob"))) == OK
    assert counts_by_user(redis)["alice"] == 0


def test_the_calls_of_a_closed_connection_give_up_their_place_once_they_are_dropped(box, redis):
    relay = Relay(box, redis)
    server = Server(box, relay.env | {"REDIS_TIMEOUT": "5m"}).start()
    caller = FrameClient(box, server.grpc_port)

    with relay.congested(server):
        for _ in range(20):
            caller.call(request())
        caller.flush()
        wait_for_calls_in_flight(server, 21)
        caller.hang_up()
        wait_for_calls_in_flight(server, 1)
    wait_until_served(server.client)

    assert counts_by_user(redis)["alice"] == 0
