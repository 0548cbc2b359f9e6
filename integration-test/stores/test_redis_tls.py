"""TLS between the server and Redis."""

import pytest

from harness.certificates import Authority, ServerTls, replace_file
from harness.client import ENFORCED, ERROR, OK
from harness.faults import frozen
from harness.redis import Redis
from harness.redis_cluster import RedisCluster
from harness.redis_sentinel import MASTER_NAME, RedisSentinel
from harness.server import Server
from harness.waiting import settled


def trusting(certificate):
    return {"REDIS_TLS": "true", "REDIS_TLS_CACERT": certificate}


def presenting(identity):
    return {"REDIS_TLS_CLIENT_CERT": identity.certificate, "REDIS_TLS_CLIENT_KEY": identity.key}


def assert_counts_nothing(server, redis):
    assert server.start(healthy=False).client.hit() == ERROR
    assert redis.counters() == {}


def test_a_private_authority(box, authority):
    redis = Redis(box, tls=ServerTls(authority.issue()))

    assert Server(box, redis.env | trusting(authority.certificate)).start().client.exhaust() == ENFORCED


def test_the_systems_roots(box, authority):
    redis = Redis(box, tls=ServerTls(authority.issue()))
    env = {"REDIS_TLS": "true", "SSL_CERT_FILE": authority.certificate}

    assert Server(box, redis.env | env).start().client.exhaust() == ENFORCED


def test_a_rediss_url_turns_tls_on(box, authority):
    redis = Redis(box, tls=ServerTls(authority.issue()))
    env = {"REDIS_URL": f"rediss://{redis.address}", "REDIS_TLS_CACERT": authority.certificate}

    assert Server(box, env).start().client.exhaust() == ENFORCED


def test_a_client_certificate(box, authority):
    redis = Redis(box, tls=ServerTls(authority.issue(), authority))
    env = trusting(authority.certificate) | presenting(authority.issue())

    assert Server(box, redis.env | env).start().client.exhaust() == ENFORCED


@pytest.mark.parametrize("skip_name_check", ["false", "true"])
def test_a_certificate_from_another_authority_is_refused(box, authority, skip_name_check):
    redis = Redis(box, tls=ServerTls(Authority(box).issue()))
    env = trusting(authority.certificate) | {"REDIS_TLS_SKIP_HOSTNAME_VERIFICATION": skip_name_check}

    assert_counts_nothing(Server(box, redis.env | env), redis)


def test_a_certificate_for_another_name_is_refused(box, authority):
    redis = Redis(box, tls=ServerTls(authority.issue("redis.test")))

    assert_counts_nothing(Server(box, redis.env | trusting(authority.certificate)), redis)


@pytest.mark.parametrize(
    "setting",
    [{"REDIS_TLS_SERVER_NAME": "redis.test"}, {"REDIS_TLS_SKIP_HOSTNAME_VERIFICATION": "true"}],
    ids=["stated", "skipped"],
)
def test_the_name_can_be_stated_or_its_check_skipped(box, authority, setting):
    redis = Redis(box, tls=ServerTls(authority.issue("redis.test")))

    assert Server(box, redis.env | trusting(authority.certificate) | setting).start().client.exhaust() == ENFORCED


def test_the_stated_name_covers_cluster_nodes_announced_by_address(box, authority):
    cluster = RedisCluster(box, tls=ServerTls(authority.issue("redis.test"), authority))
    env = trusting(authority.certificate) | presenting(authority.issue())
    env |= {"REDIS_URL": cluster.masters[0].address, "REDIS_TLS_SERVER_NAME": "redis.test"}
    server = Server(box, cluster.env | env).start()

    assert [server.client.hit(f"user{number}") for number in range(40)] == [OK] * 40
    assert all(master.total() for master in cluster.masters)


def test_a_rotated_authority_and_client_certificate_need_no_restart(box, authority):
    served, presented, trusted = authority.issue(), authority.issue(), authority.copy_of_certificate()
    redis = Redis(box, tls=ServerTls(served, authority))
    server = Server(box, redis.env | trusting(trusted) | presenting(presented)).start()
    assert server.client.hit() == OK

    successor = Authority(box)
    presented.replace_with(successor.issue())
    served.replace_with(successor.issue())
    for path in (trusted, authority.certificate):
        replace_file(path, successor.certificate.read_bytes())
    redis.restart()

    assert settled(server.client.hit, OK) == OK


def test_a_handshake_with_a_frozen_master_ends_when_a_sentinel_names_another(box, authority):
    tls = ServerTls(authority.issue(), authority)
    group, successor = RedisSentinel(box, tls=tls), Redis(box, tls=tls)
    server = Server(box, group.env | trusting(authority.certificate) | presenting(authority.issue())).start()

    with frozen(group.master.process):
        assert server.client.hit() == ERROR
        sentinel = group.sentinels[0].client
        sentinel.sentinel_remove(MASTER_NAME)
        sentinel.sentinel_monitor(MASTER_NAME, *successor.address.split(":"), 1)
        assert settled(lambda: server.client.hit("bob"), OK) == OK

    assert not server.log_lines("handshake failed")
