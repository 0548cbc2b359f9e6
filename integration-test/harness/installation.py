"""The Helm chart, installed by the real helm or kubectl on a real API server."""

import re
import secrets
import subprocess
from pathlib import Path

from harness.chart import CHART, values_flags
from harness.kubernetes import Cluster
from harness.paths import PROJECT, linked_tool
from harness.process import run
from harness.sandbox import Sandbox
from harness.web import Json

# A copy, as a checkout may have no history.
RELEASED_CHART = PROJECT / "integration-test/deployment/released-chart.tgz"

_GROUPS = {
    "deployments": "apis/apps/v1",
    "horizontalpodautoscalers": "apis/autoscaling/v2",
    "networkpolicies": "apis/networking.k8s.io/v1",
}


class Namespace:
    """A new namespace that admits only pods of Pod Security's level `restricted`."""

    def __init__(self, box: Sandbox, cluster: Cluster) -> None:
        self.box, self.cluster = box, cluster
        self.name = f"test-{secrets.token_hex(4)}"
        self._env = {"HOME": str(box.folder("home")), "KUBECONFIG": str(cluster.kubeconfig)}
        labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
        cluster.call("POST", "/api/v1/namespaces", {"metadata": {"name": self.name, "labels": labels}})

    def path(self, plural: str) -> str:
        return f"/{_GROUPS.get(plural, 'api/v1')}/namespaces/{self.name}/{plural}"

    def all(self, plural: str) -> dict[str, Json]:
        return {each["metadata"]["name"]: each for each in self.cluster.call("GET", self.path(plural))["items"]}

    def attempt(self, tool: str, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
        return run([linked_tool(tool), "--namespace", self.name, *arguments], self._env)

    def run(self, tool: str, *arguments: str | Path) -> str:
        """Runs helm or kubectl, which must succeed with no warning from the API server."""
        result = self.attempt(tool, *arguments)
        assert result.returncode == 0, result.stderr
        assert "warning" not in result.stderr.lower(), result.stderr
        return result.stdout


class Installation:
    """A release. Without `server_side`, it is applied as Helm 3 applies it."""

    def __init__(self, namespace: Namespace, name: str = "headgate", *, server_side: bool = True) -> None:
        self.namespace, self.name = namespace, name
        self._method = f"--server-side={str(server_side).lower()}"

    def install(self, values: Json, chart: Path = CHART) -> None:
        self._helm("install", chart, *values_flags(self.namespace.box, values))
        self._counts = [self.replicas()]
        self._counted_until: str = self.deployment()["metadata"]["resourceVersion"]

    def upgrade(self, values: Json, *flags: str) -> None:
        self._helm("upgrade", CHART, *values_flags(self.namespace.box, values), *flags)

    def roll_back(self, revision: int, *flags: str) -> None:
        self._helm("rollback", str(revision), *flags)

    def _helm(self, command: str, *arguments: str | Path) -> None:
        self.namespace.run("helm", command, self.name, *arguments, self._method)

    def notes(self) -> str:
        return self.namespace.run("helm", "get", "notes", self.name)

    def service_for_envoy(self) -> Json:
        """The one that the notes name."""
        [name] = re.findall(rf"(\S+)\.{self.namespace.name}\.svc:", self.notes())
        return self.namespace.all("services")[name]

    def deployment(self) -> Json:
        [deployment] = self.namespace.all("deployments").values()
        return deployment

    def replicas(self) -> int:
        return int(self.deployment()["spec"]["replicas"])

    def counts(self) -> list[int]:
        """Each number of replicas that the Deployment has had, however briefly."""
        path, now = self.namespace.path("deployments"), self.deployment()["metadata"]["resourceVersion"]
        for state in self.namespace.cluster.changes(path, self._counted_until, now):
            if state["spec"]["replicas"] != self._counts[-1]:
                self._counts.append(state["spec"]["replicas"])
        self._counted_until = now
        return list(self._counts)


def grow(namespace: Namespace, replicas: int) -> None:
    """Makes the autoscaler's own call. With no metrics here, it acts only to keep within its bounds."""
    [name] = namespace.all("deployments")
    path = f"{namespace.path('deployments')}/{name}/scale?fieldManager=kube-controller-manager"
    namespace.cluster.call("PATCH", path, {"spec": {"replicas": replicas}})
