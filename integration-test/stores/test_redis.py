"""One Redis server: the ways to address it, its keys, and the per-second instance."""

import time

import pytest

from harness.client import ENFORCED, OK
from harness.redis import Redis, redis_env
from harness.rules import descriptor, request, rule, rule_file
from harness.server import Server
from harness.waiting import DAY, settled

PER_SECOND_AND_PER_DAY = rule_file(rule("user"), rule("burst", 1000, "second"))


def key_of(user, prefix=""):
    return f"{prefix}shop_user_{user}_{int(time.time()) // DAY * DAY}"


@pytest.mark.parametrize(
    ("socket_type", "url"),
    [
        ("tcp", "127.0.0.1:{port}"),
        ("tcp", "localhost:{port}"),
        ("tcp", "redis://127.0.0.1:{port}"),
        ("unix", "{socket}"),
        (None, "{socket}"),
        (None, "127.0.0.1:{port}"),
        (None, "redis://127.0.0.1:{port}"),
    ],
)
def test_forms_of_address(box, redis, socket_type, url):
    env = {"REDIS_SOCKET_TYPE": socket_type, "REDIS_URL": url.format(port=redis.port, socket=redis.socket)}

    assert Server(box, env).start().client.exhaust() == ENFORCED
    assert redis.counters() == {key_of("alice"): 4}


def test_a_url_chooses_the_database(box, redis):
    Server(box, redis_env(f"redis://{redis.address}/3")).start().client.hit()

    assert (redis.counters(), redis.counters(database=3)) == ({}, {key_of("alice"): 1})


def test_counts_left_by_another_server_carry_on(box, redis):
    redis.client.set(key_of("alice", "eu:"), 2, ex=DAY)
    server = Server(box, redis.env | {"CACHE_KEY_PREFIX": "eu:"}).start()

    assert server.client.hits(2) == ENFORCED[2:]


def test_expiry_is_one_window_and_a_bounded_jitter(box, redis):
    server = Server(box, redis.env | {"EXPIRATION_JITTER_MAX_SECONDS": 100_000}).start()
    for number in range(20):
        server.client.hit(f"user{number}")

    lifetimes = [redis.client.ttl(key) for key in redis.counters()]

    assert DAY - 60 <= min(lifetimes) < max(lifetimes) <= DAY + 100_000
    assert max(lifetimes) > DAY + 300


@pytest.mark.parametrize(("key_format", "counts"), [(None, [2]), ("escaped", [1, 1])])
def test_descriptors_that_join_to_one_text_share_a_key_unless_escaped(box, redis, key_format, counts):
    rules = rule_file({"key": "a", "descriptors": [rule("b")]})
    server = Server(box, redis.env | {"CACHE_KEY_FORMAT": key_format}, rules).start()

    server.client.ask(request(descriptor(a="x_b_y", b="z")))
    server.client.ask(request(descriptor(a="x", b="y_b_z")))

    assert list(redis.counters().values()) == counts


def test_the_per_second_instance_takes_only_the_second_unit(box, redis):
    per_second = Redis(box, password="second-secret")
    env = {
        "REDIS_PERSECOND": "true",
        "REDIS_PERSECOND_SOCKET_TYPE": "tcp",
        "REDIS_PERSECOND_URL": per_second.address,
        "REDIS_PERSECOND_AUTH": "second-secret",
        # Keeps the per-second key until the test has looked at it.
        "EXPIRATION_JITTER_MAX_SECONDS": 1_000_000,
    }
    server = Server(box, redis.env | env, PER_SECOND_AND_PER_DAY).start()

    assert server.client.outcome(request(descriptor(user="alice"), descriptor(burst="alice"))) == OK

    assert redis.counters() == {key_of("alice"): 1}
    assert [key.rpartition("_")[0] for key in per_second.counters()] == ["shop_burst_alice"]


@pytest.mark.parametrize(
    "tuning",
    [
        {"REDIS_PIPELINE_WINDOW": "150us", "REDIS_PIPELINE_LIMIT": "8"},
        {"REDIS_POOL_SIZE": "1", "REDIS_TIMEOUT": "1m30s"},
        {"REDIS_POOL_ON_EMPTY_BEHAVIOR": "CREATE", "REDIS_POOL_ON_EMPTY_WAIT_DURATION": "1s"},
        {"REDIS_POOL_ON_EMPTY_BEHAVIOR": "ERROR"},
        {"REDIS_POOL_ON_EMPTY_BEHAVIOR": "WAIT"},
        {"REDIS_TYPE": "SINGLE", "REDIS_CLOSE_CONNECTION_ON_READONLY_ERROR": "true"},
    ],
    ids=lambda tuning: ",".join(f"{name}={value}" for name, value in tuning.items()),
)
def test_every_old_tuning_value_is_accepted(box, redis, tuning):
    assert Server(box, redis.env | tuning).start().client.exhaust() == ENFORCED


def test_a_setting_without_effect_is_reported_once(box, redis):
    server = Server(box, redis.env | {"REDIS_POOL_ON_EMPTY_BEHAVIOR": "CREATE"}).start()
    server.client.exhaust()

    assert len(server.log_lines("REDIS_POOL_ON_EMPTY_BEHAVIOR", "has no effect")) == 1


def test_health_follows_whether_commands_work(box, redis):
    server = Server(box, redis.env | {"REDIS_HEALTH_CHECK_ACTIVE_CONNECTION": "true"}).start()

    def health_after_a_hit():
        server.client.hit()
        return server.healthy()

    # Connections stay open, but Redis refuses every command that counts or probes.
    redis.client.execute_command("ACL", "SETUSER", "default", "-@all", "+acl")
    assert settled(health_after_a_hit, False) is False
    assert server.post(request()).status == 503

    redis.client.execute_command("ACL", "SETUSER", "default", "+@all")
    assert settled(health_after_a_hit, True) is True
