"""A real Prometheus, with the configuration in examples/prometheus."""

import urllib.parse

import yaml

from harness.paths import EXAMPLES
from harness.ports import LOOPBACK
from harness.process import Process
from harness.sandbox import Sandbox
from harness.web import fetch, status_of

EXAMPLE_CONFIG = EXAMPLES / "prometheus/prometheus.yml"


class Prometheus:
    """Scrapes /metrics on each of `ports`, as the job `headgate`."""

    def __init__(self, box: Sandbox, *ports: int) -> None:
        config = yaml.safe_load(EXAMPLE_CONFIG.read_text())
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        [job] = config["scrape_configs"]
        job["static_configs"] = [{"targets": [f"{LOOPBACK}:{port}" for port in ports]}]

        self.port = box.port()
        command = [
            "prometheus",
            f"--config.file={box.file('prometheus.yml', yaml.safe_dump(config))}",
            f"--storage.tsdb.path={box.folder('prometheus')}",
            f"--web.listen-address={LOOPBACK}:{self.port}",
            "--log.level=warn",
        ]
        self.process = Process(box, command)
        self.process.wait_until(lambda: status_of(self.port, "/-/ready") == 200, "to be ready")

    def query(self, expression: str) -> list[float]:
        """The values of an instant query."""
        response = fetch(self.port, f"/api/v1/query?{urllib.parse.urlencode({'query': expression})}")
        assert response.status == 200, response.text
        return [float(series["value"][1]) for series in response.json()["data"]["result"]]
