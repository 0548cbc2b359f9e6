"""A domain's `keys`: prefixes, spellings and secrets."""

import hashlib
import json

import pytest
import yaml

from harness.admin import WITH_TOKEN, Admin, headgate
from harness.client import OK, OVER_LIMIT
from harness.limits import charge, limit, limited, statuses
from harness.rules import descriptor, document, request, rule
from harness.server import Server
from harness.stores import start_store
from harness.web import fetch
from harness.xds import Xds


def with_keys(keys, *rules):
    return yaml.safe_dump(document(*rules) | {"keys": keys})


def left(client, key, *values):
    return [charge(client, **{key: value}).remaining for value in values]


def hash_of(value):
    return hashlib.sha256(value.encode()).hexdigest()[:32]


@pytest.mark.parametrize("store", ["memory", "redis"])
@pytest.mark.parametrize("algorithm", ["fixed_window", "gcra"])
@pytest.mark.parametrize("secret", [False, True])
def test_a_network_has_one_counter_under_each_rule(box, store, algorithm, secret):
    patterns = [{}, {"value": "10.0.0.16/28", "match": "cidr"}, {"value": "10.0.0.7"}, {"value": "10.0.0.2*"}]
    patterns += [{"value": "10.0.0.4*"}, {"value": "10.0.0.0/24", "match": "exact"}]
    rules = [limited(limit(algorithm), key="ip", **pattern) for pattern in patterns]
    keys = {"ip": {"ipv4_prefix": 24, "ipv6_prefix": 64, "secret": secret}}
    client = Server(box, start_store(box, store).env, with_keys(keys, *rules)).start().client

    for pair in [
        ("10.0.0.1", "[::ffff:10.0.0.99]:443"),
        ("10.0.0.17", "10.0.0.18:1"),
        ("10.0.0.7", "10.0.0.7:80"),
        ("10.0.0.200", "10.0.0.201"),
        ("10.0.0.40", "10.0.0.41"),
        ("10.0.0.0/24", "10.0.0.0/24"),
        ("2001:db8::1", "2001:DB8:0:0:1::2"),
        ("2001:db8:0:1::1", "[2001:db8:0:1::2]:443"),
        ("unknown", "unknown"),
    ]:
        assert left(client, "ip", *pair) == [9, 8], pair


def test_no_spelling_dodges_a_login_limit(box):
    keys = {"path": {"normalize_path": True, "lowercase": True}, "email": {"lowercase": True}}
    login = {"key": "path", "value": "/Login", "descriptors": [rule("email", 10)]}
    client = Server(box, rules=with_keys(keys, login)).start().client

    calls = [("/login", "zoë@a"), ("//LOGIN/?x", "ZOË@A"), ("/a/../%4cogin;v=1", "Zoë@a"), ("/login", "other@a")]
    assert [charge(client, path=path, email=email).remaining for path, email in calls] == [9, 8, 7, 9]


def test_an_override_is_read_as_the_keys_ask(box):
    client = Server(box, rules=with_keys({"user": {"ipv6_prefix": 64, "lowercase": True}})).start().client
    override = {"limit": {"requestsPerUnit": 10, "unit": "DAY"}}

    body = request(*(descriptor(user=value) | override for value in ("::1", "::2", "a", "A")))
    assert [status.remaining for status in statuses(client, body)] == [9, 8, 9, 8]


SECRETS = ["hush-gold", "hush-live-1", "hush-other"]
SECRET_RULES = with_keys(
    {"api_key": {"secret": True}},
    rule("api_key", 1, value="hush-gold"),
    limited(limit("gcra", 1), key="api_key", value="hush-live-*", detailed_metric=True),
    rule("api_key", 1, value_to_metric=True),
)
REPORTING = WITH_TOKEN | {
    "LOG_LEVEL": "debug",
    "REFUSAL_LOG": "true",
    "RESPONSE_DYNAMIC_METADATA": "true",
    "REFUSAL_DYNAMIC_METADATA": "true",
}


def test_a_secret_shows_nowhere(box, redis):
    server = Server(box, redis.env | REPORTING, SECRET_RULES).start()
    bodies = [request(descriptor(api_key=secret)) for secret in SECRETS]
    bodies += [request(descriptor(api_key="hush-own") | {"limit": {"requestsPerUnit": 1, "unit": "DAY"}})]
    strays = [request(descriptor(user="a", api_key="hush-x")), request(descriptor(api_key="hush-x"), domain="shoq")]
    path = server.rules_folder / "rules.yaml"

    replies = [server.client.ask(body) for body in bodies * 2 + strays]

    assert [reply["overallCode"] for reply in replies] == [OK] * 4 + [OVER_LIMIT] * 4 + [OK] * 2
    assert server.wait_for_log("refused", hash_of("hush-other"))
    with_hashes = {
        "replies": json.dumps(replies),
        "/json": server.post(bodies[0]).text,
        "keys": str(redis.client.keys()),
        "refused": json.dumps(Admin(server).most_refused()),
        "usage": json.dumps(Admin(server).usage("api_key=hush-gold")),
        "reset": json.dumps(Admin(server).reset("api_key=hush-gold")),
        "explain": fetch(server.debug_port, "/api/explain", json.dumps(bodies[0]).encode()).text,
        "check": headgate("check", path).stdout,
        "log": server.log(),
    } | {page: server.debug_page(page) for page in ("/metrics", "/stats", "/rlconfig", "/api/rules")}
    assert [name for name, text in with_hashes.items() if "hush" in text] == []
    assert [name for name, text in with_hashes.items() if hash_of("hush-gold") not in text] == []


def test_the_commands_take_a_listed_hash_and_a_client_gains_nothing_by_one(box):
    server = Server(box, WITH_TOKEN, SECRET_RULES).start()
    admin = Admin(server)
    left(server.client, "api_key", *SECRETS * 2)

    listed = [client["descriptor"] for client in admin.most_refused()]

    assert len(listed) == len(SECRETS)
    for shown in listed:
        assert admin.used(shown) != [0]
        assert charge(server.client, api_key=shown.removeprefix("api_key=")).code == OK
        admin.reset(shown)
    assert admin.most_refused() == []
    assert [charge(server.client, api_key=secret).code for secret in SECRETS] == [OK] * 3


def test_an_overlay_gives_keys_to_rules_over_xds(box):
    overlay = '- {domain: "*", keys: {remote_address: {ipv6_prefix: 64}, api_key: {secret: true}}}'
    gold = rule("api_key", value="hush-gold")
    xds = Xds(box).start(document(rule("remote_address", 10), gold), document(domain="other"))
    server = Server(box, xds.env | {"RULES_OVERLAY": box.file("overlay.yaml", overlay)}).start()

    assert left(server.client, "remote_address", "2001:db8::1", "2001:db8::2") == [9, 8]
    assert left(server.client, "api_key", "hush-gold") == [2]
    assert server.log_lines("overlay.yaml") == []
    assert not xds.accepted(xds.publish(document(gold, gold)))
    assert server.wait_for_log("duplicate rule", hash_of("hush-gold"))
    assert "hush" not in server.log()


def test_a_reload_that_changes_keys_names_the_rule(box):
    server = Server(box).start()

    server.write(with_keys({"user": {"secret": True}}))

    assert server.wait_for_log("`user`", "from 0", "`keys`")


def test_check_and_explain_say_how_a_key_is_read(box):
    path = box.file("shop.yaml", with_keys({"user": {"ipv6_prefix": 64, "lowercase": True}}))

    explained = headgate("explain", "--config", path, "--domain", "shop", "user=[2001:DB8::1]:443").stdout

    assert "shop_user_2001:db8::/64_" in explained
    for output in (explained, headgate("check", path).stdout):
        assert "`user` is read with ipv6_prefix 64, lowercase" in output
