"""Leases, on every store that can hold them, and behind a real Envoy."""

import itertools
import json
import random
import socket
import struct
import threading
import time
from collections import Counter
from contextlib import contextmanager
from http.client import HTTPResponse

import pytest

from harness.admin import WITH_TOKEN, Admin, headgate
from harness.backends import BACKENDS, running_backend
from harness.client import ERROR, OK, OVER_LIMIT
from harness.envoy import cluster
from harness.frames import FrameClient
from harness.gateway import Gateway
from harness.limits import ALGORITHMS, charge, limit, limited, statuses
from harness.load import concurrently
from harness.paths import EXAMPLES
from harness.ports import LOOPBACK
from harness.rules import descriptor, request, rule, rule_file
from harness.server import Server
from harness.waiting import eventually, readings, settled
from harness.web import Handler, fetch, serve_http

RECIPE = EXAMPLES / "recipes/llm-leases"
ESTIMATE = 5000


@pytest.fixture(scope="module", params=BACKENDS)
def running(request):
    with running_backend(request.param) as backend:
        yield backend


def leased(*limits, **fields):
    return limited(*limits, lease_key="request", **fields)


def take(client, name, hits=1):
    return charge(client, hits, user="alice", request=name).code


def release(client, name):
    return charge(client, -1, user="alice", request=name).code


def held(server, descriptor="user=alice"):
    return [each["held"] for each in Admin(server).usage(descriptor)["limits"]]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_take_holds_a_place_and_hits_until_its_release_counts_the_cost(box, running, algorithm):
    rules = rule_file(leased({"in_flight": 2}, limit(algorithm, 1000)))
    server = Server(box, running.emptied().env | WITH_TOKEN, rules).start()
    client = server.client

    assert [take(client, *each) for each in [("a", 600), ("b", 600), ("a", 600), ("c", 100), ("d", 1)]] == [
        OK,
        OVER_LIMIT,
        OK,
        OK,
        OVER_LIMIT,
    ]
    assert held(server) == [2, 700]

    ending = descriptor(user="alice", request="a") | {"hitsAddend": "1", "isNegativeHits": True}
    _, cost = statuses(client, request(ending, descriptor(user="alice") | {"hitsAddend": "120"}))
    assert (cost.remaining, held(server), Admin(server).used()) == (780, [1, 100], [1, 220])

    assert [release(client, "late"), take(client, "late")] == [OK, OK]
    assert held(server) == [1, 100]
    Admin(server).reset()
    assert held(server) == [0, 0]


def test_concurrent_takes_on_two_replicas_fill_exactly_the_places(box, running):
    rules = rule_file(leased({"in_flight": 7}))
    clients = [Server(box, running.emptied().env, rules).start().client for _ in range(2 if running.nodes else 1)]

    codes = concurrently(lambda number: take(clients[number % len(clients)], str(number)), 60, workers=8)

    assert codes == {OK: 7, OVER_LIMIT: 53}


def test_json_and_the_commands_know_leases(box):
    text = rule_file(leased({"in_flight": 1}, lease_time="90s"))
    server = Server(box, {}, text).start()

    first, second = (server.post(request(descriptor(user="alice", request=name))) for name in "ab")

    assert (first.status, second.status) == (200, 429)
    assert second.headers["Retry-After"] == "1"
    assert first.json()["statuses"][0]["currentLimit"] == {"requestsPerUnit": 1, "unit": "UNKNOWN"}
    explained = headgate("explain", "--config", box.file("rules.yaml", text), "--domain", "shop", "user=a,request=x")
    assert "1 in flight; leased by `request` for 90s" in explained.stdout
    assert "hg1|shop|user=a|" in explained.stdout


def test_a_full_server_still_passes_on_a_release_and_its_cost_and_refuses_a_ban(box, redis):
    rules = rule_file(leased(limit("fixed_window", 1000)), limited(limit("fixed_window"), key="ip"))
    server = Server(box, redis.env | WITH_TOKEN | {"MAX_IN_FLIGHT": 2}, rules).start()
    Admin(server).call("exceptions", {"domain": "shop", "descriptors": ["user=banned"], "limit": 0})
    assert take(server.client, "x", 900) == OK
    ending = descriptor(user="alice", request="x") | {"hitsAddend": "1", "isNegativeHits": True}
    caller = FrameClient(box, server.grpc_port)

    redis.client.execute_command("CLIENT", "PAUSE", 600_000, "WRITE")
    waiting = [caller.call(request(descriptor(ip=address))) for address in "12"]
    shed = caller.call(request(descriptor(user="alice") | {"hitsAddend": "120"}, ending))
    banned = caller.call(request(descriptor(user="banned"), descriptor(ip="3")))
    assert (caller.outcome(shed), caller.outcome(banned)) == (ERROR, OVER_LIMIT)
    redis.client.execute_command("CLIENT", "UNPAUSE")

    assert [caller.outcome(stream) for stream in waiting] == [OK, OK]
    assert settled(lambda: (held(server), Admin(server).used()), ([0], [120])) == ([0], [120])


def test_a_ban_is_answered_before_the_deadline_while_redis_is_slow(box, redis):
    server = Server(box, redis.env | WITH_TOKEN, rule_file(rule(), limited(limit("gcra"), key="ip"))).start()
    Admin(server).call("exceptions", {"domain": "shop", "descriptors": ["user=alice"], "limit": 0})
    assert server.client.hit() == OVER_LIMIT

    redis.client.execute_command("CLIENT", "PAUSE", 600_000, "WRITE")

    assert server.client.outcome(request(descriptor(user="alice"), descriptor(ip="1")), timeout=0.8) == OVER_LIMIT
    redis.client.execute_command("CLIENT", "UNPAUSE")


def test_one_request_may_have_very_many_differently_resized_takes(box, running):
    server = Server(box, running.emptied().env, rule_file(leased(limit("fixed_window", 10**6), resizable=True))).start()
    sizes = ({"limit": {"requestsPerUnit": 10**6 + number, "unit": "DAY"}} for number in range(600))

    takes = (descriptor(user="alice", request=str(number)) | size for number, size in enumerate(sizes))

    assert server.client.outcome(request(*takes)) == OK


@contextmanager
def waiting_json_caller(server, redis, resets):
    """A connection whose take waits for Redis. On leaving, it is closed or reset."""
    assert server.post(request(descriptor(user="bob", request="first"))).status == 200
    redis.client.execute_command("CLIENT", "PAUSE", 600_000, "WRITE")
    body = json.dumps(request(descriptor(user="alice", request="a"))).encode()
    with socket.create_connection((LOOPBACK, server.http_port), timeout=10) as caller:
        if resets:
            caller.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        caller.sendall(b"POST /json HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))
        eventually(lambda: redis.client.info("clients")["blocked_clients"], "the take to reach Redis")
        yield caller


@pytest.mark.parametrize("resets", [False, True])
def test_a_take_is_undone_when_its_json_caller_hangs_up(box, redis, resets):
    server = Server(box, redis.env | WITH_TOKEN, rule_file(leased({"in_flight": 1}))).start()

    with waiting_json_caller(server, redis, resets):
        pass
    redis.client.execute_command("CLIENT", "UNPAUSE")

    assert settled(lambda: held(server), [0]) == [0]
    assert take(server.client, "b") == OK


@pytest.mark.parametrize("resets", [False, True])
@pytest.mark.parametrize("half_closes", [False, True])
def test_a_json_caller_that_reads_its_reply_keeps_its_lease(box, redis, half_closes, resets):
    server = Server(box, redis.env | WITH_TOKEN, rule_file(leased({"in_flight": 1}))).start()

    with waiting_json_caller(server, redis, resets) as caller:
        if half_closes:
            caller.shutdown(socket.SHUT_WR)
        redis.client.execute_command("CLIENT", "UNPAUSE")
        with HTTPResponse(caller) as reply:
            reply.begin()
            assert json.load(reply)["overallCode"] == "OK"

    assert readings(lambda: held(server)[0], seconds=1.2) == {1}


@pytest.mark.parametrize(
    ("rule", "env", "reason"),
    [
        (limited({"in_flight": 5}), {}, "needs a `lease_key`"),
        (leased({"in_flight": 5, "unit": "minute"}), {}, "a limit by itself"),
        (leased({"in_flight": 100_001}), {}, "at most 100000"),
        (leased(limit("fixed_window", sync_interval="1s")), {}, "remove `sync_interval`"),
        (leased({"in_flight": 5}, lease_time="0s"), {}, "`lease_time` must be"),
        (leased({"in_flight": 5}), {"BACKEND_TYPE": "memcache"}, "memcached cannot hold leases"),
    ],
)
def test_a_rule_that_cannot_hold_leases_is_refused_with_the_reason(box, rule, env, reason):
    result = headgate("check", box.file("rules.yaml", rule_file(rule)), **env)

    assert result.returncode == 1
    assert reason in result.stdout + result.stderr


class Model:
    """A backend that reports each call's tokens, and notes the most calls that it had at once."""

    def __init__(self, box):
        self.calls, self.peak = 0, 0
        self.may_answer = threading.Event()
        self.may_answer.set()
        box.callback(self.may_answer.set)
        lock, model = threading.Lock(), self

        class Answer(Handler):
            def do_GET(self):
                # Envoy releases the place of a client that has left, whatever the backend still does for it.
                stays = self.path == "/stay"
                with lock:
                    model.calls += stays
                    model.peak = max(model.peak, model.calls)
                time.sleep(0.03)
                model.may_answer.wait()
                with lock:
                    model.calls -= stays
                self.reply(200, headers={"x-tokens": str(ESTIMATE)})

        self.port = serve_http(box, Answer)


def behind_envoy(box, redis, model, places, tokens, lease_time):
    rules = (RECIPE / "rules.yaml").read_text().replace("in_flight: 2", f"in_flight: {places}")
    rules = rules.replace("20000", str(tokens)).replace("2m", lease_time)
    servers = [Server(box, redis.env | WITH_TOKEN, rules).start() for _ in range(2)]
    gateway = Gateway(box, *servers, example=RECIPE / "envoy.yaml")
    [backend] = [each for each in gateway.config["static_resources"]["clusters"] if each["name"] == "backend"]
    backend |= cluster("backend", model.port)
    gateway.start()
    return servers, gateway


def usage(server):
    body = {"domain": "llm", "descriptors": ["user=alice"]}
    return Admin(server).call("usage", body).json()["descriptors"][0]["limits"]


def start_call(gateway, path):
    connection = socket.create_connection((LOOPBACK, gateway.port))
    connection.sendall(f"GET {path} HTTP/1.1\r\nHost: llm\r\nx-user: alice\r\n\r\n".encode())
    return connection


def test_both_limits_hold_on_two_replicas_while_a_fifth_of_the_clients_hang_up(box, redis):
    model, budget = Model(box), 40
    servers, gateway = behind_envoy(box, redis, model, 3, budget * ESTIMATE, "10s")
    turns, served = itertools.count(), Counter()

    def client(_):
        if next(turns) % 5 == 0:
            with start_call(gateway, "/leave"):
                time.sleep(random.uniform(0, 0.02))
            return None
        return fetch(gateway.port, "/stay", None, {"x-user": "alice"}).status

    def budget_is_spent():
        served.update(concurrently(client, 60, workers=10))
        # One reading, as an estimate that is given back leaves both figures at once.
        tokens = usage(servers[0])[1]
        return tokens["used"] - tokens["held"] >= budget * ESTIMATE

    eventually(budget_is_spent, "the budget to be spent", seconds=120)

    assert model.peak <= 3
    assert 0 < served[200] <= budget
    assert served[429] > 0
    assert settled(lambda: [each["used"] for each in usage(servers[1])], [0, budget * ESTIMATE]) == [
        0,
        budget * ESTIMATE,
    ]


def test_a_killed_envoys_places_come_back_after_the_lease_time(box, redis):
    model = Model(box)
    model.may_answer.clear()
    servers, gateway = behind_envoy(box, redis, model, 2, 100 * ESTIMATE, "5s")
    for _ in range(2):
        box.enter_context(start_call(gateway, "/stay"))
    eventually(lambda: model.calls == 2, "both calls to reach the backend")

    gateway.envoy.process.kill()

    assert settled(lambda: usage(servers[0])[0]["held"], 0) == 0
    assert servers[0].metrics.value("headgate_leases_expired_total") == 2
