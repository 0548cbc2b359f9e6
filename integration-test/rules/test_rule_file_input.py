"""Rule files as editors save them, and at and past each stated limit."""

import codecs

import pytest

from harness.client import ENFORCED, OK, OVER_LIMIT
from harness.reloading import many_rules
from harness.rules import descriptor, request, rule, rule_file
from harness.server import Server
from harness.waiting import settled

MAX_DEPTH = 256

CLEAN = """\
domain: shop
descriptors:
  - key: user
    value: zoë
    rate_limit:
      unit: day
      requests_per_unit: 3
"""

SAME_AS_CLEAN = {
    "UTF-8 with a mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16LE with a mark": codecs.BOM_UTF16_LE + CLEAN.encode("utf-16-le"),
    "UTF-16BE with a mark": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16LE": CLEAN.encode("utf-16-le"),
    "UTF-16BE": CLEAN.encode("utf-16-be"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "UTF-16 and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "a Windows-1252 comment": "# “Café” at 5 €\n".encode("cp1252") + CLEAN.encode(),
    "a quoted number": CLEAN.replace(": 3", ': "3"').encode(),
    "a plural unit": CLEAN.replace("day", "days").encode(),
}

# The file, the line at fault, and a word for the cause.
AMBIGUOUS = {
    "a tab": (CLEAN.replace("      unit", "\tunit").encode(), 6, "tab"),
    "a non-breaking space": (CLEAN.replace("      unit", "\u00a0" * 6 + "unit").encode(), 6, "non-breaking"),
    "a Windows-1252 value": (CLEAN.encode("cp1252"), 4, "UTF-8"),
    "a NUL": (CLEAN.replace("day", "day\0").encode(), 6, "NUL"),
    "an unquoted star": (CLEAN.replace("zoë", "*.png").encode(), 4, "quotes"),
    "a fraction": (CLEAN.replace(": 3", ": 2.5").encode(), 7, "requests_per_unit"),
}


def with_file(box, content):
    server = Server(box)
    (server.rules_folder / "rules.yaml").write_bytes(content)
    return server


def nested(depth):
    above = "{key: k, descriptors: [" * (depth - 1)
    last = "{key: k, rate_limit: {unit: day, requests_per_unit: 1}}"
    return f"domain: shop\ndescriptors: [{above}{last}{']}' * (depth - 1)}]\n"


def multiplied_by_aliases():
    """Ten billion rules, in a few lines."""
    lines = ["domain: shop", "descriptors:", "  - {key: top0, descriptors: &level0 [{key: leaf}]}"]
    for level in range(1, 11):
        children = ", ".join(f"{{key: k{number}, descriptors: *level{level - 1}}}" for number in range(10))
        lines.append(f"  - {{key: top{level}, descriptors: &level{level} [{children}]}}")
    return "\n".join(lines)


# How to make the file, and the words that name its limit.
EXCESSIVE = {
    "size": (lambda: CLEAN + "#" * (64 << 20), "64 MiB"),
    "depth": (lambda: nested(MAX_DEPTH + 1), f"depth limit is {MAX_DEPTH}"),
    "brackets": (lambda: "domain: shop\ndescriptors: " + "[" * 100_000, f"depth limit is {MAX_DEPTH}"),
    "metadata": (lambda: CLEAN + "    metadata: " + "{a: " * 30 + "1" + "}" * 30, "depth limit is 24"),
    "aliases": (multiplied_by_aliases, "5000000 YAML nodes"),
}


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_a_file_gives_the_clean_files_result(box, form):
    assert with_file(box, SAME_AS_CLEAN[form]).start().client.exhaust("zoë") == ENFORCED


@pytest.mark.parametrize("form", AMBIGUOUS)
def test_an_ambiguous_file_is_refused_with_its_cause_and_line(box, form):
    content, line, cause = AMBIGUOUS[form]
    server = with_file(box, content).spawn()

    assert server.process.exit_code() == 1
    assert server.log_points_at("rules.yaml", line)
    assert server.log_lines(cause)


@pytest.mark.parametrize("limit", EXCESSIVE)
def test_a_file_past_a_limit_is_refused_by_name_and_the_old_rules_stay(box, limit):
    make, words = EXCESSIVE[limit]
    server = Server(box).start()

    server.write(make())

    assert server.wait_for_log("rules.yaml", words)
    assert server.metrics.value("headgate_rules_stale") == 1
    assert server.client.exhaust() == ENFORCED


def test_the_deepest_rule_is_enforced(box):
    server = Server(box, rules=nested(MAX_DEPTH)).start()
    body = request({"entries": [{"key": "k", "value": "v"}] * MAX_DEPTH})

    assert [server.client.outcome(body) for _ in range(2)] == [OK, OVER_LIMIT]


def test_each_of_many_rules_keeps_its_own_limit(box):
    server = Server(box, rules=many_rules(10_000, limit=1)).start()

    statuses = server.client.ask(request(*(descriptor(user=f"u{n}") for n in (1, 5000, 9999))))["statuses"]

    assert [status["currentLimit"]["requestsPerUnit"] for status in statuses] == [1, 5000, 9999]


def test_what_editors_leave_behind_never_breaks_a_reload(box):
    server = Server(box, {"RUNTIME_IGNOREDOTFILES": "false"}).start()
    server.write(dict.fromkeys(["rules.yaml~", "rules.yaml.bak", "rules.yaml.orig", "#rules.yaml#"], rule_file()))
    server.write(dict.fromkeys([".rules.yaml.swp", ".rules.yaml.swo", "4913"], "b0VIM 9.0\0\0"))
    (server.rules_folder / ".#rules.yaml").symlink_to("the lock of an editor")

    server.write(rule_file(rule(limit=7)))

    assert settled(server.client.limit, 7) == 7
    assert server.loads() == (2, 0)
