"""A reload that is too large, or has too much to say, or hides a value that has been shown."""

import pytest
import yaml

from harness.client import ENFORCED
from harness.rules import descriptor, document, request, rule, rule_file
from harness.server import Server
from harness.waiting import settled

SECRET = "sk-live-4242"


def test_regexes_past_their_bound_are_refused_and_the_old_rules_stay(box):
    server = Server(box).start()
    regexes = (rule("path", match="regex", value=f"/t{number}/[^/]{{1,255}}/.{{1,255}}") for number in range(4000))

    server.write(rule_file(*regexes))

    assert settled(server.loads, (1, 1), 120) == (1, 1)
    assert len(server.wait_for_log("the regexes take more than the limit")) == 1
    assert server.client.exhaust() == ENFORCED


def test_the_log_says_how_many_warnings_it_leaves_out(box):
    idle = ({"key": f"k{number}", "shadow_mode": True} for number in range(130))

    server = Server(box, rules=rule_file(*idle)).start()

    server.wait_for_log("and 30 more")
    assert len(server.log_lines("has no effect on a descriptor")) == 100


@pytest.mark.parametrize("name", ["api.key", "api*"])
def test_turning_secret_on_takes_the_values_out_of_the_stats(box, name):
    rules = [rule("api.key", detailed_metric=True), rule("api.key", value=f"{SECRET}-own"), rule(detailed_metric=True)]
    server = Server(box, rules=rule_file(*rules)).start()
    override = {"limit": {"requestsPerUnit": 1, "unit": "DAY"}}
    sent = [descriptor(**{"api.key": SECRET + end}) for end in ("", "-own", "-override")]
    server.client.ask(request(*sent[:2], sent[2] | override, descriptor(user="alice")))
    assert server.debug_page("/stats").count(".total_hits") == 4

    server.write(yaml.safe_dump(document(*rules) | {"keys": {name: {"secret": True}}}))

    assert not settled(lambda: SECRET in server.debug_page("/stats") + server.metrics.text(), False)
    assert "user_alice.total_hits: 1" in server.debug_page("/stats")
