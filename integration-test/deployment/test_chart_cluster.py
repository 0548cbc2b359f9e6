"""The chart on a real API server: installed, upgraded and rolled back."""

import pytest
import yaml

from harness.chart import CHART, EVERYTHING, EXAMPLE_IMAGE, EXAMPLE_REDIS, values_flags
from harness.installation import RELEASED_CHART, Installation, grow
from harness.waiting import settled

SIX = {"replicas": 6}
AUTOSCALED = {"autoscaling": {"enabled": True, "minReplicas": 6}}
CHANGED = {"env": {"LOG_LEVEL": "debug"}}
NUMBERS_FOR_STRINGS = yaml.safe_load("""
fullnameOverride: "on"
image: {tag: 20260101}
imagePullSecrets: [{name: 7}]
podLabels: {build: 20260101, canary: true}
podAnnotations: {prometheus.io/scrape: false, prometheus.io/port: 9090}
service: {annotations: {internal: true}}
nodeSelector: {spot: false}
extraEnv: [{name: MAX_IN_FLIGHT, value: 1000000}, {name: SHADOW_MODE, value: false}]
tolerations: [{key: spot, value: true}]
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms: [{matchExpressions: [{key: cores, operator: Gt, values: [4]}]}]
networkPolicy: {enabled: true, proxies: [{podSelector: {matchLabels: {proxy: true}}}]}
""")


@pytest.fixture(params=[True, False], ids=["server-side", "client-side"])
def release(request, namespace):
    return Installation(namespace, server_side=request.param)


def pods(namespace, count):
    assert settled(lambda: len(namespace.all("pods")), count) == count
    return list(namespace.all("pods").values())


def is_headless(service):
    return service["spec"]["clusterIP"] == "None"


def headless(wanted):
    return {"service": {"headless": wanted}}


def test_the_example_and_its_redis_are_admitted_at_the_restricted_level(namespace):
    Installation(namespace).install({})
    namespace.run("kubectl", "apply", "--filename", EXAMPLE_REDIS)

    specs = {pod["spec"]["containers"][0]["name"]: pod["spec"] for pod in pods(namespace, 3)}
    assert specs.keys() == {"headgate", "redis"}
    # Admission does not see that the image starts as root, for which the kubelet would refuse it.
    assert specs["redis"]["securityContext"]["runAsUser"] > 0


def test_the_namespace_refuses_a_pod_below_that_level(namespace):
    result = namespace.attempt("kubectl", "run", "plain", "--image=plain")

    assert 'violates PodSecurity "restricted' in result.stderr


def test_every_value_is_accepted_and_the_network_policy_is_stored_as_written(namespace):
    # The Prometheus Operator's kinds are not installed.
    Installation(namespace).install(EVERYTHING | {"serviceMonitor": {}, "alerts": {}})

    rules = namespace.all("networkpolicies")["headgate"]["spec"]["ingress"]
    lists = EVERYTHING["networkPolicy"]
    callers = {8081: lists["proxies"], 8080: lists["httpClients"], 6070: lists["monitoring"]}
    assert {rule["ports"][0]["port"]: rule["from"] for rule in rules} == callers


def test_numbers_and_booleans_become_the_strings_that_kubernetes_wants(namespace):
    Installation(namespace).install(NUMBERS_FOR_STRINGS)

    pod, _ = pods(namespace, 2)
    [container] = pod["spec"]["containers"]
    assert container["image"].endswith(":20260101")
    assert {"name": "MAX_IN_FLIGHT", "value": "1000000"} in container["env"]
    assert pod["metadata"]["labels"]["build"] == "20260101"
    assert pod["metadata"]["annotations"] == {"prometheus.io/scrape": "false", "prometheus.io/port": "9090"}


@pytest.mark.parametrize("name", ["1st", "1.2", "9" * 53, "a" * 53], ids=["1st", "1.2", "long-digits", "long"])
def test_any_name_of_a_release_makes_valid_names(namespace, name):
    release = Installation(namespace, name)
    release.install({})
    release.upgrade(headless(True))

    assert is_headless(release.service_for_envoy())
    assert {pod["metadata"]["labels"]["app.kubernetes.io/instance"] for pod in pods(namespace, 2)} == {name}


def test_an_upgrade_from_the_released_chart_changes_only_the_image_and_its_rollback_nothing(release):
    release.install(SIX, RELEASED_CHART)
    template, service = release.deployment()["spec"]["template"], release.service_for_envoy()

    release.upgrade({}, "--reuse-values")
    upgraded = release.deployment()["spec"]["template"]
    [container] = template["spec"]["containers"]
    assert upgraded["spec"] == template["spec"] | {"containers": [container | {"image": EXAMPLE_IMAGE}]}
    assert release.service_for_envoy()["spec"] == service["spec"]
    release.roll_back(1)

    assert release.deployment()["spec"]["template"] == template
    assert release.counts() == [6]


@pytest.mark.parametrize("chart", [CHART, RELEASED_CHART], ids=["current", "released"])
def test_six_replicas_stay_six_as_autoscaling_is_turned_on_and_off_and_rolled_back_to(namespace, release, chart):
    release.install(SIX, chart)

    release.upgrade(AUTOSCALED)
    release.upgrade(AUTOSCALED | CHANGED)
    release.upgrade(SIX)
    assert namespace.all("horizontalpodautoscalers") == {}
    release.roll_back(3)
    assert namespace.all("horizontalpodautoscalers").keys() == {"headgate"}
    release.roll_back(1)

    assert release.counts() == [6]


def test_an_autoscaled_release_starts_at_its_minimum_and_is_rolled_back_to_it(release):
    release.install(AUTOSCALED)

    release.upgrade({"replicas": 3})
    release.roll_back(1)

    assert release.counts() == [6, 3, 6]


def test_turning_autoscaling_on_keeps_a_fleet_that_is_above_its_minimum(release):
    release.install({"replicas": 8})

    release.upgrade(AUTOSCALED)

    assert release.counts() == [8]


def test_a_grown_fleet_keeps_its_size_until_autoscaling_is_turned_off(namespace, release):
    release.install(AUTOSCALED)
    grow(namespace, 9)

    release.upgrade(AUTOSCALED | CHANGED)
    release.upgrade(AUTOSCALED)
    release.upgrade(SIX)
    assert settled(release.replicas, 6) == 6
    release.upgrade(SIX)
    assert namespace.all("horizontalpodautoscalers") == {}
    assert release.counts() == [6, 9, 6]

    release.roll_back(3)
    assert min(release.counts()) == 6


def test_a_rollback_leaves_the_count_to_an_autoscaler_that_had_taken_it_over(namespace):
    release = Installation(namespace)
    release.install(AUTOSCALED)
    grow(namespace, 7)
    release.upgrade(AUTOSCALED)
    release.upgrade(AUTOSCALED | CHANGED)
    grow(namespace, 9)

    release.roll_back(2)
    assert release.counts() == [6, 7, 9]

    assert "--force-conflicts" in release.notes()
    release.roll_back(1, "--force-conflicts")
    assert release.counts() == [6, 7, 9, 6]


def test_a_fleet_that_grew_under_the_released_chart_survives_the_upgrade_and_its_rollback(namespace, release):
    release.install(AUTOSCALED, RELEASED_CHART)
    assert settled(release.replicas, 6) == 6
    grow(namespace, 9)
    before = release.counts()

    release.upgrade(AUTOSCALED | CHANGED)
    release.roll_back(1)

    assert release.counts() == before


def test_autoscaling_that_began_under_the_released_chart_is_turned_off_and_on_again(release):
    release.install(AUTOSCALED, RELEASED_CHART)
    assert settled(release.replicas, 6) == 6
    before = release.counts()

    release.upgrade(SIX)
    release.upgrade(AUTOSCALED)

    assert release.counts() == before


@pytest.mark.parametrize("method", ["--server-side=true", "--server-side=false"])
def test_plain_manifests_that_are_rendered_against_the_cluster_keep_the_fleet(box, namespace, method):
    def apply(values):
        flags = "--dry-run=server", "--is-upgrade", *values_flags(box, values)
        manifests = box.file("manifests.yaml", namespace.run("helm", "template", "headgate", CHART, *flags))
        namespace.run("kubectl", "apply", method, "--filename", manifests)
        return namespace.all("deployments")["headgate"]["spec"]["replicas"]

    assert [apply(SIX), apply(AUTOSCALED), apply(AUTOSCALED)] == [6, 6, 6]
    grow(namespace, 9)
    assert apply(AUTOSCALED | headless(True)) == 9
    assert is_headless(namespace.all("services")["headgate-headless"])


@pytest.mark.parametrize("at_first", [False, True], ids=["virtual", "headless"])
def test_headless_is_changed_and_rolled_back_and_the_first_address_keeps_working(namespace, release, at_first):
    release.install(headless(at_first), RELEASED_CHART)
    first = namespace.all("services")["headgate"]["spec"]

    def check(wanted):
        service = release.service_for_envoy()
        assert is_headless(service) == wanted
        assert (service["spec"]["selector"], service["spec"]["ports"]) == (first["selector"], first["ports"])
        assert namespace.all("services")["headgate"]["spec"] == first
        assert namespace.all("services").keys() == {"headgate", service["metadata"]["name"]}

    for wanted in (not at_first, at_first):
        release.upgrade(headless(wanted))
        check(wanted)
    release.roll_back(2)
    check(not at_first)
    release.roll_back(1)
    check(at_first)


def test_a_release_that_is_headless_from_the_start_has_one_service(namespace):
    Installation(namespace).install(headless(True))

    assert {name: is_headless(each) for name, each in namespace.all("services").items()} == {"headgate": True}


@pytest.mark.parametrize("env", [{"GRPC_HOST": "127.0.0.1"}, {"GRPC_UDS": "@limits"}])
def test_a_port_that_only_a_sidecar_can_call_installs_with_a_warning(release, env):
    release.install({"env": env})

    assert "that address leads nowhere" in release.notes()
