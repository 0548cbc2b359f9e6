"""The Helm chart, rendered by the real helm, and its pod, run as a kubelet would run it."""

import subprocess
from collections.abc import Mapping
from pathlib import Path

import yaml

from harness.paths import BINARY, EXAMPLES, PROJECT, linked_tool
from harness.ports import listening
from harness.process import run
from harness.sandbox import Sandbox
from harness.server import Server
from harness.volumes import ConfigMapVolume
from harness.web import Json, status_of

CHART = PROJECT / "deploy/headgate"
EXAMPLE_VALUES = EXAMPLES / "kubernetes/values.yaml"
EXAMPLE_REDIS = EXAMPLES / "kubernetes/redis.yaml"
VERSION: str = yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"]
EXAMPLE_IMAGE = f"registry.example.com/headgate:{VERSION}"

EVERYTHING: Json = yaml.safe_load("""
image: {tag: edge, pullPolicy: Always}
imagePullSecrets: [{name: registry}]
redis:
  auth: {existingSecret: login}
  tls: {enabled: true, existingSecret: certificates, clientCertificate: true}
extraEnv: [{name: REDIS_SENTINEL_AUTH, valueFrom: {secretKeyRef: {name: login, key: sentinel}}}]
extraVolumes: [{name: mapping, configMap: {name: mapping}}]
extraVolumeMounts: [{name: mapping, mountPath: /mapping}]
service: {headless: true, annotations: {team: edge}}
networkPolicy:
  enabled: true
  proxies: [{podSelector: {matchLabels: {app: envoy}}}, {ipBlock: {cidr: 127.1.0.0/16, except: [127.1.2.0/24]}}]
  httpClients: [{podSelector: {matchExpressions: [{key: app, operator: In, values: [shop]}]}}]
  monitoring: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
probes: {readiness: {failureThreshold: 1}}
disruptionBudget: {maxUnavailable: 25%}
autoscaling: {enabled: true, minReplicas: 4}
serviceMonitor: {enabled: true, labels: {release: prometheus}}
alerts: {enabled: true, labels: {release: prometheus}}
podAnnotations: {team: edge}
podLabels: {team: edge, app.kubernetes.io/name: other}
serviceAccountName: limiter
priorityClassName: critical
nodeSelector: {pool: edge}
tolerations: [{key: edge, operator: Exists}]
affinity: {podAntiAffinity: {requiredDuringSchedulingIgnoredDuringExecution: [{topologyKey: zone, labelSelector: {}}]}}
topologySpreadConstraints: [{topologyKey: zone, maxSkew: 1, whenUnsatisfiable: DoNotSchedule, labelSelector: {}}]
""")

# Secrets and ConfigMaps by name, each with its files.
Volumes = Mapping[str, Mapping[str, str]]


def helm(box: Sandbox, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
    """Runs with an empty home, so that it knows of no cluster."""
    return run([linked_tool("helm"), *arguments], {"HOME": str(box.folder("home"))})


def values_flags(box: Sandbox, values: Json) -> list[str | Path]:
    """The example's values, and `values` over them."""
    return ["--values", EXAMPLE_VALUES, "--values", box.file("values.yaml", yaml.safe_dump(values))]


class Release:
    def __init__(self, box: Sandbox, values: Json, name: str = "headgate") -> None:
        result = helm(box, "template", name, CHART, "--namespace", "limits", *values_flags(box, values))
        assert result.returncode == 0, result.stderr
        self.objects: list[Json] = [each for each in yaml.safe_load_all(result.stdout) if each]
        [self.deployment] = self.all("Deployment")
        self.pod: Json = self.deployment["spec"]["template"]["spec"]
        self.container: Json = self.pod["containers"][0]
        self.env: dict[str, str] = {each["name"]: each["value"] for each in self.container["env"] if "value" in each}

    def all(self, kind: str) -> list[Json]:
        return [each for each in self.objects if each["kind"] == kind]


class Pod:
    """The rendered arguments, environment and volumes. Only ports and the mounts' places differ."""

    def __init__(self, box: Sandbox, release: Release, existing: Volumes) -> None:
        self.release = release
        self._root = box.folder("root")
        self._sources = {**existing, **{each["metadata"]["name"]: each["data"] for each in release.all("ConfigMap")}}
        self.volumes = {volume["name"]: self._mount(volume) for volume in release.pod.get("volumes", [])}

        env = {name: self._relocated(value) for name, value in release.env.items()}
        arguments = [self._relocated(word) for word in release.container.get("args", [])]
        self.server = Server(box, env, command=[BINARY, *arguments])
        self.server.env = {name: value for name, value in self.server.env.items() if not name.startswith("RUNTIME_")}
        self.server.start()

    def _mount(self, volume: Json) -> ConfigMapVolume:
        [mount] = [each for each in self.release.container["volumeMounts"] if each["name"] == volume["name"]]
        source = volume.get("configMap") or volume["secret"]
        files = self._sources[source.get("name") or source["secretName"]]
        if "items" in source:
            files = {item["path"]: files[item["key"]] for item in source["items"]}
        return ConfigMapVolume(Path(self._relocated(mount["mountPath"])), files)

    def _relocated(self, text: str) -> str:
        return f"{self._root}{text}" if text.startswith("/") else text

    def passes(self, probe: str) -> bool:
        container = self.release.container
        check = container[f"{probe}Probe"]
        action = check.get("httpGet") or check["tcpSocket"]
        [number] = [port["containerPort"] for port in container["ports"] if port["name"] == action["port"]]
        port = {8080: self.server.http_port, 6070: self.server.debug_port}[number]
        return status_of(port, action["path"]) == 200 if "httpGet" in check else listening(port)
