"""Rules from an xDS management server: the one in examples/xds."""

import sys

import pytest

from harness.certificates import Authority, ServerTls, replace_file
from harness.client import ENFORCED, ERROR, OK, OVER_LIMIT
from harness.gateway import ENFORCED_BY_ENVOY, EXAMPLE_RULES, Gateway
from harness.paths import EXAMPLES
from harness.process import Process
from harness.rules import LIMIT, descriptor, document, request, rule, write_files
from harness.server import Server
from harness.waiting import eventually, readings, settled
from harness.xds import Blackhole, InsistentXds, Xds
from rate_limit_config import TYPE_URL, to_resource

MEBIBYTE = 1 << 20
FORCED = {"FORCE_START_WITHOUT_INITIAL_CONFIG": "true"}
IMPATIENT = {"XDS_CLIENT_KEEPALIVE_INTERVAL": "500ms"}


@pytest.fixture
def xds(box):
    return Xds(box).start(document())


def tls_env(trusted, client=None):
    env = {"CONFIG_GRPC_XDS_SERVER_USE_TLS": "true", "CONFIG_GRPC_XDS_SERVER_TLS_CACERT": trusted}
    if client:
        env |= {"CONFIG_GRPC_XDS_CLIENT_TLS_CERT": client.certificate, "CONFIG_GRPC_XDS_CLIENT_TLS_KEY": client.key}
    return env


def document_of_size(size):
    padding = [rule("padding", value=f"{number}".ljust(1024, "x")) for number in range(size // 1024)]
    large = document(rule(limit=7), *padding)
    assert len(to_resource(large).value) > size
    return large


def test_a_snapshot_is_enforced_and_acknowledged(box, xds):
    server = Server(box, xds.env, rules={}).start()

    assert server.client.exhaust() == ENFORCED
    assert xds.accepted("1")
    assert {(each.type_url, len(each.resource_names), each.node.id) for each in xds.requests} == {
        (TYPE_URL, 0, "default")
    }


def test_each_snapshot_replaces_the_whole_of_the_last(box, xds):
    client = Server(box, xds.env).start().client

    assert xds.accepted(xds.publish(document(rule(limit=9), domain="other")))
    assert settled(lambda: (client.limit(), client.limit("other")), (None, 9)) == (None, 9)

    assert xds.accepted(xds.publish())
    assert settled(lambda: client.limit("other"), None) is None
    assert client.hit() == OK


@pytest.mark.parametrize(
    "snapshot",
    [[document(rule(), rule())], [document(rule(unit="unknown"))], [document(rule(key=""))], [document(), document()]],
    ids=["repeated-rule", "no-unit", "no-key", "repeated-domain"],
)
def test_a_bad_snapshot_is_refused_and_the_last_rules_stay(box, xds, snapshot):
    server = Server(box, xds.env).start()

    refusal = xds.answer_to(xds.publish(*snapshot))

    assert refusal.error_detail.message
    assert refusal.version_info == "1"
    assert server.client.exhaust() == ENFORCED
    assert xds.accepted(xds.publish(document(rule(limit=9))))
    assert settled(server.client.limit, 9) == 9


def test_every_field_of_a_rule_arrives(box):
    premium = {"unit": "week", "requests_per_unit": 50, "name": "premium", "replaces": [{"name": "base"}]}
    rules = document(
        {"key": "user", "rate_limit": {"unit": "day", "requests_per_unit": 0, "name": "base"}},
        {"key": "plan", "rate_limit": premium, "metadata": {"tier": {"rank": 1}}},
        {"key": "probe", "rate_limit": {"unlimited": True}},
        rule("trial", 0, shadow_mode=True),
        rule("model", 0, quota_mode=True),
        rule("fallback", quota_mode=True),
        rule("partner", detailed_metric=True),
    )
    server = Server(box, Xds(box).start(rules).env | {"RESPONSE_DYNAMIC_METADATA": "true"}).start()
    keys = ["user", "plan", "probe", "trial", "model", "fallback", "partner"]

    reply = server.client.ask(request(*(descriptor(**{key: "x"}) for key in keys)))

    statuses = dict(zip(keys, reply["statuses"], strict=True))
    assert reply["overallCode"] == OK
    assert statuses["user"] == {"code": OK}
    assert statuses["plan"]["currentLimit"] == {"name": "premium", "requestsPerUnit": 50, "unit": "WEEK"}
    assert statuses["probe"] == {"code": OK, "limitRemaining": 2**32 - 1}
    assert (statuses["trial"]["code"], statuses["model"]["code"]) == (OK, OVER_LIMIT)
    assert reply["dynamicMetadata"]["metadata"] == {"tier": {"rank": 1}}
    assert server.metrics.value("ratelimit_service_rate_limit_total_hits", key1="partner_x") == 1


def test_the_node_and_headers_are_sent(box, xds):
    env = {
        "CONFIG_GRPC_XDS_NODE_ID": "edge-1",
        "CONFIG_GRPC_XDS_NODE_METADATA": "zone=eu,selector=a=b",
        "CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS": "authorization:Bearer abc,x-team:edge",
    }
    Server(box, xds.env | env).start()

    assert xds.accepted("1")
    for each in xds.requests:
        assert (each.node.id, dict(each.node.metadata)) == ("edge-1", {"zone": "eu", "selector": "a=b"})
    assert (xds.headers["authorization"], xds.headers["x-team"]) == ("Bearer abc", "edge")


def test_the_last_rules_serve_until_a_restarted_management_server_sends_version_1_again(box, xds):
    server = Server(box, xds.env).start()

    xds.stop()
    assert readings(lambda: (server.healthy(), server.client.limit()), 1) == {(True, LIMIT)}

    xds.start(document(rule(limit=9)))
    assert settled(server.client.limit, 9) == 9
    assert xds.accepted("1")


def test_reconnection_waits_for_the_back_off(box, xds):
    env = {"XDS_CLIENT_BACKOFF_INITIAL_INTERVAL": "1h", "XDS_CLIENT_BACKOFF_MAX_INTERVAL": "2h"}
    env |= {"XDS_CLIENT_BACKOFF_JITTER": "false", "CONFIG_GRPC_XDS_SERVER_CONNECT_RETRY_INTERVAL": "1h"}
    server = Server(box, xds.env | env).start()

    xds.stop()
    xds.start(document(rule(limit=9)))

    assert readings(server.client.limit, 1.5) == {LIMIT}


def test_the_server_is_not_ready_before_its_first_snapshot(box):
    xds = Xds(box).start()
    server = Server(box, xds.env).spawn()
    eventually(lambda: xds.requests, "a subscription")
    assert readings(server.healthy, 0.5) == {False}

    xds.publish(document())

    server.wait_until_healthy()
    assert settled(server.client.limit, LIMIT) == LIMIT


def test_a_forced_start_is_healthy_before_the_management_server_exists(box):
    xds = Xds(box)
    server = Server(box, xds.env | FORCED).start()
    assert server.client.hit() == ERROR

    xds.start(document())

    assert settled(server.client.limit, LIMIT) == LIMIT


def test_a_chain_140_levels_deep(box):
    keys = [f"level{number}" for number in range(140)]
    chain = rule(keys[-1], 1)
    for key in reversed(keys[:-1]):
        chain = {"key": key, "descriptors": [chain]}
    server = Server(box, Xds(box).start(document(chain)).env).start()

    deepest = request(descriptor(**dict.fromkeys(keys, "x")))

    assert [server.client.outcome(deepest) for _ in range(2)] == [OK, OVER_LIMIT]


def test_a_snapshot_of_10_mebibytes(box, xds):
    server = Server(box, xds.env).start()

    assert xds.accepted(xds.publish(document_of_size(10 * MEBIBYTE)))
    assert settled(server.client.limit, 7) == 7


def test_a_snapshot_over_the_set_size_leaves_the_last_rules(box, xds):
    server = Server(box, xds.env | {"XDS_CLIENT_MAX_MSG_SIZE_IN_BYTES": 10_000}).start()

    xds.publish(document_of_size(20 * 1024))
    assert readings(server.client.limit, 1) == {LIMIT}

    xds.publish(document(rule(limit=9)))
    assert settled(server.client.limit, 9) == 9


def test_mutual_tls_with_a_stated_server_name(box, authority):
    xds = Xds(box, ServerTls(authority.issue("control.test"), authority)).start(document())
    env = tls_env(authority.certificate, authority.issue()) | {"CONFIG_GRPC_XDS_SERVER_TLS_SAN": "control.test"}

    assert Server(box, xds.env | env).start().client.exhaust() == ENFORCED


@pytest.mark.parametrize("fault", ["name", "authority"])
def test_a_management_server_with_a_wrong_certificate_is_not_believed(box, authority, fault):
    identity = authority.issue("control.test") if fault == "name" else Authority(box).issue()
    xds = Xds(box, ServerTls(identity)).start(document())
    server = Server(box, xds.env | tls_env(authority.certificate) | FORCED).start()

    assert readings(server.client.hit, 1) == {ERROR}
    assert xds.requests == []


def test_a_rotated_authority_and_client_certificate_need_no_restart(box, authority):
    xds = Xds(box, ServerTls(authority.issue(), authority)).start(document())
    trusted, presented = authority.copy_of_certificate(), authority.issue()
    server = Server(box, xds.env | tls_env(trusted, presented)).start()

    successor = Authority(box)
    replace_file(trusted, successor.certificate.read_bytes())
    presented.replace_with(successor.issue())
    xds.stop()
    xds.tls = ServerTls(successor.issue(), successor)
    xds.start(document(rule(limit=9)))

    assert settled(server.client.limit, 9) == 9


def test_the_example_as_a_command_serves_a_folder_and_follows_its_edits(box, redis):
    folder, port = box.folder("rules"), box.port()
    write_files(folder, {"edge.yaml": EXAMPLE_RULES})
    example = Process(
        box, [sys.executable, EXAMPLES / "xds/management_server.py", "--listen", f"127.0.0.1:{port}", folder]
    )
    example.wait_for_listener(port)
    env = {"CONFIG_TYPE": "GRPC_XDS_SOTW", "CONFIG_GRPC_XDS_SERVER_URL": f"127.0.0.1:{port}"}
    server = Server(box, redis.env | env).start()
    assert Gateway(box, server).start().exhaust() == ENFORCED_BY_ENVOY

    write_files(folder, {"edge.yaml": "descriptors: ["})
    eventually(lambda: "keeping the last rules" in example.stderr(), "the broken file to be noticed")
    write_files(folder, {"edge.yaml": EXAMPLE_RULES.replace("requests_per_unit: 10\n", "requests_per_unit: 13\n")})

    assert settled(lambda: server.client.limit("edge"), 13) == 13


@pytest.mark.parametrize("prefix", ["dns:", "dns:///", "passthrough:///"])
def test_the_server_may_be_named_as_a_grpc_target(box, xds, prefix):
    env = {"CONFIG_GRPC_XDS_SERVER_URL": prefix + xds.env["CONFIG_GRPC_XDS_SERVER_URL"]}

    assert Server(box, xds.env | env, rules={}).start().client.exhaust() == ENFORCED


def test_a_peer_that_accepts_and_stays_silent_is_dialled_again(box, xds):
    blackhole = Blackhole(box, xds.port)
    blackhole.swallow(upcoming=1)

    server = Server(box, xds.env | blackhole.env | IMPATIENT).start()

    assert server.client.exhaust() == ENFORCED
    assert server.log_lines("did not answer")


def test_pings_find_a_connection_that_has_gone_silent(box, xds):
    blackhole = Blackhole(box, xds.port)
    client = Server(box, xds.env | blackhole.env | IMPATIENT).start().client

    blackhole.swallow()
    xds.publish(document(rule(limit=9)))

    assert settled(client.limit, 9) == 9


def test_a_server_with_no_snapshot_yet_is_followed_once_it_has_one(box):
    xds = Xds(box).start()
    server = Server(box, xds.env | IMPATIENT | FORCED).start()
    server.wait_for_log("did not answer")

    xds.publish(document())

    assert settled(server.client.limit, LIMIT) == LIMIT


def test_the_same_nack_is_sent_only_after_a_pause(box):
    xds = InsistentXds(box, document(rule(), rule()))
    client = Server(box, xds.env | FORCED).start().client

    eventually(lambda: len(xds.nack_times) >= 3, "three NACKs")
    xds.documents = (document(),)

    assert xds.nack_times[2] - xds.nack_times[0] >= 2
    assert settled(client.limit, LIMIT) == LIMIT
