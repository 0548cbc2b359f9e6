"""Reads a page in Prometheus's text format."""

import re
from dataclasses import dataclass

from harness.ports import LOOPBACK
from harness.sandbox import Sandbox
from harness.waiting import eventually
from harness.web import fetch, status_of

_SERIES = re.compile(r"([a-zA-Z_:][\w:]*)(?:\{(.*)\})? (\S+)")
_LABEL = re.compile(r'(\w+)="((?:[^"\\]|\\.)*)"')


@dataclass(frozen=True)
class Series:
    name: str
    labels: dict[str, str]  # Values are escaped as on the page. An empty label is the same as none.
    value: float


def parse(page: str) -> list[Series]:
    found = []
    for line in page.split("\n"):
        if line and not line.startswith("#"):
            match = _SERIES.fullmatch(line)
            assert match, f"not a series: {line!r}"
            labels = {name: value for name, value in _LABEL.findall(match[2] or "") if value}
            found.append(Series(match[1], labels, float(match[3])))
    return found


@dataclass(frozen=True)
class MetricsPage:
    port: int
    path: str = "/metrics"

    @staticmethod
    def on_free_port(box: Sandbox) -> "MetricsPage":
        return MetricsPage(box.port())

    @property
    def env(self) -> dict[str, str]:
        """Makes a server open its Prometheus listener here."""
        return {
            "USE_PROMETHEUS": "true",
            "PROMETHEUS_ADDR": f"{LOOPBACK}:{self.port}",
            "STATS_FLUSH_INTERVAL": "50ms",
        } | ({} if self.path == "/metrics" else {"PROMETHEUS_PATH": self.path})

    def text(self) -> str:
        eventually(lambda: status_of(self.port, self.path) == 200, f"{self.path} to be served")
        return fetch(self.port, self.path).text

    def series(self) -> list[Series]:
        return parse(self.text())

    def value(self, name: str, /, **labels: str) -> float:
        """The sum of the series of that name that have at least these labels."""
        return sum(each.value for each in self.series() if each.name == name and labels.items() <= each.labels.items())
