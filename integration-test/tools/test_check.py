"""What `headgate check` reads, its warnings, `--strict` and `--json`."""

import json
import subprocess

import pytest
import yaml

from harness.admin import headgate
from harness.paths import BINARY
from harness.rules import rule, rule_file
from harness.server import Server

LIMIT = "rate_limit: {unit: day, requests_per_unit: 1}"


def file_of(box, *rules):
    """One rule a line, from line 3."""
    return box.file("shop.yaml", "domain: shop\ndescriptors:\n" + "".join(f"  - {{{rule}}}\n" for rule in rules))


# The last rule of each is at fault.
WARNINGS = {
    "behind a wider wildcard": (
        [f"key: path, value: /a/*, {LIMIT}", f"key: path, value: /a/b/*, {LIMIT}"],
        ["never match", "/a/*", "shop.yaml:3"],
    ),
    "bare key behind a star": ([f"key: user, value: '*', {LIMIT}", f"key: user, {LIMIT}"], ["never match"]),
    "behind a regex for everything": (
        [f"key: path, value: '.*', match: regex, {LIMIT}", f"key: path, value: 'a+', match: regex, {LIMIT}"],
        ["never match"],
    ),
    "the same path twice": (
        [f"key: path, value: '/u/{{id}}', match: path, {LIMIT}", f"key: path, value: '/u/{{n}}', match: path, {LIMIT}"],
        ["never match"],
    ),
    "replaces nothing": (
        [
            "key: a, rate_limit: {unit: day, requests_per_unit: 1, name: basic}",
            "key: b, rate_limit: {unit: day, requests_per_unit: 1, replaces: [{name: basci}]}",
        ],
        ["basci", "did you mean `basic`"],
    ),
    "shadow without a limit": (
        [f"key: user, shadow_mode: true, descriptors: [{{key: a, {LIMIT}}}]"],
        ["shadow_mode", "no effect", "inherit"],
    ),
    "shadow inside the limit": (
        ["key: user, rate_limit: {unit: day, requests_per_unit: 1, shadow_mode: true}"],
        ["no effect", "belongs"],
    ),
    "unit outside the limit": ([f"key: user, unit: hour, {LIMIT}"], ["`unit`", "belongs in `rate_limit`"]),
    "burst without gcra": (
        ["key: user, rate_limit: {unit: day, requests_per_unit: 1, burst: 5}"],
        ["burst", "no effect", "gcra"],
    ),
    "slices without a sliding window": (
        ["key: user, rate_limit: {unit: day, requests_per_unit: 1, slices: 5}"],
        ["slices", "no effect"],
    ),
    "size beside unlimited": (
        ["key: user, rate_limit: {unlimited: true, requests_per_unit: 5}"],
        ["requests_per_unit", "no effect"],
    ),
    "value_to_metric on a value": ([f"key: user, value: a, value_to_metric: true, {LIMIT}"], ["no effect"]),
    "octal": (["key: user, rate_limit: {unit: day, requests_per_unit: 010}"], ["octal", "8"]),
}


@pytest.mark.parametrize(("rules", "phrases"), WARNINGS.values(), ids=WARNINGS)
def test_a_warning_names_its_line_and_fails_only_under_strict(box, rules, phrases):
    path = file_of(box, *rules)

    lenient, strict = headgate("check", path), headgate("check", "--strict", path)

    assert (lenient.returncode, strict.returncode) == (0, 1)
    [warning] = lenient.stderr.splitlines()
    assert warning.startswith(f"warning: {path}:{2 + len(rules)}:")
    assert [phrase for phrase in phrases if phrase not in warning] == []
    assert warning in strict.stderr


SOUND = {
    "narrow wildcard first": [f"key: path, value: /a/b/*, {LIMIT}", f"key: path, value: /a/*, {LIMIT}"],
    "exact value after a wildcard": [f"key: path, value: /a/*, {LIMIT}", f"key: path, value: /a/b, {LIMIT}"],
    "wildcards of different keys": [f"key: a, value: '*', {LIMIT}", f"key: b, value: 'x*', {LIMIT}"],
    "an exemption": [f"key: user, {LIMIT}", "key: user, value: root"],
    "replaces a later rule": [
        "key: a, rate_limit: {unit: day, requests_per_unit: 1, replaces: [{name: b}]}",
        "key: b, rate_limit: {unit: day, requests_per_unit: 1, name: b}",
    ],
}


@pytest.mark.parametrize("rules", SOUND.values(), ids=SOUND)
def test_sound_rules_pass_strictly(box, rules):
    result = headgate("check", "--strict", file_of(box, *rules))

    assert (result.returncode, result.stderr) == (0, "")


def report_of(path, *flags, **env):
    result = headgate("check", "--json", *flags, path, **env)
    report = json.loads(result.stdout)
    assert result.stderr == ""
    assert result.returncode == (0 if report["ok"] else 1)
    assert report.keys() == {"ok", "errors", "warnings", "rules"}
    return report


def test_json_lists_the_rules(box):
    path = box.file("shop.yaml", rule_file(rule(descriptors=[rule("action", 1, value="buy")])))

    assert report_of(path)["rules"] == [
        {"domain": "shop", "rule": "user", "source": f"{path}:3", "summary": "3 per day"},
        {"domain": "shop", "rule": "user,action=buy", "source": f"{path}:8", "summary": "1 per day"},
    ]


def test_json_gives_each_error_and_warning_its_place(box):
    path = file_of(box, "key: a, rate_limit: {unit: eon}", "key: b, shadow_mode: true", "key: c, colour: red")

    report = report_of(path)

    assert not report["ok"]
    assert [(each["file"], each["line"], each["column"]) for each in report["errors"]] == [
        (str(path), 3, 33),
        (str(path), 5, 14),
    ]
    assert [each["line"] for each in report["warnings"]] == [4]


def test_json_is_not_ok_with_a_warning_only_under_strict(box):
    path = file_of(box, "key: b, shadow_mode: true")

    assert (report_of(path)["ok"], report_of(path, "--strict")["ok"]) == (True, False)


def test_json_is_still_one_document_when_nothing_can_be_read(box):
    assert report_of(box.path("absent"))["errors"]
    assert report_of(box.file("shop.yaml", "domain: ["))["errors"]
    assert report_of(box.file("shop.yaml", rule_file()), BACKEND_TYPE="abacus")["errors"]


def test_a_folder_without_rules_draws_a_warning(box):
    report = report_of(box.folder("empty"))

    assert (report["ok"], len(report["warnings"])) == (True, 1)


def test_rules_are_checked_against_the_store_that_the_environment_names(box):
    path = file_of(box, "key: user, rate_limit: {unit: day, requests_per_unit: 1, algorithm: gcra}")

    assert report_of(path)["ok"]
    assert "memcached" in report_of(path, BACKEND_TYPE="memcache")["errors"][0]["message"]


def test_a_missing_count_is_a_warning_of_check_alone(box):
    rules = rule_file({"key": "user", "rate_limit": {"unit": "day"}})

    [warning] = report_of(box.file("shop.yaml", rules))["warnings"]

    assert "`requests_per_unit` is missing" in warning["message"]
    assert report_of(box.file("shop.yaml", rule_file(rule(limit=0))))["warnings"] == []
    assert Server(box, rules=rules).start().log_lines("requests_per_unit") == []


def test_several_paths_are_one_set(box):
    shop, api = (box.file(f"{name}.yaml", rule_file(domain=name)) for name in ("shop", "api"))

    assert [each["domain"] for each in report_of(api, shop)["rules"]] == ["shop", "api"]
    assert [each["domain"] for each in report_of(shop, "--config", api, shop)["rules"]] == ["shop", "api"]
    assert "duplicate domain" in report_of(shop, box.file("copy.yaml", rule_file()))["errors"][0]["message"]
    assert headgate("check", "--config", shop).returncode == 0
    assert headgate("check").returncode == 2


MANIFEST = """\
apiVersion: v1
kind: Service
---
apiVersion: v1
kind: ConfigMap
data:
  mapping.yaml: "mappings: []"
---
apiVersion: v1
kind: ConfigMap
data:
  shop.yaml: |

    domain: shop
    descriptors:
      - {key: user, rate_limit: {unit: day, requests_per_unit: 1}}
  api.yaml: "domain: api\\ndescriptors: [{key: user, rate_limit: {unit: hour, requests_per_unit: 1}}]"
"""


def test_a_configmaps_rules_are_found_among_other_resources(box):
    path = box.file("manifest.yaml", MANIFEST)
    listed = {"apiVersion": "v1", "kind": "List", "items": list(yaml.safe_load_all(MANIFEST))}

    assert [each["source"] for each in report_of(path, "--strict")["rules"]] == [f"{path}:16", f"{path} (api.yaml):2"]
    assert len(report_of(box.file("list.json", json.dumps(listed)))["rules"]) == 2


@pytest.mark.parametrize(
    ("right", "wrong", "place"),
    [("unit: day", "unit: dai", (16, 40)), ("    descriptors:", "    \tdescriptors:", (15, 5)), ("|", "", (12, 3))],
)
def test_a_mistake_in_a_configmap_has_its_place_in_the_manifest(box, right, wrong, place):
    [error] = report_of(box.file("manifest.yaml", MANIFEST.replace(right, wrong)))["errors"]

    assert (error["line"], error["column"]) == place


def test_the_overlay_may_lie_in_the_rules_config_map(box):
    item = "- {domain: shop, rule: user, shadow_mode: true}"
    overlay = box.file("overlay.yaml", item)
    manifest = box.file("manifest.yaml", f"{MANIFEST}  {overlay.name}: '{item}'\n")

    assert report_of(manifest, "--strict", "--overlay", overlay)["ok"]


def test_a_binary_file_beside_the_rules_is_said_to_be_unchecked(box):
    [warning] = report_of(box.file("manifest.yaml", MANIFEST + "binaryData: {more.yaml: eA==}\n"))["warnings"]

    assert "binaryData" in warning["message"]


def test_a_manifest_may_come_on_standard_input():
    result = subprocess.run([BINARY, "check", "-"], input=MANIFEST, env={}, capture_output=True, text=True, check=True)

    assert result.stdout.endswith("2 rules in 2 domains\n")
