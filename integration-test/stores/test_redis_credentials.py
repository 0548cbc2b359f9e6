"""Passwords and ACL users, and that they stay secret."""

import threading

import pytest

from harness.client import ENFORCED, ERROR, OK
from harness.faults import under_load
from harness.managed_redis import ManagedRedis
from harness.otlp import Collector
from harness.redis import Redis, redis_env
from harness.redis_proxies import Twemproxy
from harness.rules import request
from harness.server import Server
from harness.waiting import LONGEST_WAIT, eventually, settled

SECRET = "correct-horse"


def redis_with_user(box, password=SECRET):
    """The default user's password is one that the server is never given."""
    return Redis(box, "--user", "limiter", "on", f">{password}", "~*", "+@all", password="for-the-test-alone")


def test_a_password(box):
    redis = Redis(box, password=SECRET)

    assert Server(box, redis.env | {"REDIS_AUTH": SECRET}).start().client.exhaust() == ENFORCED


@pytest.mark.parametrize(
    "credentials",
    [{"REDIS_AUTH": f"limiter:{SECRET}"}, {"REDIS_USERNAME": "limiter", "REDIS_PASSWORD": SECRET}],
    ids=["joined", "separate"],
)
def test_an_acl_user(box, credentials):
    redis = redis_with_user(box)

    assert Server(box, redis.env | credentials).start().client.exhaust() == ENFORCED


def test_a_password_that_holds_a_colon(box):
    redis = Redis(box, password="ab:cd")

    assert Server(box, redis.env | {"REDIS_PASSWORD": "ab:cd"}).start().client.exhaust() == ENFORCED


def test_percent_encoded_credentials_in_a_url(box):
    redis = redis_with_user(box, "p@ss/word")
    env = redis_env(f"redis://limiter:p%40ss%2Fword@{redis.address}")

    assert Server(box, env).start().client.exhaust() == ENFORCED


def test_the_password_file_is_read_at_each_dial(box):
    redis = Redis(box, password=SECRET)
    file = box.file("password", f"{SECRET}\n")
    server = Server(box, redis.env | {"REDIS_AUTH_FILE": file}).start()
    assert server.client.hit() == OK

    file.write_text("rotated\n")
    redis.client.config_set("requirepass", "rotated")
    redis.drop_connections()

    assert settled(lambda: server.client.hit("bob"), OK) == OK


@pytest.mark.parametrize("text", ["not-yet-known", "", None], ids=["early", "empty", "missing"])
def test_a_new_connection_falls_back_on_the_password_that_worked(box, text):
    redis = Redis(box, password=SECRET)
    file = box.file("password", SECRET)
    server = Server(box, redis.env | {"REDIS_AUTH_FILE": file}).start()

    if text is None:
        file.unlink()
    else:
        file.write_text(text)
    redis.drop_connections()

    assert settled(lambda: server.client.hit("bob"), OK) == OK


def test_a_wrong_password_is_named_as_the_cause(box):
    redis = Redis(box, password=SECRET)
    server = Server(box, redis.env | {"REDIS_AUTH": "mistaken"}).start(healthy=False)

    assert server.client.hit() == ERROR
    assert not server.healthy()
    assert server.wait_for_log("password")


@pytest.mark.parametrize("accepted", [True, False], ids=["accepted", "refused"])
@pytest.mark.parametrize("setting", ["REDIS_URL", "REDIS_AUTH", "REDIS_PASSWORD"])
def test_no_secret_appears_in_a_log_reply_span_or_page(box, setting, accepted):
    redis = Redis(box, password=SECRET if accepted else "another")
    collector = Collector(box)
    value = f"redis://default:{SECRET}@{redis.address}" if setting == "REDIS_URL" else SECRET
    server = Server(box, redis.env | collector.env() | {setting: value, "LOG_LEVEL": "debug"}).start(healthy=accepted)

    replies = [server.client.ask(request()), server.post(request()).text]
    spans = eventually(collector.spans, "a span")
    pages = [server.debug_page(path) for path in ("/", "/stats", "/rlconfig", "/metrics")]

    assert ("error" not in replies[0]) == accepted
    assert SECRET not in str([replies, spans, pages, server.process.output()])


def test_a_malformed_url_is_reported_without_its_password(box):
    server = Server(box, redis_env(f"redis://default:{SECRET}@127.0.0.1:not-a-port")).spawn()

    assert server.process.exit_code() == 1
    assert "REDIS_URL" in server.log()
    assert SECRET not in server.process.output()


def test_a_username_beside_a_password_that_holds_it_too(box):
    redis = redis_with_user(box)
    env = {"REDIS_USERNAME": "limiter", "REDIS_PASSWORD": SECRET, "REDIS_AUTH": f"limiter:{SECRET}"}

    assert Server(box, redis.env | env).start().client.exhaust() == ENFORCED


@pytest.mark.parametrize("proxied", [False, True], ids=["direct", "twemproxy"])
@pytest.mark.parametrize("username", [None, "stray"])
def test_a_stray_password_does_not_keep_an_open_redis_from_use(box, redis, username, proxied):
    env = Twemproxy(box, redis).env if proxied else redis.env
    server = Server(box, env | {"REDIS_USERNAME": username, "REDIS_PASSWORD": SECRET}).start()

    assert server.client.exhaust() == ENFORCED
    assert server.log_lines("needs none")
    assert not server.log_lines("is down")


def test_a_new_password_is_used_on_the_live_connection_and_fails_no_call(box):
    redis = redis_with_user(box)
    file = box.file("password", f"limiter:{SECRET}\n")
    server = Server(box, redis.env | {"REDIS_AUTH_FILE": file, "FOLLOW_EXCEPTIONS": "false"}).start()

    def connections_of(user):
        return [each["id"] for each in redis.client.client_list() if each["user"] == user]

    with under_load(server.client) as ledger:
        [connection] = connections_of("limiter")
        # The file changes before Redis knows the new user.
        file.write_text("successor:rotated\n")
        server.wait_for_log("refuses the new password")
        redis.client.execute_command("ACL", "SETUSER", "successor", "on", ">rotated", "~*", "+@all")
        assert settled(lambda: connections_of("successor"), [connection]) == [connection]
        redis.client.execute_command("ACL", "DELUSER", "limiter")

    assert (ledger.failed, ledger.miscounted(redis)) == ([], {})
    assert "rotated" not in server.process.output()


def test_calls_do_not_wait_while_a_new_password_is_tried(box, redis):
    logins, release = [], threading.Event()

    def route(command):
        if command == [b"AUTH", b"rotated"]:
            logins.append(command)
            release.wait(LONGEST_WAIT)
        return redis

    redis.client.execute_command("ACL", "SETUSER", "default", f">{SECRET}", ">rotated")
    file = box.file("password", SECRET)
    server = Server(box, ManagedRedis(box, route).env | {"REDIS_AUTH_FILE": file}).start()
    file.write_text("rotated")
    eventually(lambda: logins, "the new password to be tried")

    assert server.client.exhaust() == ENFORCED
    release.set()
    assert not server.log_lines("is down")
