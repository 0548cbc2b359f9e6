"""Where rules are read from at start, and what happens when they are wrong."""

import pytest

from harness.client import ENFORCED, ERROR, OK
from harness.paths import PROJECT
from harness.rules import LIMIT, descriptor, request, rule, rule_file
from harness.server import Server
from harness.volumes import ConfigMapVolume
from harness.waiting import MINUTE, clear_window_edge, settled

MISSPELT = """\
domain: shop
descriptors:
  - key: user
    ratelimit:
      unit: day
      requests_per_unit: 3
"""

UNKNOWN_UNIT = """\
domain: other
descriptors:
  - key: user
    rate_limit:
      unit: fortnight
      requests_per_unit: 3
"""

MISPLACED_SHADOW_MODE = """\
domain: shop
descriptors:
  - key: user
    rate_limit:
      unit: day
      requests_per_unit: 3
      shadow_mode: true
"""

REPEATED_FIELD = """\
domain: shop
descriptors:
  - key: user
    rate_limit:
      unit: day
      requests_per_unit: 50
      requests_per_unit: 3
"""


def test_the_sample_rules_refuse_a_demo_users_fourth_request_in_a_minute(box):
    server = Server(box, {"RUNTIME_ROOT": PROJECT, "RUNTIME_SUBDIRECTORY": None}).start()
    clear_window_edge(MINUTE, margin=5)

    statuses = [server.post(request(descriptor(user="alice"), domain="demo")).status for _ in range(4)]

    assert statuses == [200, 200, 200, 429]
    assert server.client.limit("shop") == 1000


@pytest.mark.parametrize("watch_root", ["true", "false"])
def test_a_config_map_volume_loads_with_the_default_for_dot_files(box, watch_root):
    server = Server(box, {"RUNTIME_IGNOREDOTFILES": None, "RUNTIME_WATCH_ROOT": watch_root}, rules={})
    ConfigMapVolume(server.rules_folder, {"a.yaml": rule_file()})

    assert server.start().client.exhaust() == ENFORCED


def test_files_are_read_from_subfolders_whatever_their_extension(box):
    server = Server(box, rules={"team/a/limits.property": rule_file(), "plain": rule_file(domain="other")}).start()

    assert (server.client.limit(), server.client.limit("other")) == (LIMIT, LIMIT)


@pytest.mark.parametrize(("ignore", "limit"), [("true", None), ("false", LIMIT)])
def test_dot_files_are_skipped_only_on_request(box, ignore, limit):
    files = {".hidden.yaml": rule_file(), "other.yaml": rule_file(domain="other")}
    server = Server(box, {"RUNTIME_IGNOREDOTFILES": ignore}, files).start()

    assert (server.client.limit(), server.client.limit("other")) == (limit, LIMIT)


def test_the_app_directory_can_be_renamed(box):
    server = Server(box, {"RUNTIME_APPDIRECTORY": "limits"})
    server.rules_folder.rename(server.rules_folder.with_name("limits"))

    assert server.start().client.limit() == LIMIT


def test_broken_rules_stop_the_start_with_every_mistake_and_its_place(box):
    server = Server(box, rules={"a.yaml": MISSPELT, "b.yaml": UNKNOWN_UNIT}).spawn()

    assert server.process.exit_code() == 1
    assert server.log_points_at("a.yaml", 4, 5)
    assert server.log_points_at("b.yaml", 5)
    assert server.log_lines("ratelimit", "rate_limit")
    assert server.log_lines("fortnight")


def test_a_forced_start_outlives_broken_rules_and_loads_the_fix(box):
    server = Server(box, {"FORCE_START_WITHOUT_INITIAL_CONFIG": "true"}, MISSPELT).start(healthy=False)
    assert server.client.hit() == ERROR

    server.write(rule_file())

    assert settled(server.client.limit, LIMIT) == LIMIT


def test_health_can_wait_for_the_first_domain(box):
    server = Server(box, {"HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED": "true"}, rules={}).start(healthy=False)
    assert not server.healthy()
    assert server.client.health() == "NOT_SERVING"

    server.write(rule_file())

    server.wait_until_healthy()
    assert server.client.health() == "SERVING"


@pytest.mark.parametrize("rules", [MISPLACED_SHADOW_MODE, REPEATED_FIELD], ids=["misplaced", "repeated"])
def test_an_ignored_field_draws_a_warning_that_names_its_line(box, rules):
    server = Server(box, rules=rules).start()

    assert server.client.exhaust() == ENFORCED
    assert server.log_points_at("rules.yaml", 7)


def test_a_mistyped_domain_is_admitted_with_a_throttled_warning(box):
    server = Server(box).start()

    assert [server.client.hit(domain="shpo") for _ in range(50)] == [OK] * 50
    assert len(server.wait_for_log("shpo")) < 5


def test_the_debug_port_lists_each_rule(box):
    server = Server(box, rules=rule_file(rule("user", 5, "hour"), rule("plan", 2, shadow_mode=True))).start()

    assert sorted(server.debug_page("/rlconfig").splitlines()) == [
        "shop.plan: unit=DAY requests_per_unit=2, shadow_mode: true, quota_mode: false",
        "shop.user: unit=HOUR requests_per_unit=5, shadow_mode: false, quota_mode: false",
    ]
