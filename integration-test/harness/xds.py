"""The management server in examples/xds, run in process, with a record of what its clients send."""

from typing import Any

import grpc

from harness.certificates import ServerTls
from harness.ports import LOOPBACK
from harness.sandbox import Sandbox
from harness.waiting import eventually
from harness.web import Json
from management_server import ManagementServer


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
