"""Several pipelines in flight to a store that is far away."""

import pytest

from harness.client import ERROR, OK
from harness.faults import counts_by_user, on_each_shared_store, wait_until_served
from harness.frames import FrameClient
from harness.limits import Status, limit, limited
from harness.messages import for_users
from harness.relay import Relay
from harness.rules import descriptor, request, rule_file
from harness.server import Server
from harness.stores import start_store
from harness.waiting import eventually

# Long enough that a busy machine can send several calls within it. A handshake still fits in a node's timeout.
DELAY = 0.15


def far_from(box, store, rules=None):
    relay = Relay(box, store, delay=DELAY)
    server = Server(box, relay.env | {"WORKER_THREADS": 1}, rules).start()
    return relay, server, FrameClient(box, server.grpc_port)


def send_alone(relay, caller, body):
    """Returns once the call has gone to the store, in a pipeline of its own."""
    before = len(relay.sent)
    stream = caller.call(body)
    caller.flush()
    eventually(lambda: len(relay.sent) > before, "the call to reach the store")
    return stream


def charging(hits):
    return request(descriptor(user="alice") | {"hitsAddend": abs(hits), "isNegativeHits": hits < 0})


@on_each_shared_store
def test_a_call_does_not_wait_for_the_pipeline_before_it(box, kind):
    relay, _, caller = far_from(box, start_store(box, kind))

    def overlap(user):
        received = relay.received
        streams = [send_alone(relay, caller, for_users(user)) for _ in range(3)]
        had_no_reply = relay.received == received
        assert [Status.of(caller.reply(each)["statuses"][0]).remaining for each in streams] == [2, 1, 0]
        return had_no_reply

    # A busy machine can take longer than the delay to send three calls.
    assert any(overlap(f"user{attempt}") for attempt in range(5))


@on_each_shared_store
def test_pipelines_in_doubt_are_not_sent_again(box, kind):
    store = start_store(box, kind)
    relay, server, caller = far_from(box, store)
    users = ["alice", "bob", "carol"]

    relay.cut_replies_after(0)
    streams = [send_alone(relay, caller, for_users(user)) for user in users]

    outcomes = [caller.outcome(stream) for stream in streams]
    wait_until_served(server.client)

    assert outcomes[0] == ERROR
    assert [counts_by_user(store)[user] for user in users] == [1, 1, 1]


@pytest.mark.parametrize("algorithm", ["gcra", "sliding_log"])
def test_retries_keep_the_order_of_a_keys_charges(box, redis, algorithm):
    relay, server, caller = far_from(box, redis, rule_file(limited(limit(algorithm))))
    assert server.client.hit("bob") == OK
    redis.client.script_flush()

    streams = [send_alone(relay, caller, charging(hits)) for hits in (4, -9, 3, -1, 5)]

    assert [Status.of(caller.reply(each)["statuses"][0]).remaining for each in streams] == [6, 10, 7, 8, 3]
