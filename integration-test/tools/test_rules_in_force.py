"""`headgate rules` gives a file that the offline commands read."""

import json

import yaml

from harness.admin import WITH_TOKEN, Admin, headgate, location_of
from harness.paths import EXAMPLES, PROJECT
from harness.rules import DOMAIN, document, rule, rule_file
from harness.server import Server
from harness.waiting import settled
from harness.xds import Xds


def rules_of(server, *flags):
    return headgate("rules", *flags, **location_of(server), **WITH_TOKEN)


def listing(*paths):
    report = json.loads(headgate("check", "--strict", "--json", *paths).stdout)
    assert report["ok"], report
    return sorted((each["domain"], each["rule"], each["summary"]) for each in report["rules"])


def test_files_and_a_catalog_come_back_as_one_file(box):
    sources = [*(PROJECT / "config").iterdir(), EXAMPLES / "api-catalog/catalog.json"]
    server = Server(box, WITH_TOKEN, {path.name: path.read_text() for path in sources}).start()

    result = rules_of(server)

    assert (result.returncode, result.stderr) == (0, "")
    assert listing(box.file("written.yaml", result.stdout)) == listing(*sources)
    assert json.loads(rules_of(server, "--json").stdout)["text"] == result.stdout


def test_it_leaves_out_the_overlay_and_shows_no_secret(box):
    overlay = box.file("overlay.yaml", '- keys: {user: {secret: true}}\n- {rule: "*", shadow_mode: true}')
    rules = rule_file(rule(value="sk-live-1", limit=7), rule(value="sk-test-*"))
    server = Server(box, WITH_TOKEN | {"RULES_OVERLAY": overlay}, rules).start()

    result = rules_of(server)

    assert ("sk-" in result.stdout, "shadow_mode" in result.stdout) == (False, False)
    assert "matches nothing in this file (1 in all)" in result.stderr
    flags = ["--config", box.file("written.yaml", result.stdout), "--overlay", overlay, "--domain", DOMAIN]
    assert "7 per day" in headgate("explain", *flags, "user=sk-live-1").stdout


def test_after_a_broken_edit_it_gives_the_rules_that_stayed_and_says_so(box):
    server = Server(box, WITH_TOKEN).start()
    server.write("domain: [")
    assert settled(server.loads, (1, 1)) == (1, 1)

    result = rules_of(server)

    assert yaml.safe_load(result.stdout) == document()
    assert "latest rules did not load" in result.stderr


def test_it_needs_the_token_and_rules(box):
    server = Server(box, WITH_TOKEN | Xds(box).start().env | {"FORCE_START_WITHOUT_INITIAL_CONFIG": "true"}).start()

    result = rules_of(server)

    assert (result.returncode, result.stdout) == (1, "")
    assert "no rate limit configuration loaded" in result.stderr
    assert Admin(server, authorization=None).call("rules").status == 401
