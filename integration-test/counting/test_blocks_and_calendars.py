"""`block_for`, `time_zone` and `starts_on`, from outside. The simulation follows them through time."""

import datetime
import time

import pytest

from harness.admin import WITH_TOKEN, Admin, headgate
from harness.client import OK, OVER_LIMIT
from harness.limits import ALGORITHMS, charge, limit, limited
from harness.memcached import Memcached
from harness.rules import rule_file
from harness.server import Server
from harness.waiting import DAY, HOUR, LONGEST_WAIT, eventually

TOKYO = datetime.timezone(datetime.timedelta(hours=9))


@pytest.mark.parametrize("cache", [0, 100_000])
@pytest.mark.parametrize("store", ["memory", "redis"])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_block_refuses_even_peeks_counts_nothing_and_is_lifted_by_a_reset(box, redis, algorithm, store, cache):
    env = (redis.env if store == "redis" else {}) | WITH_TOKEN | {"LOCAL_CACHE_SIZE_IN_BYTES": cache}
    server = Server(box, env, rule_file(limited(limit(algorithm, charge="admitted", block_for="72h")))).start()

    found = [charge(server.client, hits) for hits in (6, 6, 1, 0, 1)]

    assert [each.code for each in found] == [OK] + [OVER_LIMIT] * 4
    assert [each.reset for each in found[1:]] == [pytest.approx(3 * DAY, abs=LONGEST_WAIT)] * 4
    [usage] = Admin(server).usage()["limits"]
    assert (usage["used"], usage["blocked_seconds"] > 2 * DAY) == (6, True)
    Admin(server).reset()
    assert charge(server.client).code == OK


@pytest.mark.parametrize("store", ["memory", "redis"])
def test_an_edit_shortens_a_block_that_is_not_the_longest(box, redis, store):
    def rules(first):
        return rule_file(limited(limit("gcra", block_for=[first, "72h"])))

    server = Server(box, (redis.env if store == "redis" else {}) | WITH_TOKEN, rules("48h")).start()
    assert charge(server.client, 11).code == OVER_LIMIT

    server.write(rules("1h"))

    eventually(lambda: 0 < Admin(server).usage()["limits"][0]["blocked_seconds"] <= HOUR, "a shorter block")


@pytest.mark.parametrize(
    ("store", "fields"),
    [("memory", {}), ("redis", {}), ("redis", {"charge": "admitted"}), ("memcached", {})],
)
def test_a_day_ends_at_local_midnight(box, redis, store, fields):
    env = {"memory": lambda: {}, "redis": lambda: redis.env, "memcached": lambda: Memcached(box).env}[store]()
    rules = rule_file(limited(limit("fixed_window", 1, time_zone="Asia/Tokyo", **fields)))
    client = Server(box, env, rules).start().client
    today = datetime.datetime.now(TOKYO).replace(hour=0, minute=0, second=0, microsecond=0)

    first, second = charge(client), charge(client)

    assert (first.code, second.code) == (OK, OVER_LIMIT)
    assert second.reset == pytest.approx(today.timestamp() + DAY - time.time(), abs=LONGEST_WAIT)


@pytest.mark.parametrize(
    ("fields", "advice"),
    [
        ({"time_zone": "Tokyo"}, "did you mean `Asia/Tokyo`?"),
        ({"time_zone": "Europe/Berlim"}, "did you mean `Europe/Berlin`?"),
        ({"time_zone": "UTC", "unit": "hour"}, "needs the unit day, week, month or year"),
        ({"time_zone": "UTC", "algorithm": "gcra"}, "needs a fixed_window"),
        ({"starts_on": "mondey", "unit": "week"}, "did you mean `monday`?"),
        ({"starts_on": 32, "unit": "month"}, "from 1 to 31"),
        ({"starts_on": 15, "unit": "week"}, "a week starts on a weekday"),
        ({"block_for": 15}, "a duration such as"),
        ({"block_for": ["1m", "0s"]}, "from 1ms"),
        ({"block_for": "1m", "sync_interval": "1s"}, "remove `sync_interval` or `block_for`"),
    ],
)
def test_a_bad_field_is_reported_with_its_place_and_likely_fix(box, fields, advice):
    result = headgate("check", box.file("rules.yaml", rule_file(limited(limit("fixed_window") | fields))))

    assert result.returncode == 1
    assert advice in result.stdout + result.stderr
    assert "rules.yaml:" in result.stdout + result.stderr
