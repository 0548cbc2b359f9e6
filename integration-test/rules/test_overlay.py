"""RULES_OVERLAY, and rules in the shape that Envoy Gateway sends."""

import json
import signal

import pytest

from harness.admin import headgate
from harness.limits import statuses
from harness.rule_site import RuleSite
from harness.rules import LIMIT, descriptor, document, request, rule, rule_file, write_files
from harness.server import Server
from harness.waiting import eventually, settled
from harness.xds import Xds

LISTENER = "default/eg/http"
CHECKOUT = "httproute/default/checkout/rule/0/match/0/*"
SEARCH = "httproute/default/search/rule/0/match/0/*"
BURSTY = '- {domain: "*", rule: "*/checkout/*", rate_limit: {algorithm: gcra, burst: 20, charge: admitted}}\n'


def route(name, limit, **flags):
    """A limit for each client address, as Envoy Gateway states it."""
    leaf = rule("remote_address", limit, **flags)
    masked = {"key": "masked_remote_address", "value": "::/0", "descriptors": [leaf], **flags}
    return {"key": name, "value": name, "descriptors": [masked]}


def snapshot(limit=5, **flags):
    return document(route(CHECKOUT, limit, **flags), route(SEARCH, limit, **flags), domain=LISTENER)


def call(server, name, address="2001:db8::1", hits=1):
    entries = descriptor(**{name: name}, masked_remote_address="::/0", remote_address=address)
    return statuses(server.client, request(entries | {"hitsAddend": str(hits)}, domain=LISTENER))[0]


def room(server):
    """How many hits a new client may send at once, on each route."""
    return [call(server, name, "2001:db9::1", hits=0).remaining for name in (CHECKOUT, SEARCH)]


def reload_of(server):
    return json.loads(server.debug_page("/api/status"))["reload"]


class Overlay:
    def __init__(self, box, text):
        self.path = box.folder("overlay") / "overlay.yaml"
        self.env = {"RULES_OVERLAY": self.path}
        self.write(text)

    def write(self, text):
        write_files(self.path.parent, {self.path.name: text})


def under_gateway(box, overlay):
    xds = Xds(box).start(snapshot())
    return xds, Server(box, xds.env | overlay.env).start()


def test_it_applies_to_each_snapshot(box):
    xds, server = under_gateway(box, Overlay(box, BURSTY))
    assert room(server) == [20, 5]

    assert xds.accepted(xds.publish(snapshot(7)))

    assert room(server) == [20, 7]
    assert reload_of(server)["warnings"] == []


def test_an_edit_applies_with_no_new_snapshot_and_a_broken_one_leaves_the_last_good(box):
    overlay = Overlay(box, BURSTY)
    xds, server = under_gateway(box, overlay)

    overlay.write(BURSTY.replace("20", "30"))
    assert settled(lambda: room(server), [30, 5]) == [30, 5]

    overlay.write(BURSTY.replace("gcra", "gcar"))
    server.wait_for_log("overlay.yaml:1:", "did you mean `gcra`")
    assert xds.accepted(xds.publish(snapshot(7)))
    assert room(server) == [30, 7]
    assert (len(reload_of(server)["errors"]), server.metrics.value("headgate_rules_stale")) == (1, 1)

    overlay.path.unlink()
    server.wait_for_log("overlay.yaml", "cannot be read")
    assert room(server) == [30, 7]

    overlay.write("[]")
    server.wait_for_log("checkout", "starts counting from 0")
    assert settled(lambda: room(server), [7, 7]) == [7, 7]
    assert settled(lambda: server.metrics.value("headgate_rules_stale"), 0) == 0


def test_an_entry_that_cannot_apply_holds_back_no_snapshot(box):
    overlay = Overlay(box, BURSTY + "- {rule: '*/gone/*', shadow_mode: true}\n")
    xds, server = under_gateway(box, overlay)

    # A limit of 0 takes no burst.
    assert xds.accepted(xds.publish(snapshot(0)))

    assert room(server) == [0, 0]
    restarted, misfit, idle = reload_of(server)["warnings"]
    assert (misfit["line"], idle["line"]) == (1, 2)
    assert "starts counting from 0" in restarted["message"]
    assert "does not fit" in misfit["message"]
    assert "matches nothing" in idle["message"]


SEVEN = "- {domain: shop, rule: user, rate_limit: {requests_per_unit: 7}}\n"


def test_it_applies_to_a_polled_url(box):
    env = RuleSite(box, rule_file()).env | Overlay(box, SEVEN).env

    assert Server(box, env, rules={}).start().client.limit() == 7


def test_it_may_lie_among_the_rule_files_and_sighup_rereads_both(box):
    server = Server(box, rules={"rules.yaml": rule_file(), "overlay.yaml": SEVEN})
    server.env["RULES_OVERLAY"] = str(server.rules_folder / "overlay.yaml")
    assert server.start().client.limit() == 7

    server.write({"rules.yaml": rule_file(rule(), domain="other"), "overlay.yaml": SEVEN.replace("shop", "other")})
    server.process.signal(signal.SIGHUP)

    assert settled(lambda: server.client.limit("other"), 7) == 7


def test_a_new_overlay_does_not_hide_that_the_source_is_broken(box):
    overlay = Overlay(box, "")
    server = Server(box, overlay.env).start()
    server.write("domain: [")
    server.wait_for_log("rules.yaml", "invalid YAML")

    overlay.write(SEVEN)

    assert settled(server.client.limit, 7) == 7
    assert server.metrics.value("headgate_rules_stale") == 1


def test_a_broken_overlay_stops_the_start_as_broken_rules_do(box):
    overlay = Overlay(box, "- {rule: user, shadow: true}")
    stopped = Server(box, overlay.env).spawn()
    forced = Server(box, overlay.env | {"FORCE_START_WITHOUT_INITIAL_CONFIG": "true"}).start()

    assert stopped.process.exit_code() == 1
    assert stopped.log_points_at("overlay.yaml", 1, 16)
    assert forced.client.limit() == LIMIT
    overlay.write(SEVEN)
    assert settled(forced.client.limit, 7) == 7


def test_check_and_explain_apply_it(box):
    rules, overlay = box.file("shop.yaml", rule_file()), Overlay(box, SEVEN).path

    checked = headgate("check", "--strict", rules, "--overlay", overlay)
    explained = headgate("explain", "--config", rules, "--domain", "shop", "user=a", RULES_OVERLAY=str(overlay))

    assert checked.returncode == 0
    for output in (checked.stdout, explained.stdout):
        assert f"7 per day; changed by {overlay}:1" in output


@pytest.mark.parametrize(("text", "exit_code"), [(BURSTY, 0), (BURSTY.replace("burst", "brust"), 1)])
def test_check_takes_an_overlay_alone(box, text, exit_code):
    assert headgate("check", "--strict", "--overlay", Overlay(box, text).path).returncode == exit_code


def test_shadow_mode_on_every_level_is_no_warning(box):
    server = Server(box, Xds(box).start(snapshot(shadow_mode=True)).env).start()

    assert reload_of(server)["warnings"] == []


def test_a_route_with_a_star_keeps_its_stats_when_clients_names_expire(box):
    long_route = f"httproute/default/{'r' * 300}/rule/0/match/0/*"
    rules = rule_file(route(CHECKOUT, 5), route(long_route, 5), domain=LISTENER)
    server = Server(box, {"STATS_IDLE_TIMEOUT": "200ms"}, rules).start()
    other_host = CHECKOUT.replace("*", "example_com")

    for name in (CHECKOUT, long_route, other_host):
        call(server, name)

    eventually(lambda: other_host not in server.debug_page("/stats"), "an idle name to expire")
    assert CHECKOUT + "_" in server.debug_page("/stats")
    assert long_route in server.debug_page("/stats")
