"""Envoy's files as people save them, and those that cannot be read."""

import json
import re
import textwrap

import pytest
import yaml

from harness import envoy_parts as parts
from harness.admin import headgate
from harness.envoy_files import bootstrap, checked, configured, route, rule, rules, saved, table
from harness.envoy_gateway import GENERATED
from harness.envoy_parts import ADDRESS, constant, header, item

USER = header("x-user", "user", skip_if_absent=True)
ROUTES = table(
    route("/a", configured(rate_limits=[item(USER), item(constant("k", "é😀"))])),
    route(),
    rate_limits=[item(USER, ADDRESS)],
)
CONFIG = bootstrap(ROUTES)
TEXT = yaml.safe_dump(json.loads(json.dumps(CONFIG)), allow_unicode=True)
[LISTENER] = CONFIG["static_resources"]["listeners"]


def camel_case(value):
    if isinstance(value, dict):
        return {re.sub(r"_(.)", lambda it: it[1].upper(), name): camel_case(each) for name, each in value.items()}
    return list(map(camel_case, value)) if isinstance(value, list) else value


def config_map(text):
    return "apiVersion: v1\nkind: ConfigMap\ndata:\n  notes.txt: '{{ x'\n  envoy.yaml: |\n" + textwrap.indent(
        text, "    "
    )


def by_discovery():
    listener = json.loads(json.dumps(LISTENER))
    manager = listener["filter_chains"][0]["filters"][0]["typed_config"]
    manager["rds"] = {"route_config_name": "main"}
    return listener, manager.pop("route_config") | {"name": "main"}


def dump():
    listener, routes = by_discovery()
    states = {"active_state": {"listener": listener}, "draining_state": {"listener": LISTENER}}
    sections = [
        parts.message("envoy.admin.v3.BootstrapConfigDump", bootstrap=CONFIG),
        parts.message("envoy.admin.v3.ListenersConfigDump", dynamic_listeners=[states]),
        parts.message("envoy.admin.v3.RoutesConfigDump", dynamic_route_configs=[{"route_config": routes}]),
    ]
    return {"configs": sections}


FORMS = {
    "JSON": json.dumps(CONFIG).encode(),
    "JSON with tabs": json.dumps(CONFIG, indent="\t").encode(),
    "camel case": yaml.safe_dump(camel_case(CONFIG)).encode(),
    "anchors": yaml.safe_dump(CONFIG).encode(),
    "merge key": TEXT.replace("domain: api", "<<: {domain: api}").encode(),
    "documents": f"---\n---\nkind: Service\napiVersion: v1\n---\n{TEXT}---\n# the end\n".encode(),
    "mark and CRLF": b"\xef\xbb\xbf" + TEXT.replace("\n", "\r\n").encode(),
    "UTF-16": TEXT.encode("utf-16"),
    "ConfigMap": config_map(TEXT).encode(),
    "List": json.dumps({"apiVersion": "v1", "kind": "List", "items": [yaml.safe_load(config_map(TEXT))]}).encode(),
    "dump": json.dumps(dump()).encode(),
    "a tool's wrapping": json.dumps({"namespace": {"pod": dump()}}).encode(),
    "discovery files": yaml.safe_dump_all({"resources": [each]} for each in by_discovery()).encode(),
}


@pytest.fixture
def rule_file(box):
    return saved(box, "rules.yaml", rules(rule("user"), rule("k", value="é😀"), rule("unsent")))


def report_on(box, rule_file, content):
    path = box.path("envoy")
    path.write_bytes(content)
    return checked(rule_file, path)


def essence(report):
    sent = [(each["descriptor"], len(each["rules"])) for route in report["routes"] for each in route["sends"]]
    return sent, [each["message"] for each in report["errors"] + report["warnings"]]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_file_gives_the_same(box, rule_file, form):
    sent, findings = essence(report_on(box, rule_file, TEXT.encode()))

    assert (len(sent), len(findings)) == (3, 2)
    assert essence(report_on(box, rule_file, FORMS[form])) == (sent, findings)


def test_a_finding_in_a_config_map_names_the_manifests_own_line(box, rule_file):
    manifest = config_map(TEXT.replace("domain: api", "domain: apo"))

    [error] = report_on(box, rule_file, manifest.encode())["errors"]

    assert manifest.splitlines()[error["line"] - 1][error["column"] - 1 :] == "domain: apo"


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
DUMP = (GENERATED / "config-dump.json").read_text()
UNREADABLE = {
    "a value to render": (TEXT.replace("domain: api", "domain: {{ .Values.domain }}"), "never rendered"),
    "a quoted value to render": (TEXT.replace("domain: api", 'domain: "{{ .Values.domain }}"'), "never rendered"),
    "a condition to render": ("{{- if .Values.on }}\n" + TEXT + "{{- end }}\n", "never rendered"),
    "a ConfigMap to render": (
        config_map(TEXT.replace("domain: api", "domain: {{ .Values.domain }}")),
        "never rendered",
    ),
    "cut in a string": (DUMP[: DUMP.index("ratelimit_cluster")], "cut short"),
    "cut at a line's end": (DUMP[: DUMP.index("\n", len(DUMP) // 2) + 1], "cut short"),
    "empty": ("", "no configuration of Envoy"),
    "rules": ("domain: api", "no configuration of Envoy"),
    "aliases that multiply": (BOMB, "too large"),
    "deep": ("[" * 100_000, "too deep"),
}


@pytest.mark.parametrize("case", UNREADABLE)
def test_a_file_that_cannot_be_read_says_why_in_every_command(box, rule_file, case):
    text, cause = UNREADABLE[case]
    file = box.file("envoy.yaml", text)

    [error] = checked(rule_file, file)["errors"]
    explained = headgate("explain", "--config", rule_file, "--envoy", file, "localhost")

    assert cause in error["message"]
    assert error["file"] == str(file)
    assert (explained.returncode, explained.stdout) == (1, "")
    assert cause in explained.stderr


def test_a_file_past_the_size_limit_is_refused(box, rule_file):
    path = box.path("dump.json")
    with path.open("wb") as file:
        file.truncate(1 << 30)

    assert "128 MiB" in checked(rule_file, path)["errors"][0]["message"]
