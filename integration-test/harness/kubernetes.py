"""A real Kubernetes API server with etcd and the controllers. There is no kubelet, so pods are made but never run."""

import contextlib
import fcntl
import json
import secrets
import ssl
import urllib.request
from collections.abc import Iterator
from http.client import HTTPResponse
from pathlib import Path

from harness.certificates import Authority
from harness.paths import linked_tool
from harness.ports import LOOPBACK
from harness.process import Process
from harness.sandbox import Sandbox
from harness.waiting import LONGEST_WAIT, eventually
from harness.web import Json

_CONTROLLERS = "deployment,replicaset,serviceaccount,garbagecollector,horizontalpodautoscaling"
_STARTING_SECONDS = 120


class Cluster:
    """A client of the API server that `kubeconfig` names."""

    def __init__(self, kubeconfig: Path) -> None:
        self.kubeconfig = kubeconfig
        config = json.loads(kubeconfig.read_text())
        cluster, user = config["clusters"][0]["cluster"], config["users"][0]["user"]
        self._url = cluster["server"]
        self._authorization = {"Authorization": f"Bearer {user['token']}"}
        tls = ssl.create_default_context(cafile=cluster["certificate-authority"])
        self._opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls)
        )

    def call(self, method: str, path: str, body: Json | None = None) -> Json:
        with self._open(method, path, body) as response:
            answer: Json = json.load(response)
            return answer

    def changes(self, collection: str, since: str, until: str) -> Iterator[Json]:
        """Each state that an object of `collection` had after one resource version, up to another."""
        if since == until:
            return
        with self._open("GET", f"{collection}?watch=true&resourceVersion={since}") as events:
            for line in events:
                state = json.loads(line)["object"]
                yield state
                if state["metadata"]["resourceVersion"] == until:
                    return

    def has(self, path: str) -> bool:
        try:
            self._open("GET", path).close()
        except OSError:
            return False
        return True

    def _open(self, method: str, path: str, body: Json | None = None) -> HTTPResponse:
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        data = None if body is None else json.dumps(body).encode()
        headers = self._authorization | {"Content-Type": kind}
        request = urllib.request.Request(self._url + path, data, headers, method=method)
        response: HTTPResponse = self._opener.open(request, timeout=LONGEST_WAIT)
        return response


class SharedCluster:
    """One cluster for all the pytest workers that name `folder`. The first to need it runs it, until its `box` ends."""

    def __init__(self, box: Sandbox, folder: Path) -> None:
        self._box = box
        self._kubeconfig = folder / "kubeconfig"
        self._starting = folder / "cluster-starting.lock"
        self._in_use = folder / "cluster-in-use.lock"

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[Cluster]:
        with _locked(self._in_use, fcntl.LOCK_SH):
            with _locked(self._starting, fcntl.LOCK_EX):
                if not self._kubeconfig.exists():
                    self._kubeconfig.symlink_to(_start(self._box).kubeconfig)
                    self._box.callback(self._withdraw)
            yield Cluster(self._kubeconfig)

    def _withdraw(self) -> None:
        """Waits for the other workers' tests. One that comes later starts a cluster of its own."""
        with _locked(self._in_use, fcntl.LOCK_EX):
            self._kubeconfig.unlink()


@contextlib.contextmanager
def _locked(path: Path, mode: int) -> Iterator[None]:
    with path.open("w") as file:
        fcntl.flock(file, mode)
        yield


def _start(box: Sandbox) -> Cluster:
    cluster = _start_api_server(box, _start_etcd(box))
    command = [
        str(linked_tool("kube-controller-manager")),
        f"--kubeconfig={cluster.kubeconfig}",
        f"--controllers={_CONTROLLERS}",
        "--secure-port=0",
        "--leader-elect=false",
        "--kube-api-qps=200",
        "--horizontal-pod-autoscaler-sync-period=1s",
    ]
    _wait_for(Process(box, command, {}), cluster, "/api/v1/namespaces/default/serviceaccounts/default")
    return cluster


def _start_etcd(box: Sandbox) -> str:
    port = box.port()
    clients, peers = f"http://{LOOPBACK}:{port}", f"http://{LOOPBACK}:{box.port()}"
    command = [
        str(linked_tool("etcd")),
        f"--data-dir={box.path('etcd')}",
        f"--listen-client-urls={clients}",
        f"--advertise-client-urls={clients}",
        f"--listen-peer-urls={peers}",
        f"--initial-advertise-peer-urls={peers}",
        f"--initial-cluster=default={peers}",
    ]
    Process(box, command, {}).wait_for_listener(port)
    return clients


def _start_api_server(box: Sandbox, etcd: str) -> Cluster:
    authority, port, token = Authority(box, use_rsa=True), box.port(), secrets.token_hex()
    identity, url = authority.issue(), f"https://{LOOPBACK}:{port}"
    command = [
        str(linked_tool("kube-apiserver")),
        f"--etcd-servers={etcd}",
        f"--bind-address={LOOPBACK}",
        f"--advertise-address={LOOPBACK}",
        f"--secure-port={port}",
        # The default one refuses to advertise loopback.
        "--endpoint-reconciler-type=none",
        f"--tls-cert-file={identity.certificate}",
        f"--tls-private-key-file={identity.key}",
        f"--token-auth-file={box.file('tokens.csv', f'{token},admin,admin,system:masters')}",
        "--authorization-mode=RBAC",
        f"--service-account-key-file={identity.key}",
        f"--service-account-signing-key-file={identity.key}",
        f"--service-account-issuer={url}",
        "--service-cluster-ip-range=127.77.0.0/16",
    ]
    config = {
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": "test", "cluster": {"server": url, "certificate-authority": str(authority.certificate)}}],
        "users": [{"name": "admin", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
        "current-context": "test",
    }
    cluster = Cluster(box.file("kubeconfig", json.dumps(config)))
    _wait_for(Process(box, command, {}), cluster, "/readyz")
    return cluster


def _wait_for(process: Process, cluster: Cluster, path: str) -> None:
    eventually(lambda: not process.alive() or cluster.has(path), f"{process.name} to start", _STARTING_SECONDS)
    assert process.alive(), process.output()
