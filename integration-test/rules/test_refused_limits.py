"""Limits and patterns that are refused when rules load."""

import pytest

from harness.limits import limit, limited
from harness.memcached import Memcached
from harness.rules import LIMIT, rule, rule_file
from harness.server import Server

# Each rule, and words of the message.
MISTAKES = {
    "no window": (limited(limit("gcra", unit_multiplier=0)), "unit_multiplier"),
    "over ten years": (limited(limit("gcra", unit_multiplier=3651)), "ten years"),
    "unknown algorithm": (limited(limit("sliding_windw")), "sliding_window"),
    "one window twice": (limited(limit("gcra"), limit("token_bucket", 5, "hour", unit_multiplier=24)), "same window"),
    "both forms": (rule(rate_limits=[limit("gcra")]), "not both"),
    "no slices": (limited(limit("sliding_window", slices=0)), "slices"),
    "no burst": (limited(limit("gcra", burst=0)), "burst"),
    "a synced log": (limited(limit("sliding_log", sync_interval="1s")), "sync_interval"),
    "a synced gcra": (limited(limit("gcra", sync_interval="1s")), "sync_interval"),
    "half synced": (limited(limit("fixed_window", sync_interval="1s"), limit("sliding_window")), "sync_interval"),
    "a bad range": (rule(value="10.0.0.0/33", match="cidr"), "10.0.0.0/33"),
    "a bad regex": (rule(value="(a", match="regex"), "regex"),
    "a back-reference": (rule(value=r"(a)\1", match="regex"), "regex"),
    "half a segment": (rule(value="/files/{name}.txt", match="path"), "whole segment"),
    "a query": (rule(value="/orders?all", match="path"), "query"),
    "no pattern": (rule(match="path"), "needs a `value`"),
}

BEYOND_MEMCACHED = {
    "sliding_log": limited(limit("sliding_log")),
    "sliding_window": limited(limit("sliding_window")),
    "gcra": limited(limit("gcra")),
    "admitted": limited(limit("fixed_window", charge="admitted")),
    "several limits": limited(limit("fixed_window"), limit("fixed_window", unit="hour")),
}


def assert_refuses_to_start(server, *words):
    assert server.spawn().process.exit_code() == 1
    assert server.log_lines("rules.yaml", *words)


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_stops_the_start_and_is_named(box, mistake):
    broken, words = MISTAKES[mistake]

    assert_refuses_to_start(Server(box, rules=rule_file(broken)), words)


@pytest.mark.parametrize("feature", BEYOND_MEMCACHED)
def test_memcached_refuses_what_it_cannot_count(box, feature):
    server = Server(box, Memcached(box).env, rule_file(BEYOND_MEMCACHED[feature]))

    assert_refuses_to_start(server, "memcached", feature)


def test_memcached_refuses_it_in_a_reload_too_and_keeps_the_old_rules(box):
    server = Server(box, Memcached(box).env).start()

    server.write(rule_file(BEYOND_MEMCACHED["gcra"]))

    server.wait_for_log("memcached", "gcra")
    assert server.client.limit() == LIMIT
