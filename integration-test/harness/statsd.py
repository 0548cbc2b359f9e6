"""Sinks for StatsD, over TCP or UDP, and DogStatsD, over UDP or a Unix socket."""

import contextlib
import socketserver
from collections import Counter
from dataclasses import dataclass

from harness.ports import LOOPBACK
from harness.sandbox import Sandbox


@dataclass(frozen=True)
class Sample:
    name: str
    value: float
    kind: str
    tags: frozenset[str]

    @staticmethod
    def parse(line: str) -> "Sample":
        measurement, kind, *extras = line.split("|")
        name, _, value = measurement.rpartition(":")
        tags = [tag for extra in extras if extra.startswith("#") for tag in extra[1:].split(",")]
        return Sample(name, float(value), kind, frozenset(tags))


class _Sink:
    def __init__(self) -> None:
        self._lines: list[str] = []

    def samples(self, name: str | None = None) -> list[Sample]:
        """What has arrived. Parsing here, not on the sink's thread, lets a malformed line fail the test."""
        return [sample for sample in map(Sample.parse, self._lines.copy()) if name in (None, sample.name)]

    def totals(self) -> Counter[str]:
        """The sum of each counter's deltas."""
        totals: Counter[str] = Counter()
        for sample in self.samples():
            if sample.kind == "c":
                totals[sample.name] += int(sample.value)
        return totals


def statsd_env(port: int) -> dict[str, str]:
    return {"STATSD_HOST": LOOPBACK, "STATSD_PORT": str(port), "STATS_FLUSH_INTERVAL": "50ms"}


class _TcpServer(socketserver.ThreadingTCPServer):
    daemon_threads = True


class StatsdSink(_Sink):
    def __init__(self, box: Sandbox, port: int = 0) -> None:
        super().__init__()
        lines = self._lines

        class Handler(socketserver.StreamRequestHandler):
            def handle(self) -> None:
                with contextlib.suppress(ConnectionError):
                    for line in self.rfile:
                        lines.append(line.decode().rstrip("\n"))

        self.env = statsd_env(box.serve(_TcpServer((LOOPBACK, port), Handler))) | {"USE_STATSD": "true"}


class _DatagramSink(_Sink):
    def _handler(self) -> type[socketserver.BaseRequestHandler]:
        lines = self._lines

        class Handler(socketserver.BaseRequestHandler):
            def handle(self) -> None:
                lines.extend(self.request[0].decode().splitlines())

        return Handler

    def _listen_on_udp(self, box: Sandbox) -> dict[str, str]:
        return statsd_env(box.serve(socketserver.UDPServer((LOOPBACK, 0), self._handler())))


class UdpStatsdSink(_DatagramSink):
    def __init__(self, box: Sandbox) -> None:
        super().__init__()
        self.env = self._listen_on_udp(box) | {"USE_STATSD": "true", "STATSD_PROTOCOL": "udp"}


class DogStatsdSink(_DatagramSink):
    def __init__(self, box: Sandbox) -> None:
        super().__init__()
        self.env = self._listen_on_udp(box) | {"USE_DOG_STATSD": "true"}


class DogStatsdSocket(_DatagramSink):
    """The agent's Unix socket. `suffix` is added to its name, but not to STATSD_HOST."""

    def __init__(self, box: Sandbox, *, is_stream: bool = False, suffix: str = "") -> None:
        super().__init__()
        path = box.path("dsd.socket")
        lines = self._lines

        class StreamHandler(socketserver.StreamRequestHandler):
            def handle(self) -> None:
                while length := int.from_bytes(self.rfile.read(4), "little"):
                    lines.extend(self.rfile.read(length).decode().splitlines())

        if is_stream:
            box.serve(socketserver.UnixStreamServer(f"{path}{suffix}", StreamHandler))
        else:
            box.serve(socketserver.UnixDatagramServer(f"{path}{suffix}", self._handler()))
        self.env = statsd_env(8125) | {"USE_DOG_STATSD": "true", "STATSD_HOST": f"unix://{path}"}
