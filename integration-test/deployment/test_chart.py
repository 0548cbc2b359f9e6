"""The chart in deploy/headgate: linted, rendered and held to Kubernetes's schemas."""

import re
import tomllib

import pytest
import yaml

from harness.chart import CHART, EVERYTHING, EXAMPLE_REDIS, Release, helm, values_flags
from harness.paths import EXAMPLES, PROJECT, PYTHON_TOOLS
from harness.process import run

MONITORED = {"serviceMonitor": {"enabled": True}, "alerts": {"enabled": True}}
OVER_XDS = {"rules": None, "admin": {"existingSecret": ""}, "env": {"CONFIG_TYPE": "GRPC_XDS_SOTW"}}
PROXIES = [{"podSelector": {"matchLabels": {"app": "envoy"}}}]


def guarded(**lists):
    return {"networkPolicy": {"enabled": True, "proxies": PROXIES, **lists}}


@pytest.mark.parametrize("values", [{}, EVERYTHING], ids=["example", "everything"])
def test_helm_lints_it(box, values):
    result = helm(box, "lint", "--strict", CHART, *values_flags(box, values))

    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_what_it_renders_fits_the_schemas_of_kubernetes(box, version):
    objects = list(yaml.safe_load_all(EXAMPLE_REDIS.read_text()))
    for values in ({}, OVER_XDS, EVERYTHING):
        objects += [each for each in Release(box, values).objects if "coreos.com" not in each["apiVersion"]]
    file = box.file("objects.yaml", yaml.safe_dump_all(objects))

    result = run([PYTHON_TOOLS / "kubernetes-validate", "--strict", "--kubernetes-version", version, file])

    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count(" passed for ") == len(objects)


def test_its_version_is_the_crates():
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    version = tomllib.loads((PROJECT / "Cargo.toml").read_text())["package"]["version"]

    assert (chart["version"], chart["appVersion"]) == (version, version)


@pytest.mark.parametrize("name", ["headgate", "a" * 53, "1" * 53])
def test_the_objects_and_the_image_agree_on_names_labels_and_ports(box, name):
    release = Release(box, EVERYTHING, name)
    labels = release.deployment["spec"]["template"]["metadata"]["labels"]
    ports = {port["name"]: port["containerPort"] for port in release.container["ports"]}

    for each in [release.deployment, *release.all("Service"), *release.all("PodDisruptionBudget")]:
        selector = each["spec"]["selector"]
        assert selector.get("matchLabels", selector).items() <= labels.items()
        assert {port["targetPort"] for port in each["spec"].get("ports", [])} <= ports.keys()
    assert max(len(each["metadata"]["name"]) for each in release.objects) <= 63
    assert f"EXPOSE {' '.join(map(str, ports.values()))}" in (PROJECT / "Dockerfile").read_text()


def test_with_no_cluster_to_ask_the_number_of_replicas_is_left_to_the_autoscaler(box):
    release = Release(box, EVERYTHING)
    [autoscaler] = release.all("HorizontalPodAutoscaler")

    assert autoscaler["spec"]["scaleTargetRef"]["name"] == release.deployment["metadata"]["name"]
    assert "replicas" not in release.deployment["spec"]
    assert release.env["BACKEND_FAILURE_LOCAL_SHARE"] == "0.25"


def test_the_grace_period_outlasts_the_drain(box):
    release = Release(box, {"shutdown": {"delaySeconds": 40, "timeoutSeconds": 20}})

    assert (release.env["SHUTDOWN_DELAY"], release.env["SHUTDOWN_TIMEOUT"]) == ("40s", "20s")
    assert release.pod["terminationGracePeriodSeconds"] == 70


def test_a_variable_of_the_users_replaces_the_charts(box):
    from_secret = {"name": "REDIS_URL", "valueFrom": {"secretKeyRef": {"name": "login", "key": "url"}}}
    values = {"redis": {"url": ""}, "extraEnv": [from_secret], "env": {"REDIS_TYPE": "cluster", "LOG_FORMAT": None}}
    release = Release(box, values)

    assert [each for each in release.container["env"] if each["name"] == "REDIS_URL"] == [from_secret]
    assert release.env["REDIS_TYPE"] == "cluster"
    assert "LOG_FORMAT" not in release.env


def test_another_source_of_rules_is_not_overridden_by_files(box):
    release = Release(box, OVER_XDS)

    assert "args" not in release.container
    assert release.all("ConfigMap") == []


@pytest.mark.parametrize(("flag", "tag"), [("--set", "7"), ("--set", "1.10"), ("--set-json", "20260101")])
def test_a_numeric_tag_keeps_its_digits(box, flag, tag):
    result = helm(box, "template", CHART, *values_flags(box, {}), flag, f"image.tag={tag}")

    assert f'/headgate:{tag}"' in result.stdout, result.stderr


@pytest.mark.parametrize(
    ("values", "protocol"),
    [
        ({"env": {"GRPC_SERVER_USE_TLS": "false"}}, "kubernetes.io/h2c"),
        ({"env": {"GRPC_SERVER_USE_TLS": True}}, "https"),
        ({"env": {"GRPC_SERVER_USE_TLS": False}, "extraEnv": [{"name": "GRPC_SERVER_USE_TLS", "value": 1}]}, "https"),
        ({"extraEnv": [{"name": "GRPC_SERVER_USE_TLS", "valueFrom": {"configMapKeyRef": {"key": "tls"}}}]}, None),
    ],
)
def test_the_service_claims_only_the_protocol_that_the_port_speaks(box, values, protocol):
    [service] = Release(box, values).all("Service")

    assert service["spec"]["ports"][0].get("appProtocol") == protocol


def test_hosts_that_cover_the_pods_address_are_accepted(box):
    own_address = {"name": "GRPC_HOST", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}
    release = Release(box, MONITORED | {"env": {"HOST": "::", "DEBUG_HOST": "0.0.0.0"}, "extraEnv": [own_address]})

    assert release.container["livenessProbe"]["httpGet"]["port"] == "debug"
    assert own_address in release.container["env"]


@pytest.mark.parametrize(
    ("values", "callers"),
    [
        (guarded(), {8081: PROXIES, 6070: "anybody"}),
        (guarded(httpClients=PROXIES, monitoring=PROXIES), {8081: PROXIES, 8080: PROXIES, 6070: PROXIES}),
        (guarded() | {"env": {"DEBUG_HOST": "127.0.0.1", "USE_PROMETHEUS": True}}, {8081: PROXIES, 9090: "anybody"}),
    ],
)
def test_the_network_policy_opens_each_port_to_its_callers(box, values, callers):
    release = Release(box, values)
    [policy] = [each["spec"] for each in release.all("NetworkPolicy")]

    assert {
        port["port"]: rule.get("from", "anybody") for rule in policy["ingress"] for port in rule["ports"]
    } == callers
    assert policy["podSelector"] == release.deployment["spec"]["selector"]
    assert policy["policyTypes"] == ["Ingress"]


def test_there_is_no_network_policy_by_default(box):
    assert Release(box, {}).all("NetworkPolicy") == []


def test_the_service_monitor_finds_the_debug_port(box):
    release = Release(box, MONITORED)
    [monitor] = [each["spec"] for each in release.all("ServiceMonitor")]
    wanted = monitor["selector"]["matchLabels"].items()
    [service] = [each for each in release.all("Service") if wanted <= each["metadata"]["labels"].items()]

    [port] = service["spec"]["ports"]
    assert (port["name"], port["targetPort"]) == (monitor["endpoints"][0]["port"], "debug")
    assert service["metadata"]["labels"][monitor["jobLabel"]] == "headgate"
    assert service["metadata"]["name"] == "headgate-metrics"


def test_the_alerts_are_the_examples_narrowed_to_the_release(box):
    [example] = yaml.safe_load((EXAMPLES / "monitoring/alerts.yml").read_text())["groups"]
    values = MONITORED | {"alerts": {"enabled": True, "disabled": ["HeadgateSlow"]}}
    [rendered] = [each["spec"] for each in Release(box, values).all("PrometheusRule")]
    alerts = rendered["groups"][0]["rules"]

    result = run(["promtool", "check", "rules", box.file("alerts.yml", yaml.safe_dump(rendered))])

    assert result.returncode == 0, result.stdout + result.stderr
    assert {each["alert"] for each in example["rules"]} - {each["alert"] for each in alerts} == {"HeadgateSlow"}
    for alert in alerts:
        selectors = re.findall(r"\b(?:up|headgate_\w+|ratelimit_\w+)\b(\{.*?\})?", alert["expr"])
        assert selectors
        assert all(each.startswith('{namespace="limits",service="headgate-metrics"') for each in selectors)


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"replicaCount": 3}, "replicaCount"),
        ({"redis": {"password": "x"}}, "password"),
        ({"failureMode": "open"}, "failureMode"),
        ({"shutdown": {"delaySeconds": "5s"}}, "delaySeconds"),
        ({"rules": {".hidden.yaml": "domain: a"}}, ".hidden.yaml"),
        ({"env": {"PORT": 9000}}, "PORT"),
        ({"extraEnv": [{"name": "GRPC_PORT", "value": "9000"}]}, "GRPC_PORT"),
        ({"env": {"HOST": "127.0.0.1"}}, "probes call the pod's address"),
        ({"env": {"GRPC_HOST": "127.0.0.1.example"}}, "GRPC_HOST must be"),
        ({"env": {"DEBUG_HOST": "headgate"}}, "an address of its own"),
        (MONITORED | {"env": {"DEBUG_HOST": "::1"}}, "keeps on loopback"),
        ({"env": {"USE_PROMETHEUS": True, "PROMETHEUS_ADDR": ":6070"}}, "a port of its own"),
        ({"image": {"tag": 1.10}}, "Quote it"),
        ({"image": {"tag": 2.0}}, "Quote it"),
        ({"podLabels": {"version": 1.10}}, "podLabels/version"),
        ({"podLabels": {"team": "two words"}}, "podLabels/team"),
        ({"probes": {"liveness": {"successThreshold": 2}}}, "successThreshold"),
        ({"networkPolicy": {"enabled": True}}, "networkPolicy.proxies"),
        (guarded(proxies=[{}]), "proxies/0"),
        (guarded(proxies=[{"podSelector": {"app": "envoy"}}]), "'app' not allowed"),
        (guarded(monitoring=[{"podSelector": {}, "ipBlock": {"cidr": "127.0.0.0/8"}}]), "monitoring/0"),
        ({"image": {"repository": ""}}, "image.repository"),
        ({"redis": {"url": ""}}, "redis.url"),
        ({"backend": "memory"}, "replicas=1"),
        ({"env": {"BACKEND_TYPE": "memory"}}, "replicas=1"),
        ({"extraEnv": [{"name": "CONFIG_TYPE", "value": "HTTP"}]}, "not in `extraEnv`"),
        ({"service": {"grpcPort": 8080}}, "must differ"),
        ({"redis": {"tls": {"existingSecret": "ca"}}}, "redis.tls.enabled"),
        ({"redis": {"tls": {"enabled": True, "clientCertificate": True}}}, "redis.tls.existingSecret"),
        ({"existingRulesConfigMap": "mine"}, "not both"),
        ({"env": {"CONFIG_TYPE": "HTTP"}}, "CONFIG_TYPE"),
        ({"autoscaling": {"enabled": True, "minReplicas": 11}}, "maxReplicas"),
        ({"alerts": {"enabled": True}}, "serviceMonitor.enabled"),
        (MONITORED | {"alerts": {"enabled": True, "disabled": ["Slow"]}}, "Slow"),
    ],
)
def test_a_mistake_in_the_values_is_named(box, values, named):
    result = helm(box, "template", CHART, *values_flags(box, values))

    assert result.returncode == 1
    assert named in result.stderr


def test_empty_maps_a_digest_and_a_dotted_release_name_render(box):
    image = "example.com/headgate@sha256:" + "0" * 64
    values = {"env": None, "podLabels": None, "podAnnotations": None, "image": {"repository": image}}

    release = Release(box, values, name="my.limits")

    assert release.container["image"] == image
    assert release.deployment["metadata"]["name"] == "my-limits-headgate"
