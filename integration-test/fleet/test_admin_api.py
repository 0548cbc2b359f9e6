"""The OpenAPI description is held against the routes and their answers, and the read token against both."""

import copy
import json
import re

import pytest
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

from harness.admin import READ_TOKEN, TOKEN, WITH_BOTH_TOKENS, Admin, headgate, location_of
from harness.limits import limit, limited
from harness.paths import PROJECT
from harness.rules import DOMAIN, descriptor, request, rule, rule_file
from harness.server import Server

RULES = rule_file(
    limited(limit("fixed_window", 1, block_for="2d"), trial_limits=[limit("gcra", 1)]),
    rule("path", value="/x/*", share_threshold=True, descriptors=[rule("a")]),
    rule("nest", descriptors=[rule("a")]),
    rule("unreached"),
)
CLIENTS = {"domain": DOMAIN, "descriptors": ["user=alice", "path=/x/1", "user=banned", "usr=a"]}
BANNED = {"domain": DOMAIN, "descriptors": ["user=banned"]}
ROWS = [{"domain": DOMAIN, "descriptor": f"user={name}", "limit": 9} for name in ("banned", "new")]
# In an order in which each has something to show.
CALLS = [
    ("exceptions", BANNED | {"limit": 0, "for": "1h", "note": "n"}),
    ("access", None),
    ("usage", CLIENTS),
    ("usage", CLIENTS | {"limit": "1/hour"}),
    ("explain", CLIENTS),
    (f"counters?domain={DOMAIN}&blocked=false", None),
    ("counters", {"domain": DOMAIN, "over": "10%", "top": 5}),
    ("rules", None),
    ("replicas", None),
    ("refused", None),
    ("refused?fleet=true&trial=false", None),
    ("unmatched", None),
    ("unmatched?fleet=true", None),
    ("exceptions", None),
    ("exceptions/export", None),
    ("reset", CLIENTS),
    ("exceptions/import?prune=true&dry_run=false&force=false", {"exceptions": ROWS}),
    ("exceptions/remove", BANNED),
]


@pytest.fixture
def server(box, redis):
    server = Server(box, redis.env | WITH_BOTH_TOKENS, RULES).start()
    with_override = descriptor(sized="a") | {"limit": {"requestsPerUnit": 1, "unit": "DAY"}}
    others = [descriptor(path="/x/1"), descriptor(nest="1", a="2"), descriptor(usr="a"), with_override]
    for _ in range(2):
        server.client.ask(request(descriptor(user="alice"), *others))
    return server


@pytest.fixture
def spec(server):
    return json.loads(server.debug_page("/openapi.json"))


def operation_of(spec, route, body):
    return spec["paths"][f"/admin/{route.partition('?')[0]}"]["get" if body is None else "post"]


def inlined(spec, node):
    """With each `$ref` replaced, and each object closed to the fields that it does not name."""
    if isinstance(node, list):
        return [inlined(spec, each) for each in node]
    if not isinstance(node, dict):
        return node
    node = copy.copy(node)
    if "$ref" in node:
        _, _, kind, name = node.pop("$ref").split("/")
        base = spec["components"][kind][name]
        properties = base.get("properties", {}) | node.get("properties", {})
        node = base | node | ({"properties": properties} if properties else {})
    if node.get("type") == "object":
        node.setdefault("additionalProperties", False)
    return {name: inlined(spec, value) for name, value in node.items()}


def assert_fits(spec, holder, value):
    Draft202012Validator(inlined(spec, holder)["content"]["application/json"]["schema"]).validate(value)


def test_it_is_valid_and_names_exactly_the_routes_that_there_are(spec):
    validate(spec)
    source = (PROJECT / "src/server/api/debug/mod.rs").read_text()
    routes = re.findall(r'\.route\(\s*"(/admin/[^"]*)",(.*?)(?=\.route)', source, re.DOTALL)
    served = {(path, method) for path, handlers in routes for method in re.findall(r"\b(get|post)\(", handlers)}

    assert {(path, method) for path, methods in spec["paths"].items() for method in methods} == served
    assert len({operation_of(spec, *call)["operationId"] for call in CALLS}) == len(served)
    assert spec["info"]["version"] in headgate("--version").stdout


def test_every_request_answer_and_error_fits_it(server, spec):
    for route, body in CALLS:
        operation = operation_of(spec, route, body)
        parameters = {each["name"] for each in operation.get("parameters", [])}
        assert set(re.findall(r"[?&](\w+)=", route)) <= parameters
        if body is not None:
            assert_fits(spec, operation["requestBody"], body)

        response, refusal = (Admin(server, f"Bearer {token}").call(route, body) for token in (TOKEN, "guess"))

        assert (response.status, refusal.status) == (200, 401), response.text
        assert_fits(spec, operation["responses"]["200"], response.json())
        assert_fits(spec, operation["responses"]["default"], refusal.json())


def test_the_read_token_opens_what_it_describes_as_reading_and_changes_nothing(server, spec, redis):
    reader, before = Admin(server, f"Bearer {READ_TOKEN}"), Admin(server).used()

    statuses = {
        (operation_of(spec, route, body).get("security") == [{"admin": []}], reader.call(route, body).status)
        for route, body in CALLS
    }

    assert statuses == {(True, 403), (False, 200)}
    assert Admin(server).used() == before
    assert not redis.client.exists("headgate_exceptions")


def test_the_read_token_alone_from_a_file_and_on_the_command_line(box):
    server = Server(box, {"ADMIN_READ_TOKEN_FILE": box.file("token", READ_TOKEN + "\n")}).start()
    env = location_of(server) | {"ADMIN_READ_TOKEN": READ_TOKEN}

    assert headgate("counters", "--domain", DOMAIN, **env).returncode == 0
    assert "changes nothing" in headgate("reset", "--domain", DOMAIN, "user=alice", **env).stderr


def test_one_token_for_both_is_refused(box):
    process = Server(box, {"ADMIN_TOKEN": TOKEN, "ADMIN_READ_TOKEN": TOKEN}).spawn().process

    assert process.exit_code() == 1
    assert "ADMIN_READ_TOKEN is the same" in process.stderr()
    assert TOKEN not in process.output()
