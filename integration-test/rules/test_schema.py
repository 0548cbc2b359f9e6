"""The JSON Schema that `headgate schema` prints, held against the loader by a real validator."""

import json
import re

import pytest

from harness.admin import headgate
from harness.paths import EXAMPLES, PROJECT, PYTHON_TOOLS
from harness.process import run


def with_rule(fields):
    return f"domain: shop\ndescriptors: [{{{fields}}}]"


def with_limit(fields):
    return with_rule(f"key: user, rate_limit: {{{fields}}}")


def sized(fields):
    return with_limit(f"unit: day, requests_per_unit: 5, {fields}")


def with_key(options):
    return f"keys: {{user: {options}}}\n{with_rule('key: user')}"


DAILY = "{unit: day, requests_per_unit: 1}"
HOURLY = "{unit: hour, requests_per_unit: 1}"

ACCEPTED = [
    "domain: shop",
    "name: listener\ndomain: shop",
    "domain: 7\ndescriptors:",
    with_rule("key: user"),
    with_rule("key: 404, value: true, rate_limit: null, descriptors: []"),
    with_rule(f"key: a, descriptors: [{{key: b, descriptors: [{{key: c, rate_limit: {DAILY}}}]}}]"),
    with_rule(f"key: a, value: 'x*', share_threshold: true, rate_limit: {DAILY}"),
    with_rule(f"key: a, shadow_mode: true, quota_mode: false, detailed_metric: true, rate_limit: {DAILY}"),
    with_rule(f"key: a, value_to_metric: true, metadata: {{tier: [1, {{b: c}}]}}, rate_limit: {DAILY}"),
    with_rule(f"key: a, rate_limits: [{{unit: day, requests_per_unit: 9, charge: admitted}}, {HOURLY}]"),
    with_rule("key: a, value: '/u/{id}', match: path"),
    with_rule("key: a, value: 10.0.0.0/8, match: cidr"),
    with_rule("key: a, value: 'x+', match: regex"),
    with_rule("key: a, value: '*', match: exact"),
    *(
        with_limit(f"unit: {unit}, requests_per_unit: 0")
        for unit in ("second", "minute", "hour", "day", "week", "month", "year", "MINUTE")
    ),
    with_key("{ipv4_prefix: 0, ipv6_prefix: 128, lowercase: true, normalize_path: false, secret: true}"),
    with_limit("unlimited: true"),
    with_limit("unit: day, requests_per_unit: '1_000'"),
    with_limit("unit: day, requests_per_unit: 9007199254740991"),
    sized("unlimited: false, name: daily"),
    sized("unit_multiplier: 10"),
    *(sized(f"algorithm: {name}") for name in ("fixed_window", "sliding_log", "sliding_window", "token_bucket")),
    sized("algorithm: gcra, burst: 2"),
    sized("algorithm: sliding_window, slices: 1000"),
    sized("charge: admitted"),
    sized("charge: served"),
    sized("charge: always"),
    *(sized(f"sync_interval: {interval}") for interval in ("250ms", "1.5s", "1m30s")),
    with_rule(
        "key: a, rate_limit: {unlimited: true, name: n}}, "
        "{key: b, rate_limit: {unlimited: true, replaces: [{name: n}]}",
    ),
]

REFUSED = [
    "descriptors: []",
    "domain: ''",
    "domain: [shop]",
    "domain: shop\nrules: []",
    "domain: shop\ndescriptors: {key: user}",
    "domain: shop\ndescriptors: [user]",
    "- domain: shop",
    "domain: shop\nkeys: [user]",
    *map(with_key, ["secret", "null", "{ipv4_prefix: 33}", "{ipv6_prefix: -1}", "{secret: 2}", "{hash: true}"]),
    with_rule("value: alice"),
    with_rule("key: ''"),
    with_rule("key: a, value: [b]"),
    with_rule("key: a, ratelimit: {unit: day}"),
    with_rule("key: a, rate_limit: 5"),
    with_rule("key: a, shadow_mode: maybe"),
    with_rule("key: a, metadata: text"),
    with_rule("key: a, value: b, match: glob"),
    with_rule("key: a, match: regex"),
    with_rule("key: a, descriptors: [{key: b, descriptors: [{value: c}]}]"),
    with_rule(f"key: a, rate_limit: {DAILY}, rate_limits: [{DAILY}]"),
    with_rule(f"key: a, rate_limits: {DAILY}"),
    with_rule(f"key: a, rate_limits: [{', '.join(f'{{unit: day, unit_multiplier: {n + 1}}}' for n in range(17))}]"),
    with_limit("requests_per_unit: 5"),
    with_limit("unit: fortnight"),
    with_limit("unit: day, unlimited: true"),
    *(with_limit(f"unit: day, requests_per_unit: {count}") for count in (-1, 1.5, "many", "'1,000'", 2**53)),
    sized("unit_multiplier: 0"),
    sized("algorithm: leaky_bucket"),
    sized("algorithm: sliding_window, slices: 0"),
    sized("algorithm: sliding_window, slices: 1001"),
    sized("algorithm: gcra, burst: -1"),
    sized("charge: never"),
    sized("sync_interval: 5"),
    sized("sync_interval: soon"),
    sized("replaces: [daily]"),
    sized("replaces: [{}]"),
    sized("replaces: [{name: ''}]"),
]

# The loader passes these with a warning, as the reference does. An editor should mark them.
MISPLACED = [sized("shadow_mode: true"), with_rule("key: a, unit: day")]

# The loader takes these for the sake of existing files. The schema asks for the plain spelling.
TOLERATED = [with_limit("unlimited: true, unit: UNKNOWN"), with_limit("unlimited: yes"), sized("algorithm: GCRA")]

SHIPPED = [*(PROJECT / "config").glob("*.yaml"), *(EXAMPLES / "envoy/rules").glob("*.yaml")]


@pytest.fixture(scope="module")
def schema(tmp_path_factory):
    path = tmp_path_factory.mktemp("schema") / "schema.json"
    path.write_text(headgate("schema").stdout)
    return path


def validator(*arguments):
    return run([PYTHON_TOOLS / "check-jsonschema", "--no-cache", *arguments])


def refused_by_schema(schema, paths):
    report = json.loads(validator("--output-format", "json", "--schemafile", schema, *paths).stdout)
    assert not report.get("parse_errors")
    return {error["filename"] for error in report["errors"]}


def verdicts(box, schema, texts):
    """For each text, whether the schema and whether `check --strict` accept it."""
    paths = {text: box.file("rules.yaml", text) for text in texts}
    refused = refused_by_schema(schema, paths.values())
    return {
        text: {"schema": str(path) not in refused, "loader": headgate("check", "--strict", path).returncode == 0}
        for text, path in paths.items()
    }


def test_it_is_a_valid_schema(schema):
    result = validator("--check-metaschema", schema)

    assert result.returncode == 0, result.stdout


def test_both_accept_sound_files(box, schema):
    found = verdicts(box, schema, [*ACCEPTED, *(path.read_text() for path in SHIPPED)])

    assert {text: verdict for text, verdict in found.items() if not all(verdict.values())} == {}


def test_both_refuse_mistakes(box, schema):
    found = verdicts(box, schema, REFUSED + MISPLACED)

    assert {text: verdict for text, verdict in found.items() if any(verdict.values())} == {}


def test_the_schema_alone_marks_odd_spellings(box, schema):
    assert verdicts(box, schema, TOLERATED) == {text: {"schema": False, "loader": True} for text in TOLERATED}


@pytest.mark.parametrize(
    ("definition", "text"),
    [
        ("descriptor", with_rule("key: a, zzzzzz: 1")),
        ("limit", with_limit("unit: day, zzzzzz: 1")),
        ("key", with_key("{zzzzzz: 1}")),
    ],
    ids=["descriptor", "limit", "key"],
)
def test_both_know_the_same_fields(box, schema, definition, text):
    [listed] = re.findall(r"expected one of: (.*)", headgate("check", box.file("rules.yaml", text)).stderr)

    assert set(listed.split(", ")) == json.loads(schema.read_text())["definitions"][definition]["properties"].keys()
