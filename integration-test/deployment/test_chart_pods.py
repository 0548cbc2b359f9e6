"""The server, started with the arguments, environment and files that the chart renders."""

import json
import signal

import pytest

from harness.admin import READ_TOKEN, TOKEN, Admin
from harness.certificates import ServerTls
from harness.chart import Pod, Release
from harness.client import OK, OVER_LIMIT
from harness.redis import Redis
from harness.waiting import eventually, settled

PROBES = ["startup", "readiness", "liveness"]
USER_LIMIT = 10
ENFORCED = [OK] * USER_LIMIT + [OVER_LIMIT]
IN_MEMORY = {"backend": "memory", "replicas": 1}
NO_EXAMPLE_RULES = {"rules": {"edge.yaml": None}}


def start(box, values, existing=None):
    return Pod(box, Release(box, values), {"headgate-admin": {"token": TOKEN}} | (existing or {}))


def on(redis, **more):
    return {"redis": {"url": redis.address, **more}}


def hits(pod, count):
    return [pod.server.client.hit("alice", "edge") for _ in range(count)]


def rules(limit):
    return {
        "domain": "edge",
        "descriptors": [{"key": "user", "rate_limit": {"unit": "hour", "requests_per_unit": limit}}],
    }


@pytest.fixture
def pod(box, redis):
    return start(box, on(redis))


@pytest.mark.parametrize("backend", ["redis", "memory"])
def test_a_pod_starts_without_a_warning_and_passes_its_probes(box, redis, backend):
    pod = start(box, on(redis) if backend == "redis" else IN_MEMORY)

    assert all(map(pod.passes, PROBES))
    pod.server.wait_for_log("is serving")
    assert {json.loads(line)["level"] for line in pod.server.process.output().splitlines()} == {"info"}


def test_a_pod_whose_debug_port_is_on_loopback_is_neither_probed_nor_scraped_there(box):
    pod = start(box, IN_MEMORY | {"env": {"DEBUG_HOST": "127.0.0.1"}})

    assert all(map(pod.passes, PROBES))
    assert "debug" not in json.dumps([pod.release.container[f"{probe}Probe"] for probe in PROBES])
    assert pod.release.deployment["spec"]["template"]["metadata"]["annotations"] == {}


def test_a_pod_with_mutual_tls_on_grpc_passes_its_probes(box, authority):
    identity = authority.issue()
    files = {"GRPC_SERVER_TLS_CERT": identity.certificate, "GRPC_SERVER_TLS_KEY": identity.key}
    files["GRPC_CLIENT_TLS_CACERT"] = authority.certificate
    values = {
        "env": {"GRPC_SERVER_USE_TLS": True} | {name: f"/tls/{name}" for name in files},
        "extraVolumes": [{"name": "tls", "secret": {"secretName": "tls"}}],
        "extraVolumeMounts": [{"name": "tls", "mountPath": "/tls"}],
    }
    pod = start(box, IN_MEMORY | values, {"tls": {name: path.read_text() for name, path in files.items()}})

    assert all(map(pod.passes, PROBES))
    assert pod.server.connect(authority.channel_credentials(authority.issue())).hit("alice", "edge") == OK


def test_two_pods_share_the_limit(box, redis, pod):
    assert hits(pod, USER_LIMIT - 1) + hits(start(box, on(redis)), 2) == ENFORCED


def test_an_upgrade_of_the_rules_applies_without_a_restart(box, redis, pod):
    upgraded = Release(box, on(redis) | {"rules": {"edge.yaml": json.dumps(rules(25))}})
    assert upgraded.deployment == pod.release.deployment

    pod.volumes["rules"].update(upgraded.all("ConfigMap")[0]["data"])

    assert settled(lambda: pod.server.client.limit("edge"), 25) == 25


def test_large_numbers_keep_their_digits_in_rules_and_variables(box):
    values = {"rules": {"edge.yaml": rules(20_000_000)}, "env": {"MEMORY_MAX_KEYS": 2_000_000}}
    pod = start(box, IN_MEMORY | values)

    assert pod.server.client.limit("edge") == 20_000_000
    assert pod.release.env["MEMORY_MAX_KEYS"] == "2000000"


def test_the_rules_can_be_in_a_configmap_of_the_users(box):
    values = IN_MEMORY | {"rules": None, "existingRulesConfigMap": "mine"}
    pod = start(box, values, {"mine": {"edge.json": json.dumps(rules(7))}})

    assert pod.server.client.limit("edge") == 7
    assert pod.release.all("ConfigMap") == []


def test_a_pod_with_no_rules_is_ready(box):
    assert start(box, IN_MEMORY | NO_EXAMPLE_RULES).passes("readiness")


def test_the_secret_turns_the_admin_api_on(box, redis, pod):
    without = start(box, on(redis) | {"admin": {"existingSecret": ""}})

    assert Admin(pod.server).call("refused").status == 200
    assert Admin(without.server).call("refused").status == 403


def test_redis_with_a_password_a_private_authority_and_a_client_certificate(box, authority):
    redis = Redis(box, password="open:sesame", tls=ServerTls(authority.issue(), authority))
    client = authority.issue()
    files = {"ca.crt": authority.certificate, "tls.crt": client.certificate, "tls.key": client.key}
    secrets = {
        "login": {"redis-password": "default:open:sesame"},
        "certificates": {name: path.read_text() for name, path in files.items()},
    }
    auth = {"existingSecret": "login", "key": "redis-password"}
    tls = {"enabled": True, "existingSecret": "certificates", "clientCertificate": True}

    assert hits(start(box, on(redis, auth=auth, tls=tls), secrets), USER_LIMIT + 1) == ENFORCED
    assert redis.total() == USER_LIMIT + 1


def test_without_redis_a_pod_stays_ready_and_enforces_its_share(redis, pod):
    share = USER_LIMIT // pod.release.deployment["spec"]["replicas"]

    redis.process.kill()

    assert hits(pod, share + 1) == [OK] * share + [OVER_LIMIT]
    assert (pod.passes("readiness"), pod.passes("liveness")) == (True, True)


def test_a_stopped_pod_turns_unready_keeps_answering_and_ends_within_its_grace(pod):
    pod.server.process.signal(signal.SIGTERM)

    eventually(lambda: not pod.passes("readiness"), "the readiness probe to fail")
    assert pod.passes("liveness")
    assert hits(pod, 1) == [OK]
    assert pod.server.process.exit_code(pod.release.pod["terminationGracePeriodSeconds"]) == 0


def test_another_secret_gives_a_token_that_only_reads(box, redis):
    values = on(redis) | {"admin": {"read": {"existingSecret": "support", "key": "reader"}}}
    server = start(box, values, {"support": {"reader": READ_TOKEN}}).server
    reader, body = Admin(server, f"Bearer {READ_TOKEN}"), {"domain": "edge", "descriptors": ["user=alice"]}

    assert [reader.call(route, body).status for route in ("usage", "reset")] == [200, 403]
    assert Admin(server).call("reset", body).status == 200
