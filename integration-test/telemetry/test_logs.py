"""The format and level of the log."""

import datetime
import json

import pytest

from harness.client import OK
from harness.server import Server
from harness.waiting import eventually


def log_after_a_broken_edit(box, env):
    server = Server(box, env).start()
    server.write('domain: "quoted\nkey: [')
    eventually(lambda: server.loads()[1], "the edit to be refused")
    assert server.client.hit() == OK
    return server


def test_every_line_of_a_json_log_is_an_object_with_the_references_fields(box):
    server = log_after_a_broken_edit(box, {"LOG_FORMAT": "json", "LOG_LEVEL": "debug"})

    records = [json.loads(line) for line in server.wait_for_log()]

    for record in records:
        assert record["@message"]
        assert datetime.datetime.fromisoformat(record["@timestamp"]).tzinfo
    assert {"info", "error"} <= {record["level"] for record in records}


def test_the_text_log_goes_to_standard_error_without_colours(box):
    server = log_after_a_broken_edit(box, {})

    assert server.wait_for_log("error")
    assert "\x1b" not in server.log()
    assert "error" not in server.process.stdout().lower()


@pytest.mark.parametrize(
    ("level", "shown", "hidden"),
    [
        ("DEBUG", {"info", "error"}, {"trace"}),
        ("Info", {"info", "error"}, {"debug"}),
        (None, {"error"}, {"debug", "info"}),
        ("warning", {"error"}, {"debug", "info"}),
        ("fatal", set(), {"debug", "info", "warn", "warning"}),
        ("panic", set(), {"debug", "info", "warn", "warning"}),
    ],
)
def test_levels(box, level, shown, hidden):
    server = log_after_a_broken_edit(box, {"LOG_FORMAT": "json", "LOG_LEVEL": level})

    def levels():
        return {json.loads(line)["level"] for line in server.log_lines()}

    eventually(lambda: levels() >= shown, f"lines of {shown}")
    assert levels().isdisjoint(hidden)
