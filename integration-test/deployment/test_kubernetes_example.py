"""The manifests in examples/kubernetes: against Kubernetes's schemas, and run as a kubelet would run them."""

import json
import signal

import pytest
import yaml

from harness.admin import TOKEN, Admin
from harness.client import OK, OVER_LIMIT
from harness.paths import BINARY, EXAMPLES, PROJECT, PYTHON_TOOLS
from harness.process import run
from harness.server import Server
from harness.volumes import ConfigMapVolume
from harness.waiting import eventually, settled
from harness.web import status_of

FILES = sorted((EXAMPLES / "kubernetes").glob("*.yaml"))
OBJECTS = {
    (each["kind"], each["metadata"]["name"]): each for path in FILES for each in yaml.safe_load_all(path.read_text())
}
POD = OBJECTS["Deployment", "headgate"]["spec"]["template"]["spec"]
[CONTAINER] = POD["containers"]
ENV = {each["name"]: each["value"] for each in CONTAINER["env"] if "value" in each}
USER_LIMIT = 10


class Pod:
    """The container's command, environment and volume. Only addresses and paths differ."""

    def __init__(self, box, redis, secret=None):
        [mount], [volume] = CONTAINER["volumeMounts"], POD["volumes"]
        assert mount["name"] == volume["name"]
        self.files = OBJECTS["ConfigMap", volume["configMap"]["name"]]["data"]
        folder = box.folder("volume")
        self.volume = ConfigMapVolume(folder, self.files)

        [port] = OBJECTS["Service", "headgate-redis"]["spec"]["ports"]
        url = ENV["REDIS_URL"].replace(f"headgate-redis:{port['port']}", redis.address)
        assert redis.address in url
        secrets = {each["name"]: secret for each in CONTAINER["env"] if "valueFrom" in each}
        arguments = [folder if word == mount["mountPath"] else word for word in CONTAINER["command"][1:]]
        self.server = Server(box, ENV | secrets | {"REDIS_URL": url}, command=[BINARY, *arguments])
        self.server.env = {name: value for name, value in self.server.env.items() if not name.startswith("RUNTIME_")}
        self.server.start()

    def passes(self, probe):
        action, server = CONTAINER[probe]["httpGet"], self.server
        [number] = [port["containerPort"] for port in CONTAINER["ports"] if port["name"] == action["port"]]
        return status_of({8080: server.http_port, 6070: server.debug_port}[number], action["path"]) == 200

    def hits(self, count, user="alice"):
        return [self.server.client.hit(user, "edge") for _ in range(count)]


@pytest.fixture
def pod(box, redis):
    return Pod(box, redis)


@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_the_manifests_fit_the_schemas(version):
    result = run([PYTHON_TOOLS / "kubernetes-validate", "--strict", "--kubernetes-version", version, *FILES])

    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count(" passed for ") == len(OBJECTS)


def test_the_objects_and_the_image_agree_on_names_and_ports():
    for (kind, name), each in OBJECTS.items():
        if kind != "ConfigMap":
            template, selector = OBJECTS["Deployment", name]["spec"]["template"], each["spec"]["selector"]
            assert selector.get("matchLabels", selector) == template["metadata"]["labels"]
            named = {port["name"] for port in template["spec"]["containers"][0]["ports"]}
            assert {port["targetPort"] for port in each["spec"].get("ports", [])} <= named

    dockerfile = (PROJECT / "Dockerfile").read_text()
    assert f"CMD {json.dumps(CONTAINER['command'][:1])}" in dockerfile
    assert f"EXPOSE {' '.join(str(port['containerPort']) for port in CONTAINER['ports'])}" in dockerfile


def test_a_pod_starts_without_a_warning_and_passes_its_probes(pod):
    assert (pod.passes("readinessProbe"), pod.passes("livenessProbe")) == (True, True)
    pod.server.wait_for_log("is serving")
    assert {json.loads(line)["level"] for line in pod.server.process.output().splitlines()} == {"info"}


def test_two_pods_share_the_configmaps_limit(box, redis, pod):
    assert pod.hits(USER_LIMIT - 1) + Pod(box, redis).hits(2) == [OK] * USER_LIMIT + [OVER_LIMIT]


def test_an_edit_of_the_configmap_applies(pod):
    pod.volume.update({name: text.replace(f": {USER_LIMIT}\n", ": 25\n") for name, text in pod.files.items()})

    assert settled(lambda: pod.server.client.limit("edge"), 25) == 25


def test_the_secret_turns_the_admin_api_on(box, redis, pod):
    assert Admin(pod.server).call("refused").status == 403
    assert Admin(Pod(box, redis, secret=TOKEN).server).call("refused").status == 200


def test_without_redis_a_pod_stays_ready_and_enforces_its_share(redis, pod):
    share = USER_LIMIT // OBJECTS["Deployment", "headgate"]["spec"]["replicas"]

    redis.process.kill()

    assert pod.hits(share + 1) == [OK] * share + [OVER_LIMIT]
    assert (pod.passes("readinessProbe"), pod.passes("livenessProbe")) == (True, True)


def test_a_stopped_pod_turns_unready_keeps_answering_and_ends_within_its_grace(pod):
    pod.server.process.signal(signal.SIGTERM)

    eventually(lambda: not pod.passes("readinessProbe"), "the readiness probe to fail")
    assert pod.passes("livenessProbe")
    assert pod.hits(1) == [OK]
    assert pod.server.process.exit_code(POD["terminationGracePeriodSeconds"]) == 0
    longest = sum(int(ENV[name].removesuffix("s")) for name in ("SHUTDOWN_DELAY", "SHUTDOWN_TIMEOUT"))
    assert longest < POD["terminationGracePeriodSeconds"]
