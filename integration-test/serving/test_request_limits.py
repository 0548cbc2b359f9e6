"""Requests at and past each stated limit, and ones that are not requests at all."""

import json

import grpc
import pytest

from harness.client import OK, OVER_LIMIT
from harness.messages import encoded, for_users, send
from harness.rules import descriptor, request
from harness.server import Server
from harness.web import fetch

MAX_BYTES = 4 << 20
MAX_TEXT = 128 << 10


def with_entries(total, each):
    entries = [{"key": "k"}] * total
    return request(*({"entries": entries[start : start + each]} for start in range(0, total, each)))


# Each limit, and a request of a given size in its terms.
LIMITS = {
    "descriptors": (10_000, lambda size: with_entries(size, each=1)),
    "entries of a descriptor": (1024, lambda size: with_entries(size, each=size)),
    "entries of a request": (200_000, lambda size: with_entries(size, each=1000)),
    "value": (MAX_TEXT, lambda size: for_users("v" * size)),
    "key": (MAX_TEXT, lambda size: request(descriptor(**{"k" * size: "v"}))),
    "domain": (MAX_TEXT, lambda size: request(domain="d" * size)),
}


@pytest.fixture
def server(box):
    return Server(box).start()


def message_of_length(length):
    """A request, padded with a field that no version of the protocol has."""
    start = encoded(request()) + b"\xfa\x07"
    padding = length - len(start) - 4
    four_byte_varint = bytes(padding >> shift & 0x7F | (0x80 if shift < 21 else 0) for shift in (0, 7, 14, 21))
    return start + four_byte_varint + bytes(padding)


@pytest.mark.parametrize("name", LIMITS)
def test_a_request_is_served_at_a_limit_and_refused_past_it_by_name(server, name):
    limit, of_size = LIMITS[name]
    largest, excessive = of_size(limit), of_size(limit + 1)

    assert send(server.client, encoded(largest)) == {"overallCode": OK, "statuses": len(largest["descriptors"])}
    assert server.post(largest).status == 200

    over_grpc, over_http = send(server.client, encoded(excessive)), server.post(excessive)
    assert (over_grpc["status"], over_http.status) == ("INVALID_ARGUMENT", 400)
    for message in (over_grpc["error"], over_http.text):
        assert str(limit) in message
        assert len(message) < 500


@pytest.mark.parametrize("compression", [None, grpc.Compression.Gzip])
def test_a_message_may_have_4_mib_once_inflated(server, compression):
    assert send(server.client, message_of_length(MAX_BYTES), compression)["overallCode"] == OK

    refusal = send(server.client, message_of_length(MAX_BYTES + 1), compression)

    assert (refusal["status"], "4 MiB" in refusal["error"]) == ("RESOURCE_EXHAUSTED", True)
    assert server.client.hit() == OK


def test_a_json_body_may_have_4_mib(server):
    assert server.post(json.dumps(request()).ljust(MAX_BYTES)).status == 200

    refusal = server.post(json.dumps(request()).ljust(MAX_BYTES + 1))

    assert (refusal.status, "4 MiB" in refusal.text) == (413, True)


def test_a_refused_request_charges_none_of_its_descriptors(box, redis):
    server = Server(box, redis.env).start()

    assert server.client.ask(for_users("alice", "v" * (MAX_TEXT + 1)))["status"] == "INVALID_ARGUMENT"
    assert redis.total() == 0


def test_the_largest_request_is_counted_exactly_in_redis(box, redis):
    server = Server(box, redis.env).start()

    reply = send(server.client, encoded(for_users(*(f"user{number % 2000}" for number in range(10_000)))))

    assert reply == {"overallCode": OVER_LIMIT, "statuses": 10_000}
    assert set(redis.counters().values()) == {5}


def test_bytes_that_are_no_request_fail_only_their_own_call(server):
    whole = encoded(request())
    messages = [b"", b"\xff" * 64, whole[:-1], b"\x0a\xff\xff\xff\xff\x0f", b"\x7b" * 100_000]

    assert [send(server.client, message)["status"] for message in messages] == ["INVALID_ARGUMENT"] * len(messages)
    assert server.client.hit() == OK


def test_text_that_is_no_request_gets_400(server):
    whole = json.dumps(request())
    bodies = [
        b"",
        whole[:-1].encode(),
        whole.encode("utf-16"),
        whole.encode().replace(b"alice", b"\xe9ve"),
        whole.replace("alice", r"\ud800").encode(),
        b'{"descriptors":' + b"[" * 100_000,
        json.dumps(request() | {"hitsAddend": -1}).encode(),
    ]

    assert [fetch(server.http_port, "/json", body).status for body in bodies] == [400] * len(bodies)
    assert server.post(whole).status == 200


def test_oversized_headers_fail_only_their_own_call(server):
    assert "error" in server.client.ask(request(), headers={"x-padding": "x" * 70_000})
    assert server.client.ask(request(), headers={"x-padding": "x" * 60_000})["overallCode"] == OK
