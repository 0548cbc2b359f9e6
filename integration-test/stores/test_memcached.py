"""Memcached: the choice of node, discovery by SRV, TLS, and what it finds awkward."""

import time
import zlib

import pytest

from harness.certificates import Authority, ServerTls
from harness.client import ENFORCED, ERROR, OK, OVER_LIMIT
from harness.dns import SERVICE, NameServer
from harness.load import concurrently
from harness.memcached import Memcached, memcached_env
from harness.rules import rule, rule_file
from harness.server import Server
from harness.waiting import DAY, eventually

USERS = [f"user{number}" for number in range(30)]


def srv_env(names):
    return {"BACKEND_TYPE": "memcache", "MEMCACHE_SRV": SERVICE, "MEMCACHE_SRV_NAMESERVER": names.address}


def trusting(authority):
    return {"MEMCACHE_TLS": "true", "MEMCACHE_TLS_CACERT": authority.certificate}


def assert_keys_are_placed_by_crc32(server, nodes):
    expected = [{} for _ in nodes]
    for user in USERS:
        assert server.client.hit(user) == OK
        key = f"shop_user_{user}_{int(time.time()) // DAY * DAY}"
        expected[zlib.crc32(key.encode()) % len(nodes)][key] = 1

    assert [node.counters() for node in nodes] == expected


def test_a_key_goes_to_the_node_that_its_crc32_chooses(box):
    nodes = [Memcached(box) for _ in range(3)]

    assert_keys_are_placed_by_crc32(Server(box, memcached_env(*nodes)).start(), nodes)


def test_srv_targets_are_sorted_before_one_is_chosen(box):
    nodes = sorted((Memcached(box) for _ in range(3)), key=lambda node: str(node.port))
    names = NameServer(box, *(node.port for node in reversed(nodes)))

    assert_keys_are_placed_by_crc32(Server(box, srv_env(names)).start(), nodes)


def test_an_srv_refresh_moves_to_the_new_nodes(box):
    old, new = Memcached(box), Memcached(box)
    names = NameServer(box, old.port)
    server = Server(box, srv_env(names) | {"MEMCACHE_SRV_REFRESH": "100ms"}).start()
    server.client.hit()
    assert (old.total(), new.total()) == (1, 0)

    names.ports = [new.port]

    eventually(lambda: server.client.hit() and new.total(), "a hit on the new node")
    assert server.client.exhaust("bob") == ENFORCED
    assert not any("bob" in key for key in old.counters())


def test_an_empty_srv_answer_keeps_the_known_nodes(box):
    names = NameServer(box, Memcached(box).port)
    server = Server(box, srv_env(names) | {"MEMCACHE_SRV_REFRESH": "100ms"}).start()

    names.ports = []
    asked = names.srv_queries
    eventually(lambda: names.srv_queries > asked + 1, "two refreshes")

    assert server.client.exhaust() == ENFORCED


def test_two_replicas_admit_exactly_the_limit(box):
    node = Memcached(box)
    clients = [Server(box, node.env, rule_file(rule(limit=100))).start().client for _ in range(2)]

    outcomes = concurrently(lambda call: clients[call % 2].hit(), 300, workers=16)

    assert outcomes == {OK: 100, OVER_LIMIT: 200}
    assert node.total() == 300


@pytest.mark.parametrize(
    "user",
    ["two words", "x" * 300, "line\r\nbreak", "tab\tand\x7f", "żółć"],
    ids=["space", "long", "newline", "control", "utf8"],
)
def test_an_awkward_value_has_a_counter_of_its_own(box, user):
    server = Server(box, Memcached(box).env).start()

    assert server.client.exhaust(user) == ENFORCED
    assert server.client.exhaust(user + "2") == ENFORCED


@pytest.mark.parametrize(("unit", "days"), [("month", 30), ("year", 365)])
def test_a_long_window_is_kept_until_it_ends(box, unit, days):
    """Memcached reads a lifetime above 30 days as a date, and so as one long past."""
    node, window = Memcached(box), days * DAY
    server = Server(box, node.env, rule_file(rule(unit=unit))).start()

    assert server.client.exhaust() == ENFORCED
    [expiry] = node.expiries().values()
    window_end = (time.time() // window + 1) * window
    assert window_end - 5 <= expiry <= time.time() + window + 305


def test_tls(box, authority):
    node = Memcached(box, ServerTls(authority.issue()))

    assert Server(box, node.env | trusting(authority)).start().client.exhaust() == ENFORCED


def test_tls_with_a_client_certificate(box, authority):
    node, client = Memcached(box, ServerTls(authority.issue(), authority)), authority.issue()
    env = {"MEMCACHE_TLS_CLIENT_CERT": client.certificate, "MEMCACHE_TLS_CLIENT_KEY": client.key}

    assert Server(box, node.env | trusting(authority) | env).start().client.exhaust() == ENFORCED


def test_tls_without_the_name_check(box, authority):
    node = Memcached(box, ServerTls(authority.issue("cache.test")))
    env = trusting(authority) | {"MEMCACHE_TLS_SKIP_HOSTNAME_VERIFICATION": "true"}

    assert Server(box, node.env | env).start().client.exhaust() == ENFORCED


@pytest.mark.parametrize("fault", ["name", "authority"])
def test_a_wrong_certificate_is_refused(box, authority, fault):
    identity = authority.issue("cache.test") if fault == "name" else Authority(box).issue()
    node = Memcached(box, ServerTls(identity))

    assert Server(box, node.env | trusting(authority)).start(healthy=False).client.hit() == ERROR
    assert node.counters() == {}
