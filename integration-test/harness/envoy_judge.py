"""A real Envoy in front of a recording limiter, and what `headgate explain` says of the same requests."""

import contextlib
import http.client
import json
import re
from collections.abc import Iterable
from pathlib import Path

from harness import envoy_parts as parts
from harness.admin import headgate
from harness.envoy import Envoy, address, cluster, grpc_cluster, listener
from harness.envoy_draw import CLUSTERS, Request
from harness.ports import LOOPBACK
from harness.recorder import Recorder
from harness.sandbox import Sandbox
from harness.waiting import LONGEST_WAIT
from harness.web import Json, fetch

FIELDS = ("descriptor", "hits_addend", "refund", "limit")
_MARKER = "marker"
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def _table(*routes: Json) -> Json:
    return {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": list(routes)}]}


def _application(port: int, status: int, **headers: str) -> Json:
    added = [{"header": {"key": name, "value": value}} for name, value in headers.items()]
    route = {"match": {"prefix": ""}, "direct_response": {"status": status}, "response_headers_to_add": added}
    return listener(port, parts.manager([], _table(route)))


class Judge:
    def __init__(self, box: Sandbox, program: Path, network_filters: list[Json], bootstrap: Json | None = None) -> None:
        self._box = box
        self._calls_taken = 0
        self._recorder = Recorder(box)
        self.port, self._marker_port, first, second = (box.port() for _ in range(4))
        # Once the marker's call has been answered, Envoy has made all those of the request before it.
        enabled = {"default_value": {"numerator": 100}, "runtime_key": _MARKER}
        marking = parts.limiter(_MARKER, rate_limits=[parts.item(parts.ADDRESS)], filter_enabled=enabled)
        marker = parts.manager([marking], _table({"match": {"prefix": "/"}, "route": {"cluster": CLUSTERS[0]}}))
        listeners = [
            {"name": "judged", "address": address(self.port), "filter_chains": [{"filters": network_filters}]},
            listener(self._marker_port, marker),
            _application(first, 200, **{"x-tokens": "7"}),
            _application(second, 401),
        ]
        clusters = [
            grpc_cluster("limiter", self._recorder.port),
            cluster(CLUSTERS[0], first) | {"metadata": {"filter_metadata": {"fixed": {"tier": "cluster"}}}},
            cluster(CLUSTERS[1], second),
        ]
        config = {**(bootstrap or {}), "static_resources": {"listeners": listeners, "clusters": clusters}}
        self.file = box.file("bootstrap.json", json.dumps(config, indent=1))
        self._envoy = Envoy(box, config, program)
        self._rules = box.file("rules.yaml", "domain: none")

    def dump(self) -> Path:
        return self._box.file("dump.json", fetch(self._envoy.admin_port, "/config_dump").text)

    def calls(self) -> list[Json]:
        """Those since the last time."""
        fetch(self._marker_port)
        made = self._envoy.stat("cluster.limiter.upstream_rq_total")
        calls = [call for call in self._recorder.take(made - self._calls_taken) if call["domain"] != _MARKER]
        self._calls_taken = made
        return list(json.loads(_UUID.sub("unique-id", json.dumps(calls))))

    def send(self, request: Request) -> list[str]:
        """Returns the arguments that tell `explain` of the request, and of the response that it got."""
        connection = http.client.HTTPConnection(LOOPBACK, self.port, LONGEST_WAIT, (request.peer, 0))
        with contextlib.closing(connection):
            connection.putrequest(request.method, request.path, skip_host=True, skip_accept_encoding=True)
            for name, value in [("host", request.host), *request.headers]:
                connection.putheader(name, value)
            connection.endheaders()
            response = connection.getresponse()
            response.read()
        arguments = [f"-X{request.method}", f"--address={request.peer}", f"--status={response.status}"]
        arguments += [f"-H{name}: {value}" if value else f"-H{name};" for name, value in request.headers]
        arguments += ["--response-header=x-tokens: 7"] if response.status == 200 else []
        return [*arguments, f"http://{request.host}{request.path}"]

    def ways(self, file: Path, arguments: Iterable[str]) -> list[Json]:
        result = headgate("explain", "--json", "--config", self._rules, "--envoy", file, "--via=judged", *arguments)
        assert result.returncode == 0, result.stderr
        return list(json.loads(result.stdout)["ways"])


def items_of(way: Json) -> list[Json]:
    return [item for call in way["calls"] for item in call["items"]]


def makes(way: Json, recorded: list[Json]) -> bool:
    """The calls after the response do not wait for each other, so they may arrive in any order."""
    early = len(calls_of({"calls": [call for call in way["calls"] if not call["after_response"]]}))

    def settled(calls: list[Json]) -> list[Json]:
        return calls[:early] + sorted(calls[early:], key=lambda call: json.dumps(call, sort_keys=True))

    return settled(calls_of(way)) == settled(recorded)


def calls_of(way: Json) -> list[Json]:
    """In the recorder's form."""
    calls = []
    for call in way["calls"]:
        sent = [{name: item[name] for name in FIELDS} for item in call["items"] if item["descriptor"] is not None]
        if sent:
            calls.append({"domain": call["domain"], "descriptors": sent})
    return calls
