"""A small xDS management server: serves a folder of rule files, and sends them again when they change.

pip install -r examples/xds/requirements.txt
python examples/xds/management_server.py examples/envoy/rules
CONFIG_TYPE=GRPC_XDS_SOTW BACKEND_TYPE=memory headgate
"""

import argparse
import logging
import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NoReturn

import grpc
import yaml
from envoy.service.discovery.v3.discovery_pb2 import DiscoveryRequest, DiscoveryResponse
from google.protobuf.json_format import ParseError

from rate_limit_config import TYPE_URL, to_resource

Observer = Callable[[DiscoveryRequest, dict[str, str]], None]

# Each stream holds a thread for as long as it is open.
MAX_CLIENTS = 32
POLL_SECONDS = 0.5

log = logging.getLogger("xds")


def log_request(request: DiscoveryRequest, _headers: dict[str, str]) -> None:
    if request.HasField("error_detail"):
        log.warning("%s refused version %s: %s", request.node.id, request.response_nonce, request.error_detail.message)
    elif request.response_nonce:
        log.info("%s accepted version %s", request.node.id, request.version_info)
    else:
        log.info("%s subscribed", request.node.id)


class ManagementServer:
    """Aggregated discovery, state of the world: every client gets the whole of the latest snapshot."""

    def __init__(
        self, address: str, credentials: grpc.ServerCredentials | None = None, observer: Observer = log_request
    ) -> None:
        self._observer = observer
        self._lock = threading.Lock()
        self._version = 0
        self._snapshot: DiscoveryResponse | None = None
        self._outboxes: set[queue.SimpleQueue[DiscoveryResponse | None]] = set()

        method = grpc.stream_stream_rpc_method_handler(
            self._stream, DiscoveryRequest.FromString, DiscoveryResponse.SerializeToString
        )
        service = grpc.method_handlers_generic_handler(
            "envoy.service.discovery.v3.AggregatedDiscoveryService", {"StreamAggregatedResources": method}
        )
        self._server = grpc.server(ThreadPoolExecutor(MAX_CLIENTS), [service], maximum_concurrent_rpcs=MAX_CLIENTS)
        if credentials:
            self._server.add_secure_port(address, credentials)
        else:
            self._server.add_insecure_port(address)
        self._server.start()

    def publish(self, documents: Iterable[Mapping[str, Any]]) -> str:
        """Replaces all rules with `documents`, one a domain, and returns the new version."""
        return self.publish_resources([to_resource(document) for document in documents])

    def publish_resources(self, resources: Iterable[Any]) -> str:
        with self._lock:
            self._version += 1
            version = str(self._version)
            self._snapshot = DiscoveryResponse(
                type_url=TYPE_URL, version_info=version, nonce=version, resources=resources
            )
            for outbox in self._outboxes:
                outbox.put(self._snapshot)
        return version

    def stop(self) -> None:
        self._server.stop(grace=None).wait()

    def _stream(self, requests: Iterator[DiscoveryRequest], context: Any) -> Iterator[DiscoveryResponse]:
        headers = dict(context.invocation_metadata())
        subscription = next(requests, None)
        if subscription is None:
            return
        if subscription.type_url != TYPE_URL:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, f"only {TYPE_URL} is served")
        self._observer(subscription, headers)

        outbox: queue.SimpleQueue[DiscoveryResponse | None] = queue.SimpleQueue()

        def read_answers() -> None:
            try:
                for request in requests:
                    self._observer(request, headers)
            except grpc.RpcError:
                log.info("%s went away", subscription.node.id)
            finally:
                outbox.put(None)

        with self._lock:
            self._outboxes.add(outbox)
            if self._snapshot is not None:
                outbox.put(self._snapshot)
        threading.Thread(target=read_answers, daemon=True).start()
        try:
            while (snapshot := outbox.get()) is not None:
                yield snapshot
        finally:
            with self._lock:
                self._outboxes.remove(outbox)


def watch(folder: Path, server: ManagementServer) -> NoReturn:
    last_seen = None
    while True:
        try:
            texts = [path.read_text() for path in sorted(folder.glob("*.yaml"))]
            if texts != last_seen:
                last_seen = texts
                documents = [document for text in texts for document in yaml.safe_load_all(text) if document]
                log.info("published version %s", server.publish(documents))
        except (OSError, yaml.YAMLError, ParseError, AttributeError, TypeError) as mistake:
            log.error("keeping the last rules: %s", mistake)
        time.sleep(POLL_SECONDS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rules", type=Path, help="a folder of *.yaml rule files")
    parser.add_argument("--listen", default="127.0.0.1:18000", metavar="HOST:PORT", help="default: %(default)s")
    options = parser.parse_args()
    if not options.rules.is_dir():
        parser.error(f"{options.rules} is not a folder")
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    watch(options.rules, ManagementServer(options.listen))


if __name__ == "__main__":
    main()
