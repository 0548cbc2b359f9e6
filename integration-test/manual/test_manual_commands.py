"""Every command of the manual is typed into a shell, in the order of its page."""

import re
import shutil
import sys

import pytest

from harness.admin import WITH_TOKEN, location_of
from harness.chart import EXAMPLE_IMAGE
from harness.envoy import ENVOY
from harness.envoy_gateway import NAMESPACE, EnvoyGateway
from harness.manual import PAGES
from harness.paths import EXAMPLES, PROJECT, linked_tool
from harness.ports import LOOPBACK, listening
from harness.process import run, write_program
from harness.rules import rule_file
from harness.statsd import DogStatsdSink
from harness.terminal import Terminal, checkout
from harness.waiting import MINUTE, clear_window_edge, eventually, settled
from harness.web import fetch, status_of

# test_recipes.py types these, and scripts/test-image those for Docker.
RECIPES = {"recipes.md", "choosing.md"}
ON_A_CLUSTER = {"migration.md", "envoy-gateway.md"}
# Their commands are themselves tests or benchmarks.
FOR_MAINTAINERS = {"performance.md", "releasing.md", "testing.md"}
ELSEWHERE = RECIPES | ON_A_CLUSTER | FOR_MAINTAINERS | {"guide.md", "deploying.md"}
LOCAL = [name for name, page in PAGES.items() if page.commands() and name not in ELSEWHERE]
SERVER = PAGES["admin.md"].commands()[0]
WITH_THAT_SERVER = {"fleet.md", "exceptions.md"}


class Reader:
    """Follows pages in a copy of the project. Its ports differ, and what the tests have built stands in for a build."""

    def __init__(self, box, env=None, redis=None):
        self.http, self.grpc, self.debug, self.envoy, self.backend = ports = [box.port() for _ in range(5)]
        numbers = dict(zip(("8080", "8081", "6070", "10000", "8000"), map(str, ports), strict=True))
        self.folder = checkout(box)
        for name in ("first-limit/envoy.yaml", "backend.py"):
            file = self.folder / "examples/recipes" / name
            # A busy machine must not make Envoy fail open.
            text = file.read_text().replace("timeout: 0.1s", "timeout: 10s")
            file.write_text(re.sub(r"\b(8081|10000|8000)\b", lambda number: numbers[number[0]], text))
        tools = self.folder / "target/envoy/bin"
        write_program(tools / "pip", f'grep -qxF "$2" "{PROJECT}/integration-test/requirements.txt"')
        write_program(tools / "envoy", f'exec "{ENVOY}" --concurrency 1 "$@"')

        settings = dict.fromkeys(("HOST", "GRPC_HOST", "DEBUG_HOST"), LOOPBACK) | {"USE_STATSD": "false"}
        settings |= {"PORT": numbers["8080"], "GRPC_PORT": numbers["8081"], "DEBUG_PORT": numbers["6070"]}
        addresses = {
            f"{host}:{said}": f"{LOOPBACK}:{port}" for said, port in numbers.items() for host in ("localhost", LOOPBACK)
        }
        if redis:
            addresses["localhost:6379"] = f"{LOOPBACK}:{redis.port}"
        self.terminal = Terminal(box, self.folder, settings | (env or {}), addresses)
        self.terminal.stand_in("python3", f'[[ $1 == -m ]] || exec "{sys.executable}" "$@"')
        self.terminal.stand_in("cargo", '[[ $1 == build ]] || { [[ "$1 $2" == "run --" ]] && (headgate "${@:3}" &); }')

    def follow(self, *blocks):
        for exchange in (exchange for block in blocks for exchange in block.exchanges()):
            self.terminal.exchange(exchange)
            self.wait_for(exchange.command)

    def wait_for(self, command):
        if command.startswith(("cargo run", "headgate --config")):
            eventually(lambda: status_of(self.http, "/healthcheck") == 200 and listening(self.grpc), "the server")
            # The sample rule counts by the minute.
            clear_window_edge(MINUTE, margin=10)
        elif command.endswith("&"):
            eventually(lambda: listening(self.envoy if command.startswith("envoy") else self.backend), command)


@pytest.mark.parametrize("name", LOCAL)
def test_a_pages_commands_print_what_it_shows(box, name):
    server = [SERVER] if name in WITH_THAT_SERVER else []

    Reader(box).follow(*server, *PAGES[name].commands())


def test_the_binary_is_deployed_as_its_page_says(box, redis):
    blocks = [block for block in PAGES["deploying.md"].commands() if not block.runs("docker", "kubectl")]

    assert blocks
    Reader(box, redis=redis).follow(*blocks)


def test_the_guides_commands_print_what_it_shows_and_stop_all_that_they_start(box):
    reader = Reader(box)

    reader.follow(*PAGES["guide.md"].commands())

    assert settled(lambda: any(map(listening, (reader.grpc, reader.envoy, reader.backend))), False) is False


def test_the_row_for_an_exception_is_imported(box):
    reader = Reader(box)
    reader.follow(SERVER)
    [row] = PAGES["exceptions.md"].blocks("json")

    reader.terminal.output_of(f"headgate exception import {box.file('row.json', row.text)}")

    assert "500 per minute" in reader.terminal.output_of("headgate client --domain demo user=bob")


def test_the_settings_for_headers_give_the_response_that_is_shown(box):
    limits = [{"name": "burst", "unit": "hour", "requests_per_unit": 2}, {"unit": "day", "requests_per_unit": 100}]
    rules = box.file("rules.yaml", rule_file({"key": "user", "rate_limits": limits}, domain="api"))
    reader = Reader(box)
    guide = PAGES["guide.md"].blocks("sh")
    reader.follow(guide[0], *PAGES["headers.md"].commands())
    reader.terminal.output_of(f"cp {rules} rules.yaml")
    reader.follow(*(block for block in guide if block.section.endswith("Run it")))
    [shown] = PAGES["headers.md"].blocks("http")
    head, body = shown.text.split("\n\n")

    response = [fetch(reader.envoy, headers={"x-user": "alice"}) for _ in range(3)][-1]

    assert (response.status, response.text) == (429, body.strip())
    for name, value in (line.split(": ") for line in head.splitlines()[1:]):
        assert re.sub(r";t=\d+", "", response.headers[name]) == re.sub(r";t=\d+", "", value)


def test_the_mogrifier_sends_the_stat_that_is_shown(box):
    sink = DogStatsdSink(box)
    reader = Reader(box, sink.env)
    reader.follow(*PAGES["telemetry.md"].commands(), SERVER)
    [(name, tags)] = re.findall(r"`(\S+):1\|c\|#(\S+)`", PAGES["telemetry.md"].prose)

    reader.terminal.output_of("headgate client --domain demo user=alice")

    assert eventually(lambda: sink.samples(name), name)[0].tags == set(tags.split(","))


def test_the_mapping_renames_and_drops_stats(box):
    [mapping] = PAGES["telemetry.md"].blocks("yaml")
    env = {"PROMETHEUS_MAPPER_YAML": str(box.file("mapping.yaml", mapping.text)), "LOCAL_CACHE_SIZE_IN_BYTES": "9999"}
    reader = Reader(box, env)
    reader.follow(SERVER)

    reader.terminal.output_of("headgate client --domain demo --hits 4 user=alice")

    metrics = fetch(reader.debug, "/metrics").text
    assert 'refused_hits_total{domain="demo",rule="user"} 1' in metrics
    assert 'call_seconds_bucket{method="ShouldRateLimit",le="0.02"}' in metrics
    assert "localcache" not in metrics


@pytest.mark.parametrize("name", sorted(FOR_MAINTAINERS))
def test_a_maintainers_command_names_a_script_and_flags_that_exist(name):
    commands = [exchange.command for block in PAGES[name].commands() for exchange in block.exchanges()]
    source = "".join(path.read_text() for path in (PROJECT / "src/simulation").rglob("*.rs"))

    assert commands
    for words in (command.partition("#")[0].split() for command in commands):
        if words[0].startswith("scripts/"):
            known = run([PROJECT / words[0], "--help"]).stdout
            wanted = [word for word in words[1:] if not word.isupper() and not word.isdigit()]
        else:
            known = source
            wanted = re.findall(r"SIMULATION_\w+|every_\w+", " ".join(words))
            assert "cargo test --lib" in " ".join(words)
        assert [word for word in wanted if word not in known] == []


STAND_IN_DEPLOYMENT = """
apiVersion: apps/v1
kind: Deployment
metadata: {name: "{{ .Values.name }}"}
spec:
  selector: {matchLabels: {app: stand-in}}
  template:
    metadata: {labels: {app: stand-in}}
    spec:
      containers: [{name: "{{ .Values.name }}", image: "{{ .Values.image.repository }}:{{ .Values.image.tag }}"}]
"""


def operator(box, namespace, env=None):
    """A terminal with helm and kubectl. `kubectl exec` needs a kubelet, so its command runs here instead."""
    chart = box.folder("chart")
    (chart / "templates").mkdir()
    (chart / "Chart.yaml").write_text("{apiVersion: v2, name: stand-in, version: 1.0.0}")
    (chart / "values.yaml").write_text("image: {repository: before, tag: latest}")
    (chart / "templates/deployment.yaml").write_text(STAND_IN_DEPLOYMENT)
    folder = checkout(box)
    shutil.copy(EXAMPLES / "envoy-gateway/overlay.yaml", folder)

    env = {"KUBECONFIG": str(namespace.cluster.kubeconfig), "HELM_NAMESPACE": namespace.name} | (env or {})
    terminal = Terminal(box, folder, env, {"CHART": str(chart), NAMESPACE: namespace.name})
    terminal.stand_in("helm", f'exec "{linked_tool("helm")}" "$@"')
    terminal.stand_in(
        "kubectl",
        f'[[ $3 == exec && $5 == -- ]] && exec "${{@:6}}"\nexec "{linked_tool("kubectl")}" -n {namespace.name} "$@"',
    )
    return terminal


def image_of(deployment):
    return deployment["spec"]["template"]["spec"]["containers"][0]["image"]


def test_the_chart_is_installed_as_its_page_says(box, namespace):
    terminal = operator(box, namespace)

    for block in PAGES["deploying.md"].commands():
        if block.runs("kubectl"):
            terminal.follow(block)

    assert image_of(namespace.all("deployments")["headgate"]) == EXAMPLE_IMAGE


@pytest.mark.parametrize("block", PAGES["migration.md"].commands(), ids=lambda block: block.text.split()[0])
def test_each_way_to_migrate_sets_the_image(box, namespace, block):
    terminal = operator(box, namespace)
    terminal.output_of("helm install ratelimit CHART --set name=ratelimit")

    terminal.follow(block)

    assert image_of(namespace.all("deployments")["ratelimit"]) == EXAMPLE_IMAGE


def test_the_page_for_envoy_gateway_ends_in_a_ban(box, namespace):
    gateway = EnvoyGateway(box, WITH_TOKEN)
    terminal = operator(box, namespace, location_of(gateway.server) | WITH_TOKEN)
    terminal.output_of("helm install eg CHART --set name=envoy-gateway")

    for block in PAGES["envoy-gateway.md"].commands():
        terminal.follow(block)

    assert "rule-*" in namespace.all("configmaps")["headgate-overlay"]["data"]["overlay.yaml"]
    assert "sk-live-6666" in terminal.output_of("pod exception list")
    assert EXAMPLE_IMAGE in terminal.output_of("helm get values eg")
