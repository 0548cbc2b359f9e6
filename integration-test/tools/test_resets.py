"""A reset says what it has done, where that is less or more than was asked."""

import signal

import pytest

from harness.admin import WITH_TOKEN, answer, command
from harness.client import ENFORCED, OK, OVER_LIMIT
from harness.rules import DOMAIN, descriptor, request, rule, rule_file
from harness.server import Server

ALICE = ["--domain", DOMAIN, "user=alice"]


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.parametrize("mode", ["local", "deny"])
def test_with_redis_down_it_says_and_logs_what_was_cleared(box, redis, mode, stop):
    server = Server(box, redis.env | WITH_TOKEN | {"BACKEND_FAILURE_MODE": mode}).start()
    redis.process.signal(stop)
    assert server.client.exhaust()[-1] == OVER_LIMIT

    result = command(server, "reset", *ALICE)

    assert (result.returncode, "did not confirm" in result.stderr) == (1, True)
    assert ("has cleared its own count" in result.stderr) == (mode == "local")
    assert (server.client.exhaust() == ENFORCED) == (mode == "local")
    server.wait_for_log("tried to reset", "user=alice", "did not confirm")


def test_a_ban_stands(box):
    server = Server(box, WITH_TOKEN).start()
    answer(server, "exception", "set", *ALICE, "--limit", 0)
    server.client.hit()

    result = command(server, "reset", *ALICE)

    assert "still banned" in result.stdout
    assert "the ban stands" in result.stderr
    assert [each["descriptor"] for each in answer(server, "refused")["clients"]] == ["user=alice"]


def test_a_limit_of_zero_stands(box):
    assert "still refused" in command(Server(box, WITH_TOKEN, rule_file(rule(limit=0))).start(), "reset", *ALICE).stderr


def test_a_shared_counter_frees_all(box):
    server = Server(box, WITH_TOKEN, rule_file(rule(value="a*", share_threshold=True))).start()
    server.client.exhaust("anna")

    assert "every client that matches `user=a*`" in command(server, "reset", *ALICE).stderr
    assert server.client.hit("anna") == OK


@pytest.mark.parametrize(
    ("resizable", "window", "sent"),
    [
        (False, "hour", {"unit": "HOUR"}),
        (True, "day", {"unit": "DAY"}),
        (False, "2hours", {"unit": "HOUR", "unitMultiplier": 2}),
    ],
)
def test_the_commands_take_a_limit_that_comes_with_the_request(box, resizable, window, sent):
    server = Server(box, WITH_TOKEN, rule_file(rule(resizable=resizable))).start()
    body = request(descriptor(user="alice") | {"limit": {"requestsPerUnit": 1} | sent})
    assert [server.post(body).status for _ in range(2)] == [200, 429]
    flags = [*ALICE, "--limit", f"1/{window}"]

    [usage] = answer(server, "usage", *flags)["descriptors"]
    [explained] = answer(server, "explain", "--server", f"127.0.0.1:{server.debug_port}", *flags)["descriptors"]
    answer(server, "reset", *flags)

    assert [(each["used"], each["capacity"]) for each in usage["limits"]] == [(2, 1)]
    assert explained["counter"] == usage["counter"]
    assert server.post(body).status == 200
    assert command(server, "usage", *ALICE, "--limit", 1).returncode == 2


def test_a_space_after_a_comma_is_no_part_of_a_key(box):
    server = Server(box, WITH_TOKEN, rule_file(rule(descriptors=[rule("action"), rule(" action", 9)]))).start()

    usages = answer(server, "usage", "--domain", DOMAIN, "user=a, action=b", "user=a,\\ action=b")["descriptors"]

    assert [each["limits"][0]["capacity"] for each in usages] == [3, 9]
    assert usages[1]["descriptor"] == "user=a,\\ action=b"
