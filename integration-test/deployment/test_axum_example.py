"""Two processes of the axum example share one limit, on each kind of Redis."""

import os
import signal

import pytest

from harness.certificates import ServerTls
from harness.paths import PROJECT
from harness.process import Process
from harness.redis import Redis
from harness.redis_cluster import RedisCluster
from harness.redis_sentinel import MASTER_NAME, RedisSentinel
from harness.web import fetch

EXAMPLE = PROJECT / os.environ.get("CARGO_TARGET_DIR", "target") / "debug/examples/axum"


def start(box, env):
    port = box.port()
    process = Process(box, [EXAMPLE, str(port)], {name: str(value) for name, value in env.items()})
    process.wait_for_listener(port)
    return process, port


def assert_two_share_a_limit(box, env):
    (process, first), (_, second) = start(box, env), start(box, env)

    replies = [fetch(port, headers={"x-user": "alice"}) for port in (first, second, first, second)]

    assert [reply.status for reply in replies] == [200, 200, 200, 429]
    assert [reply.headers["RateLimit-Remaining"] for reply in replies] == ["2", "1", "0", "0"]
    assert replies[-1].headers["RateLimit-Limit"] == "3"
    assert 1_100 < int(replies[-1].headers["Retry-After"]) <= 1_200
    assert fetch(second, headers={"x-user": "bob"}).text == "Hello\n"
    process.signal(signal.SIGINT)
    assert process.exit_code() == 0


def test_one_redis_with_a_password_and_a_database_in_its_url(box):
    redis = Redis(box, password="p@ss")

    assert_two_share_a_limit(box, {"REDIS_URL": f"redis://:p%40ss@{redis.address}/2"})

    assert redis.connect(2).dbsize() == 2


def test_a_cluster(box):
    cluster = RedisCluster(box, password="secret")

    assert_two_share_a_limit(box, cluster.env | {"REDIS_PASSWORD": "secret"})


def test_sentinels_with_a_password_of_their_own(box):
    group = RedisSentinel(box, password="secret", sentinel_password="other")
    url = f"{MASTER_NAME},redis://:other@{group.sentinels[0].address}"

    assert_two_share_a_limit(box, group.env | {"REDIS_URL": url, "REDIS_PASSWORD": "secret"})


def test_mutual_tls_under_another_name(box, authority):
    redis = Redis(box, tls=ServerTls(authority.issue("redis.test"), authority))
    client = authority.issue()
    tls = {
        "REDIS_TLS_CACERT": authority.certificate,
        "REDIS_TLS_CLIENT_CERT": client.certificate,
        "REDIS_TLS_CLIENT_KEY": client.key,
        "REDIS_TLS_SERVER_NAME": "redis.test",
    }

    assert_two_share_a_limit(box, redis.env | tls)


@pytest.mark.parametrize(("is_trusted", "status"), [(True, 200), (False, 503)])
def test_a_rediss_url_checks_the_certificate(box, authority, is_trusted, status):
    redis = Redis(box, tls=ServerTls(authority.issue()))
    roots = {"SSL_CERT_FILE": authority.certificate} if is_trusted else {}

    _, port = start(box, {"REDIS_URL": f"rediss://{redis.address}"} | roots)

    assert fetch(port).status == status
