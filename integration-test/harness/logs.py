"""Logs for `headgate replay`, and its reports."""

import json
from pathlib import Path

from harness.admin import headgate
from harness.rules import DOMAIN
from harness.sandbox import Sandbox
from harness.web import Json

# 2027-01-01T00:00:00Z.
START = 1_798_761_600


def line(seconds: float, *descriptors: str, **fields: object) -> str:
    """A request so long after START."""
    return json.dumps({"time": START + seconds, "domain": DOMAIN, "descriptors": descriptors, **fields}) + "\n"


def lines_for(**requests: int) -> str:
    """So many requests for each user, a second apart."""
    return "".join(line(at, f"user={user}") for user, count in requests.items() for at in range(count))


def replayed(box: Sandbox, log: str | Path, rules: str, *options: str | Path, **env: str) -> Json:
    log = box.file("requests.log", log) if isinstance(log, str) else log
    result = headgate("replay", log, "--config", box.file("rules.yaml", rules), "--json", *options, **env)
    assert result.returncode == 0, result.stderr
    report: Json = json.loads(result.stdout)
    return report


def refused_clients(report: Json) -> dict[str, int]:
    return {each["client"]: each["refused"] for rule in report["rules"] for each in rule["most_refused"]}
