"""The less common things that a gRPC client may do with its frames."""

import gzip
import os
import zlib

import pytest

from harness.client import ERROR, OK
from harness.faults import AMPLE, counts_by_user
from harness.frames import (
    CONTINUATION,
    DATA,
    END_HEADERS,
    END_STREAM,
    HEADERS,
    PADDED,
    FrameClient,
    header_block,
    prefixed,
)
from harness.messages import encoded, encoded_for_users, for_users
from harness.paths import BINARY
from harness.rules import request, rule, rule_file
from harness.server import Server
from harness.usage import worker_nanoseconds

MESSAGE = encoded(request())
FRAMED = prefixed(MESSAGE)


@pytest.fixture
def server(box, redis):
    return Server(box, redis.env, rule_file(rule(limit=AMPLE))).start()


@pytest.fixture
def caller(box, server):
    return FrameClient(box, server.grpc_port)


def test_a_message_may_be_split_at_any_byte(caller, redis):
    for split in range(len(FRAMED) + 1):
        stream = caller.begin()
        caller.queue(DATA, stream, FRAMED[:split])
        # The other call's reply shows that the server has seen the first part alone.
        assert caller.outcome(caller.call(for_users("bob"))) == OK
        caller.queue(DATA, stream, FRAMED[split:], END_STREAM)
        assert caller.outcome(stream) == OK

    assert counts_by_user(redis)["alice"] == len(FRAMED) + 1


def test_a_connection_may_arrive_one_byte_at_a_time(caller):
    stream = caller.call(request())
    caller.flush(piece=1)

    assert caller.outcome(stream) == OK


def test_calls_may_interleave_frames_of_one_byte(caller):
    streams = {hits: caller.begin() for hits in (1, 2, 3)}
    messages = [prefixed(encoded(for_users(f"user{hits}") | {"hitsAddend": hits})) for hits in streams]
    for column in zip(*messages, strict=True):
        for stream, byte in zip(streams.values(), column, strict=True):
            caller.queue(DATA, stream, bytes([byte]))
    for stream in streams.values():
        caller.queue(DATA, stream, flags=END_STREAM)

    assert [AMPLE - caller.reply(stream)["statuses"][0]["limitRemaining"] for stream in streams.values()] == [1, 2, 3]


def test_headers_may_be_continued_at_any_byte_and_frames_padded(caller):
    block = header_block()
    for split in range(len(block)):
        stream = caller.new_stream()
        caller.queue(HEADERS, stream, b"\x04" + block[:split] + bytes(4), PADDED)
        caller.queue(CONTINUATION, stream, block[split:], END_HEADERS)
        caller.queue(DATA, stream, b"\x09" + FRAMED + bytes(9), PADDED | END_STREAM)
        assert caller.outcome(stream) == OK


def test_a_request_may_be_compressed_with_gzip(caller):
    assert caller.outcome(caller.call(prefixed(gzip.compress(MESSAGE), compressed=True))) == OK


@pytest.mark.parametrize(
    "body",
    [b"", FRAMED[:3], FRAMED[:-1], FRAMED * 2, prefixed(zlib.compress(MESSAGE), compressed=True)],
    ids=["no message", "half a prefix", "half a message", "two messages", "deflate"],
)
def test_a_badly_framed_call_fails_alone_and_uncounted(caller, redis, body):
    streams = [caller.call(for_users("bob")), caller.call(body), caller.call(for_users("bob"))]

    assert [caller.outcome(stream) for stream in streams] == [OK, ERROR, OK]
    assert counts_by_user(redis) == {"bob": 2}


def test_a_deadline_may_have_any_unit_and_eight_digits(caller):
    timeouts = ["99999999H", "99999999M", "99999999S", "99999999m", "99999999u"]

    assert [caller.outcome(caller.call(request(), timeout)) for timeout in timeouts] == [OK] * len(timeouts)


def test_a_deadline_ends_a_call_whose_message_never_comes(caller):
    without, with_deadline = caller.begin(), caller.begin(timeout="50m")

    assert caller.outcome(with_deadline) == ERROR
    assert not caller.has_ended(without)


def test_a_connection_outlives_thousands_of_cancelled_calls(caller, redis):
    for _ in range(10):
        for _ in range(300):
            caller.cancel(caller.call(FRAMED))
        assert caller.outcome(caller.call(for_users("bob"))) == OK

    assert counts_by_user(redis)["bob"] == 10
    assert all(redis.client.ttl(key) > 0 for key in redis.counters())


@pytest.mark.parametrize("workers", [1, 3])
def test_one_busy_connection_uses_every_worker(box, workers):
    server = Server(box, {"WORKER_THREADS": workers}, rule_file(rule(limit=AMPLE))).start()
    caller = FrameClient(box, server.grpc_port)
    body = prefixed(encoded_for_users(f"user{number}" for number in range(20)))
    before = worker_nanoseconds(server.process)

    for _ in range(10):
        assert {caller.outcome(stream) for stream in [caller.call(body) for _ in range(100)]} == {OK}

    spent = [now - before.get(name, 0) for name, now in worker_nanoseconds(server.process).items()]
    assert len(spent) == workers
    assert min(spent) > sum(spent) / 50


def test_there_is_a_worker_for_each_core_that_the_process_may_use(box):
    server = Server(box, command=("taskset", "--cpu-list", min(os.sched_getaffinity(0)), BINARY)).start()
    server.client.hit()

    assert len(worker_nanoseconds(server.process)) == 1
