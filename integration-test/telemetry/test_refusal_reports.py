"""The refusal log, and the same facts as dynamic metadata."""

import json
import signal
from collections import Counter

import pytest

from harness.client import ENFORCED, OK, OVER_LIMIT
from harness.rules import descriptor, request, rule, rule_file
from harness.server import Server
from harness.waiting import eventually

BOTH = {"REFUSAL_LOG": "true", "REFUSAL_DYNAMIC_METADATA": "true", "LOG_FORMAT": "json"}
FACTS = ("domain", "rule", "descriptor", "source", "limit", "shadow")
SPENT = rule(limit=0)


def logged(server):
    lines = [json.loads(line) for line in server.log().splitlines(keepends=True) if line.endswith("}\n")]
    return [line for line in lines if "shadow" in line]


def stop(server):
    """Ends the server, so that its log is complete."""
    server.process.signal(signal.SIGTERM)
    server.process.exit_code()


def fired(server, body):
    """The verdict, and the facts in its metadata, which must be those in the log."""
    reply = server.client.ask(body)
    facts = reply.get("dynamicMetadata", {}).get("limited_by", [])
    stop(server)
    assert [{name: line[name] for name in FACTS} for line in logged(server)] == facts
    return reply["overallCode"], facts


def test_both_are_off_by_default(box):
    server = Server(box, {"LOG_LEVEL": "info"}, rule_file(SPENT)).start()

    assert "dynamicMetadata" not in server.client.ask(request())
    stop(server)
    assert "alice" not in server.log()


def test_a_refusal_names_its_rule_and_only_that(box):
    server = Server(box, BOTH | {"LOG_LEVEL": "error"}, rule_file(SPENT, rule("team"))).start()

    code, facts = fired(server, request(descriptor(team="red"), descriptor(user="alice")))

    source = f"{server.rules_folder}/rules.yaml:3"
    assert code == OVER_LIMIT
    assert facts == [dict(zip(FACTS, ["shop", "user", "user=alice", source, "0 per day", False], strict=True))]


@pytest.mark.parametrize(
    ("env", "rules"), [({}, SPENT | {"shadow_mode": True}), ({"SHADOW_MODE": "true"}, SPENT)], ids=["rule", "global"]
)
def test_a_shadow_refusal_is_marked(box, env, rules):
    code, facts = fired(Server(box, BOTH | env, rule_file(rules)).start(), request())

    assert (code, [each["shadow"] for each in facts]) == (OK, [True])


def test_of_several_limits_the_one_that_refused_is_named(box):
    limits = [{"unit": "hour", "requests_per_unit": 9}, {"unit": "day", "requests_per_unit": 1, "name": "daily"}]
    server = Server(box, BOTH, rule_file({"key": "user", "rate_limits": limits})).start()
    server.client.hit()

    _, [facts] = fired(server, request())

    assert facts["limit"] == "1 per day (daily)"


def test_an_override_is_named_as_such(box):
    overridden = descriptor(user="alice") | {"limit": {"requestsPerUnit": 0, "unit": "HOUR"}}

    _, [facts] = fired(Server(box, BOTH).start(), request(overridden))

    assert (facts["rule"], facts["source"], facts["limit"]) == ("override", "request", "0 per hour")


def test_a_spent_quota_beside_one_with_room_has_not_fired(box):
    server = Server(box, BOTH, rule_file(SPENT | {"quota_mode": True}, rule("team", quota_mode=True))).start()

    assert fired(server, request(descriptor(user="alice"), descriptor(team="red"))) == (OK, [])


def test_nor_has_it_when_another_rule_refuses(box):
    quotas = [SPENT | {"quota_mode": True}, rule("team", quota_mode=True)]
    server = Server(box, BOTH, rule_file(*quotas, rule("org", limit=0))).start()

    _, facts = fired(server, request(descriptor(user="alice"), descriptor(team="red"), descriptor(org="acme")))

    assert [each["rule"] for each in facts] == ["org"]


def test_refusals_from_the_local_cache_are_logged_too(box, redis):
    server = Server(box, redis.env | BOTH | {"LOCAL_CACHE_SIZE_IN_BYTES": 1 << 20}).start()

    assert server.client.hits(6) == [*ENFORCED, OVER_LIMIT, OVER_LIMIT]
    stop(server)
    assert len(logged(server)) == 3


def test_the_facts_join_the_references_metadata(box):
    server = Server(box, BOTH | {"RESPONSE_DYNAMIC_METADATA": "true"}, rule_file(SPENT)).start()

    assert server.post(request()).json()["dynamicMetadata"].keys() >= {"domain", "descriptors", "limited_by"}


def test_the_log_is_rate_limited_and_counts_what_it_skipped(box):
    server = Server(box, BOTH | {"REFUSAL_LOG_PER_SECOND": 2}, rule_file(SPENT)).start()
    server.client.ask(request(*[descriptor(user="flood")] * 50))
    sent = Counter()

    def next_line():
        sent[server.client.hit("later")] += 1
        return [line for line in logged(server) if line["descriptor"] == "user=later"]

    first_later = eventually(next_line, "a line in a later second")[0]

    assert [line["descriptor"] for line in logged(server)].count("user=flood") == 2
    assert 48 <= first_later["skipped"] < 48 + sent[OVER_LIMIT]


def test_a_clients_value_stays_on_one_line_of_the_text_log(box):
    server = Server(box, {"REFUSAL_LOG": "true"}, rule_file(SPENT)).start()

    server.client.hit('first\nsecond \x1b[31m"')

    [line] = server.wait_for_log("first")
    assert "second" in line
    assert 'limit="0 per day"' in line
    assert "\x1b" not in server.log()
