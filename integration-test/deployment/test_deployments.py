"""The server as other projects deploy envoyproxy/ratelimit: with their variables, files and arguments.

Only addresses and the roots of paths differ, so that each test stays on loopback and in its own folder.
"""

import os
import shutil
import time

import yaml

from harness.certificates import Authority, ServerTls
from harness.client import OK, OVER_LIMIT
from harness.gateway import ENFORCED_BY_ENVOY, EXAMPLE_RULES, USER_LIMIT, Gateway
from harness.metrics import MetricsPage
from harness.otlp import Collector
from harness.paths import BINARY
from harness.redis import Redis, redis_env
from harness.redis_proxies import Twemproxy
from harness.rules import descriptor, document, request, rule, rule_file, write_files
from harness.server import Server, linked_as, run_tool
from harness.statsd import StatsdSink, statsd_env
from harness.volumes import ConfigMapVolume
from harness.waiting import DAY, eventually, readings, settled
from harness.xds import Xds

NOBODY = 65534


def deployed(box, env, *arguments, rules=None):
    return Server(box, env, rules or {}, command=[linked_as(box, "ratelimit"), *arguments])


def unprivileged_command(box):
    """As root, drops to a user that can read the sandbox and write nothing in it. Any other user stays as it is."""
    box.root.chmod(0o755)
    binary = shutil.copy(BINARY, box.folder("bin") / "ratelimit")
    drop = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
    return [*drop, binary] if os.geteuid() == 0 else [binary]


def test_envoy_gateway(box):
    authority, public = Authority(box, use_rsa=True), Authority(box)
    own, envoys = (authority.issue("*.gateway", common_name="*", extended_key_usage=False) for _ in range(2))
    xds = Xds(box, ServerTls(authority.issue("localhost", extended_key_usage=False), authority)).start()
    redis = Redis(box, tls=ServerTls(public.issue()))
    page, collector = MetricsPage.on_free_port(box), Collector(box)
    env = {
        "TMPDIR": box.path("absent"),
        "RUNTIME_ROOT": box.path("data"),
        "LOG_LEVEL": "info",
        "FORCE_START_WITHOUT_INITIAL_CONFIG": "true",
        "CONFIG_GRPC_XDS_SERVER_URL": f"localhost:{xds.port}",
        "CONFIG_GRPC_XDS_NODE_ID": "envoy-ratelimit",
        "CONFIG_GRPC_XDS_SERVER_USE_TLS": "true",
        "CONFIG_GRPC_XDS_CLIENT_TLS_CERT": own.certificate,
        "CONFIG_GRPC_XDS_CLIENT_TLS_KEY": own.key,
        "CONFIG_GRPC_XDS_SERVER_TLS_CACERT": authority.certificate,
        "GRPC_SERVER_TLS_CA_CERT": authority.certificate,
        "REDIS_TLS": "true",
        "SSL_CERT_FILE": public.certificate,
        "PROMETHEUS_MAPPER_YAML": box.path("absent.yaml"),
    }
    env = redis.env | xds.env | page.env | collector.env() | own.serving_env() | env
    server = Server(box, env, command=unprivileged_command(box)).start()

    # Its first snapshot is empty, and one failed probe would make the pod unready.
    assert xds.accepted(xds.publish())
    assert readings(server.healthy, 0.5) == {True}
    assert xds.accepted(xds.publish(yaml.safe_load(EXAMPLE_RULES)))
    eventually(lambda: "edge.user: unit=HOUR" in server.debug_page("/rlconfig"), "the rules to be listed")

    assert Gateway(box, server).with_tls(authority, envoys).start().exhaust() == ENFORCED_BY_ENVOY
    assert page.value("process_resident_memory_bytes") > 0
    assert page.value("process_virtual_memory_bytes") > 0
    assert eventually(collector.spans, "a span")
    assert settled(lambda: page.value("ratelimit_service_rate_limit_over_limit", domain="edge"), 1) == 1


def test_envoy_ai_gateway(box, redis):
    key = r"rule-0|x-model|^large-.*$"
    quota = rule(key, 1000, value=key, quota_mode=True)
    xds = Xds(box).start(document({"key": "backend", "value": "a", "descriptors": [quota]}, domain="tokens"))
    server = deployed(box, redis.env | xds.env, "--quotaRateLimitServiceAddr=x").start()

    def charge(tokens):
        return request(descriptor(backend="a", **{key: key}) | {"hitsAddend": tokens}, domain="tokens")

    # It looks before a request, and charges the tokens after it, whatever the verdict.
    outcomes = [server.client.outcome(charge(tokens)) for tokens in (0, 700, 0, 700, 0)]

    assert outcomes == [OK, OK, OK, OVER_LIMIT, OVER_LIMIT]
    assert server.post(charge(0)).status == 429
    assert redis.counters() == {f"tokens_backend_a_{key}_{key}_{int(time.time()) // DAY * DAY}": 1400}


def test_istio(box, redis):
    server = deployed(box, redis.env | {"HOST": "::", "GRPC_HOST": "::", "LOG_LEVEL": "debug"})
    ConfigMapVolume(server.rules_folder, {"config.yaml": EXAMPLE_RULES})
    gateway = Gateway(box, server.start()).with_cluster_name("outbound|8081||ratelimit.default.svc.cluster.local")

    assert gateway.start().exhaust() == ENFORCED_BY_ENVOY


def test_istio_with_one_file_mounted_by_sub_path(box, redis):
    env = {"RUNTIME_WATCH_ROOT": None, "RUNTIME_IGNOREDOTFILES": None}
    server = deployed(box, redis.env | env, rules={"config.yaml": EXAMPLE_RULES})

    assert Gateway(box, server.start()).start().exhaust() == ENFORCED_BY_ENVOY


def test_istio_ratelimit_operator(box, redis):
    root, sidecar = box.folder("ratelimit"), StatsdSink(box)
    blocked = {"key": "user", "value": "mallory", "rate_limit": {"unit": "hour"}}
    ConfigMapVolume(root / "config", {"config.yaml": rule_file(rule(limit=USER_LIMIT), blocked, domain="edge")})
    server = deployed(box, redis.env | sidecar.env | {"RUNTIME_ROOT": f"{root}/", "RUNTIME_SUBDIRECTORY": None})
    gateway = Gateway(box, server.start()).start()

    assert gateway.exhaust() == ENFORCED_BY_ENVOY
    assert gateway.get(headers={"x-user": "mallory"}).status == 429
    for name in ("user", "user_mallory"):
        assert (
            settled(lambda name=name: sidecar.totals()[f"ratelimit.service.rate_limit.edge.{name}.over_limit"], 1) == 1
        )


def test_contour(box):
    redis_port = box.port()
    server = deployed(box, redis_env(f"localhost:{redis_port}"), rules=EXAMPLE_RULES).spawn()
    eventually(lambda: server.log_lines("redis"), "the absent Redis to be noticed")

    Redis(box, port=redis_port)
    server.wait_until_healthy()

    assert Gateway(box, server).start().exhaust() == ENFORCED_BY_ENVOY


def test_wikimedia(box, redis, authority):
    etc, rendered = box.folder("etc"), box.folder("rendered")
    write_files(rendered, {"config.yaml": EXAMPLE_RULES})
    write_files(etc / "ratelimit", {"config.yaml": EXAMPLE_RULES, "ssl/ca.crt": authority.certificate.read_text()})
    env = {"RUNTIME_ROOT": etc, "RUNTIME_WATCH_ROOT": None, "RUNTIME_IGNOREDOTFILES": None}

    check = run_tool(box, linked_as(box, "ratelimit_config_check"), "--config_dir", rendered)
    server = deployed(box, Twemproxy(box, redis).env | env).start()

    assert check.exit_code() == 0
    assert Gateway(box, server).start().exhaust() == ENFORCED_BY_ENVOY


def test_helm_charts(box, redis, authority):
    env = {
        "REDIS_PIPELINE_WINDOW": "0.2ms",
        "LOG_LEVEL": "DEBUG",
        "USE_STATSD": None,
        "GRPC_CLIENT_TLS_CACERT": authority.certificate,
    }
    env |= redis.env | statsd_env(box.port()) | authority.issue().serving_env()
    server = deployed(box, env, "/bin/ratelimit", "-config", "f.yaml").start()
    gateway = Gateway(box, server).with_tls(authority, authority.issue()).start()
    assert gateway.get().status == 200

    server.write({"edge.property": EXAMPLE_RULES, "overrides.property": "domain: shop\ndescriptors: []\n"})
    eventually(lambda: "edge.user" in server.debug_page("/rlconfig"), "the rules to be listed")

    assert gateway.exhaust() == ENFORCED_BY_ENVOY
    overridden = request(descriptor(user="alice") | {"limit": {"requestsPerUnit": 1, "unit": "DAY"}})
    eventually(lambda: "currentLimit" in server.post(overridden).text, "the second file to be loaded")
    assert server.post(overridden).status == 429
