"""A request is decided as a whole: `charge: served`, stop increment, and takes beside other descriptors."""

import pytest
import yaml

from harness.admin import WITH_TOKEN, Admin
from harness.backends import BACKENDS, running_backend
from harness.client import OK, OVER_LIMIT
from harness.limits import limit, limited, statuses
from harness.load import concurrently
from harness.memcached import Memcached
from harness.relay import Relay
from harness.rules import descriptor, request, rule_file
from harness.server import Server
from harness.waiting import eventually, settled

STOP_INCREMENT = {"STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT": "true"}
AMPLE = 1_000_000
# The environment, and the `charge` of the team's limit.
WAYS = {"served": ({}, "served"), "stop increment": (STOP_INCREMENT, "always")}


@pytest.fixture(scope="module", params=BACKENDS)
def running(request):
    with running_backend(request.param) as backend:
        yield backend


def users_under_a_team(charge, each=5):
    return rule_file(
        limited(limit("fixed_window", each, "year")),
        limited(limit("fixed_window", AMPLE, "year", charge=charge), key="team"),
    )


def member(user):
    return request(descriptor(user=user), descriptor(team="acme"))


def assert_the_team_pays_for_what_is_served(box, env, way, replicas=3):
    setting, charge = WAYS[way]
    servers = [Server(box, env | setting | WITH_TOKEN, users_under_a_team(charge)).start() for _ in range(replicas)]
    clients = [server.client for server in servers]

    codes = concurrently(lambda call: clients[call % replicas].outcome(member(f"u{call // 20}")), 400, workers=20)

    assert codes == {OK: 100, OVER_LIMIT: 300}
    assert settled(lambda: Admin(servers[0]).used("team=acme"), [100]) == [100]
    assert Admin(servers[0]).used("user=u0") == [20]


@pytest.mark.parametrize("way", WAYS)
def test_a_refused_request_costs_its_team_nothing(box, running, way):
    assert_the_team_pays_for_what_is_served(box, running.emptied().env, way, 3 if running.nodes else 1)
    assert -1 not in running.lifetimes().values()


@pytest.mark.parametrize("way", WAYS)
def test_a_refused_request_costs_its_team_nothing_on_memcached(box, way):
    assert_the_team_pays_for_what_is_served(box, Memcached(box).env, way)


def test_a_served_limit_on_memcached_does_not_count_its_own_refusals(box):
    rules = rule_file(limited(limit("fixed_window", 10, "year", charge="served")))
    server = Server(box, Memcached(box).env | WITH_TOKEN, rules).start()

    assert concurrently(lambda _: server.client.hit(), 60, workers=12) == {OK: 10, OVER_LIMIT: 50}
    assert settled(Admin(server).used, [10]) == [10]


def test_stop_increment_needs_only_the_references_commands(box, redis):
    rights = ["+ping", "+incrby", "+expire", "+get"]
    redis.client.execute_command("ACL", "SETUSER", "limiter", "on", ">secret", "~*", *rights)

    assert_the_team_pays_for_what_is_served(box, redis.env | {"REDIS_AUTH": "limiter:secret"}, "stop increment")


def test_no_call_fails_when_scripts_are_forbidden_later(box, redis):
    client = Server(box, redis.env | STOP_INCREMENT, users_under_a_team("always", each=2)).start().client
    assert client.outcome(member("alice")) == OK

    redis.client.execute_command("ACL", "SETUSER", "default", "-eval", "-evalsha")

    assert [client.outcome(member("alice")) for _ in range(3)] == [OK, OVER_LIMIT, OVER_LIMIT]
    assert sorted(redis.counters().values()) == [2, 4]


@pytest.mark.parametrize("way", WAYS)
def test_a_request_is_one_command_on_a_single_redis(box, redis, way):
    setting, charge = WAYS[way]
    relay = Relay(box, redis)
    client = Server(box, relay.env | setting, users_under_a_team(charge, each=1)).start().client
    client.outcome(member("warm"))

    for verdict in (OK, OVER_LIMIT):
        before = len(relay.sent)
        assert client.outcome(member("alice")) == verdict
        sent = relay.sent[before:]
        assert (sent.count(b"EVALSHA"), sent.count(b"alice"), sent.count(b"acme")) == (1, 1, 1)


def test_a_request_that_holds_nothing_back_runs_no_script(box, redis):
    client = Server(box, redis.env, users_under_a_team("always")).start().client

    assert client.outcome(member("alice")) == OK
    assert not [name for name in redis.client.info("commandstats") if "eval" in name or name == "cmdstat_get"]


def test_a_refused_request_leaves_no_key_for_what_it_did_not_count(box, redis):
    client = Server(box, redis.env | STOP_INCREMENT, users_under_a_team("always", each=0)).start().client

    assert client.outcome(member("alice")) == OVER_LIMIT
    [key] = redis.client.keys()
    assert key.startswith("shop_user_alice_")
    assert redis.client.ttl(key) > 0


def test_a_spent_user_holds_no_place_of_the_team(box, running):
    rules = rule_file(
        limited(limit("fixed_window", 0, "year")),
        limited({"in_flight": 1}, limit("fixed_window", 10, "year", block_for="1h"), key="team", lease_key="request"),
    )
    client = Server(box, running.emptied().env, rules).start().client

    def call(number):
        take = descriptor(team="acme", request=str(number)) | {"hitsAddend": 10}
        if number % 50:
            return "spent", client.outcome(request(take, descriptor(user="mallory")))
        return "teammate", client.outcome(request(descriptor(team="acme", request="bob") | {"hitsAddend": 0}))

    # The teammate's one lease is all that is ever held.
    assert concurrently(call, 300) == {("spent", OVER_LIMIT): 294, ("teammate", OK): 6}
    assert client.outcome(request(descriptor(team="acme") | {"hitsAddend": 10})) == OK


def test_an_overlay_sets_it_and_the_reload_warns_that_the_count_starts_again(box, redis):
    overlay = box.file("overlay.yaml", "[]")
    server = Server(box, redis.env | {"RULES_OVERLAY": str(overlay)}, users_under_a_team("always", each=1)).start()
    loaded, _ = server.loads()

    overlay.write_text(yaml.safe_dump([{"rule": "team", "rate_limit": {"charge": "served"}}]))
    eventually(lambda: server.loads()[0] > loaded, "the overlay to load")

    assert [statuses(server.client, member("alice"))[1].remaining for _ in range(3)] == [AMPLE - 1] * 3
    assert server.wait_for_log("`team`", "starts counting from 0")


@pytest.mark.parametrize("mode", ["deny", "local"])
def test_a_request_that_the_failure_mode_refuses_is_given_back(box, redis, mode):
    rules = rule_file(
        limited(limit("fixed_window", 0, "second")),
        limited(limit("fixed_window", AMPLE, "year", charge="served"), key="team"),
    )
    no_second_redis = {"REDIS_PERSECOND": "true", "REDIS_PERSECOND_SOCKET_TYPE": "unix"}
    no_second_redis["REDIS_PERSECOND_URL"] = str(box.file("absent", ""))
    server = Server(box, redis.env | no_second_redis | WITH_TOKEN | {"BACKEND_FAILURE_MODE": mode}, rules).start()

    assert [server.client.outcome(member("alice")) for _ in range(3)] == [OVER_LIMIT] * 3
    assert settled(lambda: Admin(server).used("team=acme"), [0]) == [0]
