"""Management servers, run in process: the one in examples/xds, and some that misbehave."""

import contextlib
import select
import socket
import socketserver
import time
from collections.abc import Iterable, Iterator
from typing import Any

import grpc
from envoy.service.discovery.v3.discovery_pb2 import DiscoveryRequest, DiscoveryResponse

from harness.certificates import ServerTls
from harness.grpc_server import serve_grpc
from harness.ports import LOOPBACK
from harness.sandbox import Sandbox
from harness.waiting import eventually
from harness.web import Json
from management_server import ManagementServer
from rate_limit_config import TYPE_URL, to_resource


class Xds:
    """Nothing listens until `start`, and no snapshot is sent until `publish`."""

    _server: ManagementServer

    def __init__(self, box: Sandbox, tls: ServerTls | None = None) -> None:
        self._box = box
        self.tls = tls
        self.port = box.port()
        self.requests: list[Any] = []
        self.headers: dict[str, str] = {}
        self.env = {
            "CONFIG_TYPE": "GRPC_XDS_SOTW",
            "CONFIG_GRPC_XDS_SERVER_URL": f"{LOOPBACK}:{self.port}",
            "CONFIG_GRPC_XDS_SERVER_CONNECT_RETRY_INTERVAL": "100ms",
            "XDS_CLIENT_BACKOFF_INITIAL_INTERVAL": "100ms",
            "XDS_CLIENT_BACKOFF_MAX_INTERVAL": "500ms",
        }

    def start(self, *documents: Json) -> "Xds":
        """Listens, with `documents` as version 1 if any are given. After `stop`, this is a restart that forgets all."""
        self.requests.clear()
        self._server = ManagementServer(f"{LOOPBACK}:{self.port}", self._credentials(), self._record)
        self._box.callback(self._server.stop)
        if documents:
            self.publish(*documents)
        return self

    def stop(self) -> None:
        self._server.stop()

    def publish(self, *documents: Json) -> str:
        """Returns the snapshot's version, which is also its nonce."""
        return self._server.publish(documents)

    def publish_resources(self, resources: Iterable[Any]) -> str:
        """The same, for resources that are encoded already."""
        return self._server.publish_resources(resources)

    def answer_to(self, version: str) -> Any:
        """The DiscoveryRequest with which a client accepted or refused a snapshot."""
        return eventually(
            lambda: next((request for request in self.requests.copy() if request.response_nonce == version), None),
            f"an answer to version {version}",
        )

    def accepted(self, version: str) -> bool:
        answer = self.answer_to(version)
        return answer.version_info == version and not answer.HasField("error_detail")

    def _record(self, request: Any, headers: dict[str, str]) -> None:
        self.headers = headers
        self.requests.append(request)

    def _credentials(self) -> grpc.ServerCredentials | None:
        if not self.tls:
            return None
        identity, clients = self.tls.identity, self.tls.client_authority
        return grpc.ssl_server_credentials(
            [(identity.key.read_bytes(), identity.certificate.read_bytes())],
            clients.certificate.read_bytes() if clients else None,
            require_client_auth=clients is not None,
        )


class InsistentXds:
    """Like go-control-plane's snapshot cache, it answers each request whose version is not its own, a NACK too."""

    def __init__(self, box: Sandbox, *documents: Json) -> None:
        self.documents = documents
        self.nack_times: list[float] = []
        handler = grpc.stream_stream_rpc_method_handler(
            self._stream, DiscoveryRequest.FromString, DiscoveryResponse.SerializeToString
        )
        service = "envoy.service.discovery.v3.AggregatedDiscoveryService"
        port = serve_grpc(box, service, "StreamAggregatedResources", handler)
        self.env = {"CONFIG_TYPE": "GRPC_XDS_SOTW", "CONFIG_GRPC_XDS_SERVER_URL": f"{LOOPBACK}:{port}"}

    def _stream(self, requests: Iterator[Any], _context: Any) -> Iterator[Any]:
        for request in requests:
            if request.HasField("error_detail"):
                self.nack_times.append(time.monotonic())
            if request.version_info != "1":
                resources = map(to_resource, self.documents)
                yield DiscoveryResponse(type_url=TYPE_URL, version_info="1", nonce="1", resources=resources)


class Blackhole:
    """A relay to `port`. The connections made before `swallow` stay open from then on, and carry nothing."""

    def __init__(self, box: Sandbox, port: int) -> None:
        self.connections = 0
        self._swallowed = 0
        relay = self._relay

        class Handler(socketserver.BaseRequestHandler):
            def handle(self) -> None:
                with contextlib.suppress(OSError), socket.create_connection((LOOPBACK, port)) as far:
                    relay(self.request, far)

        server = socketserver.ThreadingTCPServer((LOOPBACK, 0), Handler)
        server.daemon_threads = True
        self.env = {"CONFIG_GRPC_XDS_SERVER_URL": f"{LOOPBACK}:{box.serve(server)}"}

    def swallow(self, *, upcoming: int = 0) -> None:
        self._swallowed = self.connections + upcoming

    def _relay(self, near: socket.socket, far: socket.socket) -> None:
        self.connections += 1
        number = self.connections
        while True:
            [source, *_], _, _ = select.select([near, far], [], [])
            if not (data := source.recv(1 << 16)):
                return
            if number > self._swallowed:
                (far if source is near else near).sendall(data)
