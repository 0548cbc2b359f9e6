"""Rule files and requests. By default both speak of the domain `shop` and the key `user`."""

from collections.abc import Mapping
from pathlib import Path

import yaml

from harness.web import Json

DOMAIN = "shop"
LIMIT = 3


def rule(key: str = "user", limit: int = LIMIT, unit: str = "day", **fields: object) -> Json:
    return {"key": key, "rate_limit": {"unit": unit, "requests_per_unit": limit}, **fields}


def document(*rules: Json, domain: str = DOMAIN) -> Json:
    """A domain's rules; with none given, three hits a day for each user."""
    return {"domain": domain, "descriptors": list(rules or [rule()])}


def rule_file(*rules: Json, domain: str = DOMAIN) -> str:
    return yaml.safe_dump(document(*rules, domain=domain), sort_keys=False)


def descriptor(**entries: str) -> Json:
    return {"entries": [{"key": key, "value": value} for key, value in entries.items()]}


def request(*descriptors: Json, domain: str = DOMAIN) -> Json:
    """A request in proto3 JSON form; with no descriptor given, for the user alice."""
    return {"domain": domain, "descriptors": list(descriptors or [descriptor(user="alice")])}


def write_files(folder: Path, files: Mapping[str, str]) -> None:
    """Puts each file in place with a rename, so that a watcher never sees half of one."""
    for name, text in files.items():
        target = folder / name
        target.parent.mkdir(parents=True, exist_ok=True)
        staged = folder.parent / ".staged"
        staged.write_bytes(text.encode())
        staged.rename(target)
