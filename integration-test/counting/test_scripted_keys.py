"""What the algorithms keep in Redis, alone, in a cluster and behind proxies."""

import pytest

from harness.backends import REDIS_BACKENDS, running_backend
from harness.client import OK, OVER_LIMIT
from harness.limits import ALGORITHMS, charge, limit, limited, statuses
from harness.rules import descriptor, request, rule_file
from harness.server import Server
from harness.waiting import DAY, HOUR, settled

EVERY_ALGORITHM = limited(*(limit(name) for name in ALGORITHMS))


@pytest.fixture(scope="module", params=REDIS_BACKENDS)
def backend(request):
    with running_backend(request.param) as running:
        yield running


@pytest.fixture
def connect(box, backend):
    backend.emptied()
    return lambda *rules, **env: Server(box, backend.env | env, rule_file(*rules)).start().client


def left_after_one_hit_each(client, users):
    return [status.remaining for status in statuses(client, request(*(descriptor(user=user) for user in users)))]


def test_a_plain_fixed_window_keeps_the_references_key_and_needs_no_script(connect, backend):
    client = connect(limited(limit("fixed_window", charge="always", unit_multiplier=1)))
    scripts = backend.calls("eval", "evalsha")

    charge(client, 2)

    [(key, count)] = [item for node in backend.nodes for item in node.counters().items()]
    assert (key.rstrip("0123456789"), count) == ("shop_user_alice_", 2)
    assert backend.calls("eval", "evalsha") == scripts


def test_all_the_limits_of_a_rule_are_one_key_and_one_script(connect, backend):
    client = connect(EVERY_ALGORITHM, CACHE_KEY_PREFIX="eu:")
    charge(client)
    scripts = backend.calls("eval", "evalsha")

    charge(client)

    assert backend.calls("eval", "evalsha") == scripts + 1
    assert list(backend.lifetimes()) == ["eu:hg1|shop|user=alice|"]


def test_a_requests_scripts_go_out_together(connect, backend):
    client, users = connect(EVERY_ALGORITHM), [f"user{number}" for number in range(200)]

    def reads():
        return sum(node.client.info("stats")["total_reads_processed"] for node in backend.nodes)

    left_after_one_hit_each(client, users)
    before = reads()

    assert left_after_one_hit_each(client, users) == [8] * len(users)
    assert reads() - before < len(users) / 4


def test_counting_goes_on_after_script_flush(connect, backend):
    client, users = connect(EVERY_ALGORITHM), [f"user{number}" for number in range(30)]

    for left in (9, 8, 7):
        assert left_after_one_hit_each(client, users) == [left] * len(users)
        for node in backend.nodes:
            node.client.script_flush()


def test_keys_spread_over_the_nodes_whatever_braces_a_client_sends(connect, backend):
    users = [f"{{same}}{number}" for number in range(200)]

    assert left_after_one_hit_each(connect(EVERY_ALGORITHM), users) == [9] * len(users)

    sizes = [node.client.dbsize() for node in backend.nodes]
    assert sum(sizes) == len(users)
    assert min(sizes) > len(users) / len(sizes) / 2


def test_descriptors_that_join_to_the_same_text_have_their_own_counters(connect):
    client = connect(limited(limit("gcra"), descriptors=[limited(limit("gcra"), key="org")]))
    users = ["a|org=b", "a_org_b", "a%7Corg%3Db", "{a}", "%7Ba%7D", "a", "a|", "", "a b\r\n"]

    assert charge(client, user="a", org="b").remaining == 9
    assert left_after_one_hit_each(client, users) == [9] * len(users)


def test_a_key_lives_as_long_as_its_hits_count(connect, backend):
    client = connect(*(limited(limit(name, charge="admitted"), value=name) for name in ALGORITHMS))

    resets = {name: charge(client, 5, user=name).reset for name in ALGORITHMS}

    lifetimes = {key.removeprefix("hg1|shop|user=")[:-1]: left / 1000 for key, left in backend.lifetimes().items()}
    assert lifetimes == pytest.approx(resets, abs=20)
    assert max(lifetimes.values()) <= DAY + 2 * HOUR + 2


def test_keys_expire(connect, backend):
    client = connect(*(limited(limit(name, unit="second", charge="admitted"), value=name) for name in ALGORITHMS))

    assert [charge(client, user=name).remaining for name in ALGORITHMS] == [9] * 4

    assert settled(backend.lifetimes, {}) == {}


def test_a_look_or_a_refund_leaves_no_key_behind(connect, backend):
    client = connect(EVERY_ALGORITHM)

    assert [charge(client, hits).outcome for hits in (0, -5)] == [(OK, 10)] * 2
    assert backend.lifetimes() == {}


def test_a_log_is_bounded_by_its_limit_and_a_large_addend_is_one_entry(connect, backend):
    flooded = limited(limit("sliding_log", 5, charge="always"), value="flood")
    client = connect(flooded, limited(limit("sliding_log", 1_000_000)))

    assert statuses(client, request(*[descriptor(user="flood")] * 200))[-1].code == OVER_LIMIT
    assert charge(client, 900_000).outcome == (OK, 100_000)

    fields = {key: node.client.hlen(key) for node in backend.nodes for key in node.client.keys("*")}
    # Two fields are not entries.
    assert fields == {"hg1|shop|user=flood|": 2 + 6, "hg1|shop|user=alice|": 2 + 1}
