"""The image and the compose file, from outside, as their users run them."""

import os
import re
import shlex
import shutil
import uuid

import pytest

from harness.gateway import ENFORCED_BY_ENVOY, USER_LIMIT
from harness.manual import PAGES
from harness.paths import PROJECT
from harness.sandbox import Sandbox
from harness.terminal import Terminal
from harness.waiting import HOUR, clear_window_edge, eventually, settled
from harness.web import fetch, status_of
from image.demo import Demo
from image.engine import BUILD_SECONDS, ENGINE, IMAGE, STARTING_SECONDS, Container, build, build_command, engine

ENVOY_PORT, PROMETHEUS_PORT = 10000, 9090
WITH_RULES_BY_VARIABLES = ["--env=RUNTIME_ROOT=/", "--env=BACKEND_TYPE=memory", "--env=USE_STATSD=false"]


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A copy that the tests may edit, with the image built from it."""
    copy = tmp_path_factory.mktemp("image") / "project"
    shutil.copytree(PROJECT, copy, ignore=shutil.ignore_patterns("target", ".git", "node_modules"))
    build(copy)
    return copy


@pytest.fixture
def run_options(project):
    return ["--network=none", "--read-only", f"--volume={project / 'config'}:/config:ro"]


@pytest.fixture
def start(run_options):
    name = f"headgate-test-{uuid.uuid4().hex[:8]}"

    def start(options, command):
        engine("run", "--detach", f"--name={name}", *run_options, *options, IMAGE, *command)
        return Container(name)

    yield start
    print(engine("logs", name, check=False).stdout)
    engine("rm", "--force", name, check=False)


def assert_serves_and_stops(container):
    container.wait_until_healthy()
    call = ["/bin/ratelimit_client", "-dial_string", "127.0.0.1:8081", "-domain", "demo", "-descriptors", "user=alice"]
    assert "3 per minute, 2 remaining" in container.execute(*call).stdout
    assert container.stop() == 0


class TestImage:
    @pytest.mark.parametrize(
        ("command", "printed"),
        [
            (["--version"], "headgate "),
            (["check", "/config"], "3 per minute"),
            (["headgate", "check", "/config"], "3 per minute"),
            (["/bin/headgate", "check", "/config"], "3 per minute"),
            (["/usr/bin/headgate", "check", "/config"], "3 per minute"),
            (["ratelimit_config_check", "-config_dir", "/config"], "3 per minute"),
            (["/bin/ratelimit_config_check", "-config_dir", "/config"], "3 per minute"),
            (["/usr/bin/ratelimit_client", "-help"], "-dial_string"),
        ],
        ids=str,
    )
    def test_a_tool_runs_as_the_command(self, run_options, command, printed):
        assert printed in engine("run", "--rm", *run_options, IMAGE, *command).stdout

    def test_flags_alone_serve(self, start):
        assert_serves_and_stops(start([], ["--config", "/config"]))

    @pytest.mark.parametrize("command", [[], ["/bin/ratelimit"], ["ratelimit", "-config", "f.yaml"]], ids=str)
    def test_a_name_of_the_server_serves_as_the_command(self, start, command):
        assert_serves_and_stops(start(WITH_RULES_BY_VARIABLES, command))

    @pytest.mark.parametrize("path", ["/bin/ratelimit", "/usr/bin/ratelimit"])
    def test_it_serves_as_envoy_gateway_runs_it(self, start, path):
        options = [f"--entrypoint={path}", "--user=65534:65534", "--cap-drop=ALL", *WITH_RULES_BY_VARIABLES]
        container = start(options, [])

        assert container.inspect()["Config"]["User"] == "65534:65534"
        assert_serves_and_stops(container)

    def test_the_health_check_follows_host_and_port(self, start):
        container = start(["--env=HOST=127.0.0.2", "--env=PORT=9000"], ["--config", "/config"])

        container.wait_until_healthy()
        assert container.execute("headgate", "health", "--port", "8080").returncode == 1

    def test_a_server_without_its_store_is_unhealthy(self, start):
        container = start([], ["--config", "/config", "--redis", "127.0.0.1:6379"])

        eventually(lambda: "is unhealthy" in container.execute("headgate", "health").stdout, "an answer")
        assert not container.is_healthy()

    def test_it_holds_the_licences(self, start, tmp_path):
        container = start([], ["--config", "/config"])

        engine("cp", f"{container.name}:/usr/share/doc/headgate", tmp_path)

        assert "Apache License" in (tmp_path / "headgate/LICENSE").read_text()
        assert "Tokio Contributors" in (tmp_path / "headgate/THIRD-PARTY-LICENSES").read_text(errors="replace")

    def test_an_edit_to_the_source_compiles_no_dependency(self, project):
        source = project / "src/lib.rs"
        original = source.read_text()
        # A mistake shows that the edit was compiled, and spares the time of linking.
        source.write_text(f"{original}\nmod absent_on_purpose;\n")
        try:
            output = build(project, check=False).stdout
        finally:
            source.write_text(original)

        assert "absent_on_purpose" in output
        assert set(re.findall(r"Compiling (\S+) v", output)) == {"headgate"}


def as_user(user):
    return fetch(ENVOY_PORT, headers={"x-user": user})


def exhaust(user):
    clear_window_edge(HOUR, margin=90)
    return [as_user(user).status for _ in range(USER_LIMIT + 1)]


def wait_until_envoy_limits():
    def has_limit():
        return status_of(ENVOY_PORT, "/") == 200 and "x-ratelimit-limit" in fetch(ENVOY_PORT).headers

    eventually(has_limit, "Envoy to reach Headgate and the backend", STARTING_SECONDS)


def assert_an_edit_applies(demo):
    def limit():
        return demo.container("headgate").execute("headgate", "usage", "--domain", "edge", "user=editor").stdout

    demo.rules.write_text(demo.rules.read_text().replace("requests_per_unit: 10\n", "requests_per_unit: 2\n"))

    eventually(lambda: " 2 per hour" in limit(), "the new limit", STARTING_SECONDS)
    assert exhaust("editor")[:3] == [200, 200, 429]


@pytest.fixture(scope="class")
def demo(project):
    demo = Demo(project)
    with demo.running():
        wait_until_envoy_limits()
        yield demo


class TestDemo:
    """These share one demo, and so run in order."""

    @pytest.mark.parametrize("service", ["headgate", "envoy"])
    def test_it_starts_without_a_warning(self, demo, service):
        log = demo.container(service).log()

        assert "info" in log
        assert re.findall(r".*[ \[](?:warn|warning|error)[ \]].*", log) == []

    def test_headgate_is_not_root_and_its_root_is_read_only(self, demo):
        facts = demo.container("headgate").inspect()

        assert (facts["Config"]["User"], facts["HostConfig"]["ReadonlyRootfs"]) == ("65532:65532", True)

    def test_envoy_admits_and_then_refuses(self, demo):
        assert exhaust("alice") == ENFORCED_BY_ENVOY
        assert int(as_user("alice").headers["retry-after"]) > 0
        assert "edge_user_alice" in demo.container("redis").execute("redis-cli", "keys", "*").stdout

    def test_usage_shows_a_count_and_reset_lifts_it(self, demo):
        def admin(command):
            return demo.compose("exec", "-T", "headgate", "headgate", command, "--domain", "edge", "user=bob").stdout

        assert exhaust("bob") == ENFORCED_BY_ENVOY
        assert "11 used" in admin("usage")
        admin("reset")
        assert as_user("bob").status == 200

    def test_prometheus_scrapes_headgate(self, demo):
        def rules_loaded():
            query = "/api/v1/query?query=headgate_rules"
            if status_of(PROMETHEUS_PORT, query) != 200:
                return None
            return [series["value"][1] for series in fetch(PROMETHEUS_PORT, query).json()["data"]["result"]]

        assert settled(rules_loaded, ["5"], STARTING_SECONDS) == ["5"]

    def test_an_edit_in_the_mounted_folder_applies(self, demo):
        assert_an_edit_applies(demo)

    def test_headgate_stops_cleanly(self, demo):
        assert demo.container("headgate").stop() == 0


def test_the_xds_profile_delivers_the_rules_and_their_edits(project):
    demo = Demo(project, over_xds=True)
    with demo.running():
        wait_until_envoy_limits()

        assert exhaust("alice") == ENFORCED_BY_ENVOY
        assert_an_edit_applies(demo)
        assert "accepted version 2" in demo.container("xds").log()
        assert "has no effect" not in demo.container("headgate").log()


def test_the_manuals_commands_for_docker_work(project, tmp_path):
    demo = Demo(project)
    blocks = [block for page in PAGES.values() for block in page.commands() if block.runs("docker")]
    # Only the engine, the images and the lack of a terminal differ.
    replacements = {
        "docker build -t headgate": f"{shlex.join(build_command())} -t {IMAGE}",
        "docker run": f"{ENGINE} run",
        ':ro" headgate': f':ro" {IMAGE}',
        "docker compose": shlex.join(demo.command),
        " exec ": " exec -T ",
    }

    with Sandbox(tmp_path) as box:
        box.callback(demo.compose, "down", "--timeout", "2", check=False)
        terminal = Terminal(box, project, os.environ, replacements, BUILD_SECONDS)
        printed = ""
        for exchange in (exchange for block in blocks for exchange in block.exchanges()):
            printed += terminal.output_of(exchange.command)
            if " up " in exchange.command:
                wait_until_envoy_limits()

    assert "3 per minute" in printed
    assert "1 used" in printed
