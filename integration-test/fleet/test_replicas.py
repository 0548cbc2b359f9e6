"""`headgate replicas`, `refused --fleet` and `unmatched --fleet`."""

import json
import signal

import pytest

from harness.admin import READ_TOKEN, WITH_TOKEN, answer, command
from harness.backends import REDIS_BACKENDS, running_backend
from harness.client import ENFORCED
from harness.load import in_background
from harness.rules import LIMIT, descriptor, document, request, rule, rule_file
from harness.server import Server
from harness.waiting import eventually, readings, settled

LIST_KEY = "headgate_replicas"


def start(box, store, name, rules=None, **env):
    return Server(box, store.env | WITH_TOKEN | {"REPLICA_NAME": name} | env, rules).start()


def names(server):
    return [each["name"] for each in answer(server, "replicas")["replicas"]]


def summaries(redis):
    return [text for key in redis.client.keys(f"{LIST_KEY}:*") if (text := redis.client.get(key))]


@pytest.mark.parametrize("store", REDIS_BACKENDS)
def test_any_replica_lists_all_and_one_that_stops_leaves_at_once(box, store):
    with running_backend(store) as backend:
        fleet = [start(box, backend, name) for name in "abc"]

        for server in fleet:
            assert settled(lambda server=server: names(server), ["a", "b", "c"]) == ["a", "b", "c"]
        fleet[1].process.signal(signal.SIGTERM)
        assert fleet[1].process.exit_code() == 0
        assert settled(lambda: names(fleet[0]), ["a", "c"], seconds=5) == ["a", "c"]


def test_a_dead_replica_leaves_within_30_seconds_and_every_key_expires(box, redis):
    first, second = (Server(box, redis.env | WITH_TOKEN).start() for _ in range(2))
    eventually(lambda: len(set(names(first))) == 2, "two replicas of one host, by two names")
    assert all(0 < redis.client.ttl(key) <= 30 for key in redis.client.keys("*"))

    second.process.kill()

    eventually(lambda: "silent for" in command(first, "replicas").stdout, "the dead one to be called silent")
    eventually(lambda: len(names(first)) == 1, "the dead one to leave", seconds=30)
    eventually(lambda: redis.client.hlen(LIST_KEY) == 1, "its entry to be cleared", seconds=60)


def test_the_hash_is_of_the_content_and_the_text_names_who_differs(box, redis):
    first = start(box, redis, "a", CACHE_KEY_FORMAT="escaped")
    start(box, redis, "b", {"other-name.yaml": "# A comment.\n" + json.dumps(document())})
    edited = start(box, redis, "c", RULES_OVERLAY=box.file("overlay.yaml", '- {rule: "*", shadow_mode: true}'))
    eventually(lambda: len(names(first)) == 3, "three replicas")

    a, b, c = (each["rules_hash"] for each in answer(first, "replicas")["replicas"])
    text = command(edited, "replicas").stdout

    assert a == b != c
    assert f"c differs in its rules: {c}, where 2 others have {a}" in text
    assert "a differs in its CACHE_KEY_FORMAT" in text
    assert "before 0.2" in text
    assert "no admin token" in text


def test_state_and_rates_follow_each_replica(box, redis):
    first, second = (start(box, redis, name) for name in "ab")

    def other():
        return answer(first, "replicas")["replicas"][-1]

    with in_background(lambda _: second.client.hit(), workers=1, pause=0.02):
        eventually(lambda: other()["rates"]["refused"] > 0, "b's refusals")
    assert answer(first, "replicas")["replicas"][0]["rates"]["calls"] == 0
    second.write("domain: [")
    assert settled(lambda: other()["state"], "rules stale") == "rules stale"


def test_only_a_replica_with_a_token_and_the_variable_on_writes(box, redis):
    asked = start(box, redis, "asked", SHARE_SUMMARY="false")
    start(box, redis, "no token", ADMIN_TOKEN=None)
    assert readings(lambda: redis.client.dbsize(), 1) == {0}

    start(box, redis, "reader", ADMIN_TOKEN=None, ADMIN_READ_TOKEN=READ_TOKEN)

    assert settled(lambda: names(asked), ["asked", "reader"]) == ["asked", "reader"]
    assert "SHARE_SUMMARY" in command(asked, "replicas").stderr


def test_refused_and_unmatched_are_summed(box, redis):
    trial = [{"unit": "day", "requests_per_unit": 1}]
    rules = rule_file(rule(trial_limits=trial), rule("plan"), rule("team"))
    first, second = (start(box, redis, name, rules) for name in "ab")
    first.client.hits(LIMIT + 2)
    second.client.hits(3)
    for server, value in ((first, "x"), (second, "x"), (second, "y")):
        server.client.ask(request(descriptor(usr=value)))
    second.client.ask(request(descriptor(plan="free")))

    def refusals(*flags):
        return [(each["descriptor"], each["refusals"]) for each in answer(first, "refused", *flags)["clients"]]

    eventually(lambda: answer(first, "unmatched", "--fleet")["unreached_total"] == 1, "b's summary")
    assert (refusals(), refusals("--fleet")) == ([("user=alice", 2)], [("user=alice", 5)])
    assert refusals("--fleet", "--trial") == [("user=alice", 2)]
    report = answer(first, "unmatched", "--fleet")
    assert [(each["descriptor"], each["count"]) for each in report["descriptors"]] == [("usr=x", 2), ("usr=y", 1)]
    assert [(each["keys"], each["count"]) for each in report["groups"]] == [(["usr"], 3)]
    assert [each["rule"] for each in report["unreached_rules"]] == ["team"]
    assert "Summed over 2 replicas" in command(first, "refused", "--fleet").stdout


def test_a_summary_is_capped_and_holds_no_secret(box, redis):
    many = [rule("id", value=str(number)) for number in range(900)]
    rules = document(rule(limit=0), rule("api_key", 0), *many) | {"keys": {"api_key": {"secret": True}}}
    server = start(box, redis, "\x01" * 5_000, json.dumps(rules))
    for _ in range(3):
        server.client.ask(request(descriptor(api_key="hunter2"), descriptor(apikey="hunter2")))
        server.client.ask(request(descriptor(other="x", api_key="hunter2"), domain="shpo"))
    long = [{key: f"{number}{'é' * 300}"} for number in range(60) for key in ("user", f"key{number}")]
    server.client.ask(request(*(descriptor(**each) for each in long + [{"id": str(n)} for n in range(790)])))

    [text] = eventually(lambda: [each for each in summaries(redis) if "éé" in each], "the summary")

    assert len(text.encode()) <= 32 << 10
    assert all(f"{key}=sha256:" in text for key in ("api_key", "apikey"))
    assert "hunter2" not in text


@pytest.mark.parametrize("trouble", ["acl", "wrong type"])
def test_a_summary_that_redis_refuses_changes_no_verdict_and_no_health(box, redis, trouble):
    if trouble == "acl":
        redis.client.execute_command("ACL", "SETUSER", "default", "-set")
    else:
        redis.client.set(LIST_KEY, "x")
    server = start(box, redis, "a", REDIS_HEALTH_CHECK_ACTIVE_CONNECTION="true")

    assert readings(server.healthy, 1) == {True}
    assert server.client.exhaust() == ENFORCED
    assert ("NOPERM" if trouble == "acl" else "WRONGTYPE") in command(server, "replicas").stderr
    assert server.metrics.value("headgate_store_up") == 1
    assert len(server.log_lines("refuses its summary")) == (trouble == "acl")


def test_without_its_summaries_the_fleet_is_not_called_complete(box, redis):
    server = start(box, redis, "a")
    redis.client.hset(LIST_KEY, "odd", 1)
    redis.client.set(f"{LIST_KEY}:odd", "{")
    assert "malformed" in command(server, "replicas").stderr

    redis.process.kill()

    eventually(lambda: "cannot be read" in command(server, "replicas").stderr, "the outage")
    for arguments in (["replicas"], ["refused", "--fleet"], ["unmatched", "--fleet"]):
        result = command(server, *arguments, "--json")
        assert (result.returncode, json.loads(result.stdout)["complete"]) == (1, False)


def test_in_memory_a_replica_sees_itself(box):
    result = command(Server(box, WITH_TOKEN | {"REPLICA_NAME": "solo"}).start(), "replicas")

    assert (result.returncode, "solo" in result.stdout, "only itself" in result.stderr) == (0, True, True)


def test_one_mistake_with_many_values_hides_no_other(box):
    server = Server(box, WITH_TOKEN, rule_file(rule(), rule("plan", value="free"))).start()
    server.client.ask(request(descriptor(plan="Free"), descriptor(user="a", extra="b")))
    for _ in range(2):
        server.client.ask(request(*(descriptor(usr=str(number)) for number in range(3_000))))

    groups = answer(server, "unmatched")["groups"]
    text = command(server, "unmatched").stdout

    assert [(each["keys"], each["count"]) for each in groups] == [
        (["usr"], 6_000),
        (["plan"], 1),
        (["user", "extra"], 1),
    ]
    assert all(words in text for words in ("or more like it", "plan=Free", "user=a,extra=b", "s ago"))
