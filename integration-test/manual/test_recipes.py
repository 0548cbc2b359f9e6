"""The recipes: their own files behind a real Envoy, and the commands that their pages show."""

import functools
import json
import os
import re
import shutil
import signal
import sys

import pytest

from harness.admin import Admin, headgate, location_of
from harness.envoy import ENVOY, OLDER_ENVOY, cluster
from harness.gateway import Gateway
from harness.load import concurrently
from harness.manual import PAGES
from harness.paths import BINARY, EXAMPLES, PROJECT
from harness.ports import LOOPBACK, listening
from harness.process import Process
from harness.server import Server
from harness.terminal import Terminal, checkout
from harness.waiting import eventually, settled
from harness.web import fetch

RECIPES = EXAMPLES / "recipes"
NAMES = sorted(path.parent.name for path in RECIPES.glob("*/envoy.yaml"))
PREPARATION, *COMMANDS = PAGES["recipes.md"].commands() + PAGES["choosing.md"].commands()
ENVOYS = {"1.39": OLDER_ENVOY, "1.40": ENVOY}
ALICE = {"x-user": "alice"}


def recipe_of(block):
    """The one that its section links to."""
    [name] = re.findall(r"examples/recipes/([\w-]+)\)", PAGES[block.page].sections[block.section])
    return name


class Recipe:
    def __init__(self, box, name, env=None, envoy=ENVOY, route=None):
        self._box = box
        self.rules = (RECIPES / name / "rules.yaml").read_text()
        settings = {"ADMIN_TOKEN": "demo-token", "REFUSAL_DYNAMIC_METADATA": "true"}
        self.server = Server(box, settings | (env or {}), self.rules).start()

        port = box.port()
        Process(box, [sys.executable, RECIPES / "backend.py", port]).wait_for_listener(port)
        self.gateway = Gateway(box, self.server, example=RECIPES / name / "envoy.yaml")
        [backend] = [each for each in self.gateway.config["static_resources"]["clusters"] if each["name"] == "backend"]
        backend |= cluster("backend", port)
        [host] = self.gateway.connection_manager["route_config"]["virtual_hosts"]
        host["routes"][0] |= route or {}
        self.gateway.start(envoy)

    @functools.cached_property
    def terminal(self):
        """The one that the page has prepared. Only the ports differ."""
        ports = {10000: self.gateway.port, 6070: self.server.debug_port}
        addresses = {f"localhost:{said}": f"{LOOPBACK}:{port}" for said, port in ports.items()}
        terminal = Terminal(self._box, checkout(self._box), location_of(self.server), addresses)
        terminal.follow(PREPARATION)
        return terminal

    def statuses(self, count, path="/", body=None, headers=None, source=None):
        return [fetch(self.gateway.port, path, body, headers, source=source).status for _ in range(count)]

    def edit(self, old, new):
        assert old in self.rules
        loaded, _ = self.server.loads()
        self.server.write(self.rules.replace(old, new))
        eventually(lambda: self.server.loads()[0] > loaded, "the edit to load")


@pytest.mark.parametrize("name", NAMES)
def test_the_manual_links_to_every_recipe(name):
    assert any(f"(../examples/recipes/{name}" in page.prose for page in PAGES.values())


@pytest.mark.parametrize("version", ENVOYS)
@pytest.mark.parametrize("name", NAMES)
def test_the_halves_fit_with_no_warning(name, version):
    envoy = ["--envoy", RECIPES / name / "envoy.yaml", "--envoy-version", version]
    result = headgate("check", "--strict", RECIPES / name / "rules.yaml", *envoy)

    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("name", NAMES)
def test_a_recipes_own_tests_pass(name):
    result = headgate("test", RECIPES / name)

    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize(("store", "version"), [("memory", "1.40"), ("redis", "1.40"), ("redis", "1.39")])
@pytest.mark.parametrize("name", sorted(set(map(recipe_of, COMMANDS))))
def test_a_recipes_commands_print_what_its_page_shows(box, redis, name, store, version):
    recipe = Recipe(box, name, redis.env if store == "redis" else None, ENVOYS[version])

    for block in COMMANDS:
        if recipe_of(block) == name:
            recipe.terminal.follow(block)


@pytest.mark.parametrize("version", ENVOYS)
def test_the_guides_refusal_says_how_long_to_wait(box, version):
    recipe = Recipe(box, "first-limit", envoy=ENVOYS[version])
    assert recipe.statuses(3, headers=ALICE) == [200] * 3

    response = recipe.gateway.get(headers=ALICE)

    assert response.status == 429
    assert 0 < int(response.headers["retry-after"]) <= 3600


@pytest.mark.parametrize("version", ENVOYS)
def test_every_call_fails_on_a_cluster_without_http2(box, version):
    gateway = Gateway(box, Server(box).start(), example=RECIPES / "first-limit/envoy.yaml")
    del gateway.cluster["typed_extension_protocol_options"]

    assert gateway.start(ENVOYS[version]).get().status == 500


def test_an_address_in_the_offices_range_has_the_larger_limit(box):
    recipe = Recipe(box, "load-balancer")

    assert recipe.statuses(4, headers={"x-forwarded-for": "192.0.2.10"}) == [200] * 4
    assert recipe.statuses(4, headers={"x-forwarded-for": "198.51.100.8"}) == [200, 200, 200, 429]


def test_a_teams_refusal_costs_its_user_nothing(box):
    recipe = Recipe(box, "teams")
    recipe.statuses(3, headers=ALICE | {"x-team": "acme"})

    assert recipe.statuses(3, headers={"x-user": "bob", "x-team": "acme"}) == [200, 200, 429]
    assert recipe.statuses(2, headers={"x-user": "bob", "x-team": "other"}) == [200, 429]


def test_the_guides_limit_for_addresses_catches_requests_with_no_user(box):
    assert Recipe(box, "first-limit").statuses(101) == [200] * 100 + [429]


def test_raising_the_guides_limit_lets_a_refused_user_pass(box):
    recipe = Recipe(box, "first-limit")
    assert recipe.statuses(4, headers=ALICE)[-1] == 429

    recipe.edit("requests_per_unit: 3}", "requests_per_unit: 10}")

    assert recipe.statuses(1, headers=ALICE) == [200]


def test_a_lockout_holds_for_every_spelling_of_the_path_and_only_for_its_address(box):
    recipe = Recipe(box, "logins")
    assert recipe.statuses(5, "/login", b"password=wrong") == [401] * 5

    for path in ("/login", "/login?next=/", "//login", "/x/../login", "/LOGIN", "/%6cogin"):
        response = fetch(recipe.gateway.port, path, b"password=right", {"x-forwarded-for": "198.51.100.7"})
        assert response.status == 429
        assert 0 < int(response.headers["retry-after"]) <= 15 * 60
    assert recipe.statuses(1, "/login", b"password=right", source="127.0.0.2") == [200]


def test_tries_during_a_lockout_are_not_counted_as_failures(box):
    recipe = Recipe(box, "logins")

    assert recipe.statuses(9, "/login", b"password=wrong") == [401] * 5 + [429] * 4
    assert " 5 used" in recipe.terminal.output_of(
        "headgate usage --domain site login=failures,remote_address=127.0.0.1"
    )


def test_logins_that_are_sent_at_once_are_bounded_by_the_rule_for_attempts(box):
    recipe = Recipe(box, "logins")

    statuses = concurrently(lambda _: recipe.statuses(1, "/login", b"password=right")[0], 40, workers=4)

    # One more is allowed for each 30 s that the test takes.
    assert statuses[200] in (20, 21)
    assert statuses[200] + statuses[429] == 40


def test_a_missing_or_misspelt_plan_is_free_and_an_upgrade_applies_at_once(box):
    recipe = Recipe(box, "plans")

    assert recipe.statuses(4, headers=ALICE) == [200, 200, 200, 429]
    assert recipe.statuses(1, headers=ALICE | {"x-plan": "Paid"}) == [429]
    assert recipe.statuses(1, headers=ALICE | {"x-plan": "paid"}) == [200]


def test_a_response_that_reports_no_tokens_costs_nothing(box):
    recipe = Recipe(box, "llm-tokens")

    assert recipe.statuses(3, "/models", headers=ALICE) + recipe.statuses(1, "/chat", headers=ALICE) == [200] * 4
    hits = "ratelimit_service_rate_limit_total_hits"
    assert settled(lambda: recipe.server.metrics.value(hits, key1="user"), 4000) == 4000


@pytest.mark.parametrize("version", ENVOYS)
@pytest.mark.parametrize("name", ["llm-tokens", "llm-leases"])
@pytest.mark.parametrize(
    "edits",
    [
        {"request_headers_to_remove": ["x-user", "x-lease"]},
        {
            "request_headers_to_add": [
                {"header": {"key": name, "value": "swapped"}, "append_action": "OVERWRITE_IF_EXISTS_OR_ADD"}
                for name in ("x-user", "x-lease")
            ]
        },
    ],
    ids=["removed", "overwritten"],
)
def test_tokens_are_counted_and_leases_released_on_a_route_that_edits_their_headers(box, name, version, edits):
    recipe = Recipe(box, name, envoy=ENVOYS[version], route=edits)
    admin = Admin(recipe.server, "Bearer demo-token")

    assert recipe.statuses(2, "/chat", headers=ALICE) == [200, 200]

    def use():
        [usage] = admin.call("usage", {"domain": "llm", "descriptors": ["user=alice"]}).json()["descriptors"]
        return usage["limits"][-1]["used"], sum(limit["held"] for limit in usage["limits"])

    assert settled(use, (8000, 0)) == (8000, 0)


def test_a_shadow_limit_is_logged_and_then_enforced_on_the_same_counts(box):
    recipe = Recipe(box, "shadow", {"REFUSAL_LOG": "true"})
    assert recipe.statuses(3, headers=ALICE) == [200] * 3
    recipe.server.wait_for_log("user=alice", "shadow=true")

    recipe.edit("    shadow_mode: true\n", "")

    assert recipe.statuses(1, headers=ALICE) == [429]


def test_a_size_that_was_on_trial_is_enforced_and_tested_as_its_page_says(box):
    recipe = Recipe(box, "choose-a-size")
    assert recipe.statuses(12, headers=ALICE) == [200] * 12
    trial = "50}\n    trial_limits:\n      - {unit: hour, requests_per_unit: 10}"

    recipe.edit(trial, "10}")

    assert recipe.statuses(1, headers=ALICE) == [429]
    assert recipe.statuses(11, headers={"x-user": "bob"}) == [200] * 10 + [429]
    copy = shutil.copytree(RECIPES / "choose-a-size", box.path("copy"))
    test = (copy / "test.yaml").read_text().replace("{allowed: 12, trial_refused: 2}", "{allowed: 10, refused: 2}")
    (copy / "rules.yaml").write_text(recipe.rules.replace(trial, "10}"))
    (copy / "test.yaml").write_text(test)
    assert headgate("test", copy).returncode == 0


def test_the_run_script_serves_a_recipe_logs_its_refusal_and_stops_everything(box):
    ports = [box.port() for _ in range(5)]
    env = os.environ | {"HEADGATE_BIN": str(BINARY), "EXAMPLE_PORTS": " ".join(map(str, ports))}
    script = Process(box, [RECIPES / "run", "find-a-429"], env)
    try:
        script.wait_until(lambda: "Ctrl-C" in script.stdout(), "to be ready")
        # The recipe's Envoy fails open, so on a busy machine the 429 may come later than fourth.
        eventually(lambda: fetch(ports[3], headers=ALICE).status == 429, "a refusal")
        logged = eventually(lambda: re.search(r'.*"RL".*\n', script.stdout()), "the access log")[0]
    finally:
        script.signal(signal.SIGTERM)
        script.exit_code()

    [shown] = PAGES["admin.md"].blocks("json")
    assert json.loads(logged.replace(f"{PROJECT}/", "")) == json.loads(shown.text)
    assert not any(map(listening, ports))
