"""What can be verified of the container files without an engine. scripts/test-image has the rest."""

import json
import os
import re
import tomllib

import pytest
import yaml

from harness import gateway, prometheus
from harness.admin import headgate
from harness.envoy import ENVOY
from harness.gateway import ENFORCED_BY_ENVOY, Gateway
from harness.paths import BINARY, EXAMPLES, PROJECT, PYTHON_TOOLS
from harness.process import run, write_program
from harness.server import Server

COMPOSE_FILE = PROJECT / "docker-compose.yml"
SERVICES = yaml.safe_load(COMPOSE_FILE.read_text())["services"]
DOCKERFILE = (PROJECT / "Dockerfile").read_text()
REFERENCE_NAMES = ["ratelimit", "ratelimit_config_check", "ratelimit_client"]


def copied_from_context(dockerfile):
    lines = re.findall(r"^COPY (?!--from)(.+)", dockerfile, re.MULTILINE)
    return [source for line in lines for source in line.split()[:-1]]


def with_no_variable_set(value):
    return re.sub(r"\$\{\w+:(?:-(.*)|\+.*)\}", r"\1", value)


def test_the_compose_file_fits_its_schema():
    result = run([PYTHON_TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE_FILE])

    assert result.returncode == 0, result.stdout


def test_envoy_accepts_the_example_unchanged():
    result = run([ENVOY, "--mode", "validate", "--config-path", gateway.EXAMPLE_CONFIG])

    assert result.returncode == 0, result.stderr


def test_promtool_accepts_the_example_unchanged():
    result = run(["promtool", "check", "config", prometheus.EXAMPLE_CONFIG])

    assert result.returncode == 0, result.stdout + result.stderr


def test_compose_mounts_and_builds_only_what_exists():
    mounts = [volume.partition(":")[0] for service in SERVICES.values() for volume in service.get("volumes", [])]
    dockerfiles = [f"{each['build']['context']}/Dockerfile" for each in SERVICES.values() if "build" in each]

    assert [path for path in mounts + dockerfiles if not (PROJECT / path).exists()] == []


def test_the_examples_name_only_hosts_that_compose_runs():
    upstreams = re.findall(r"address: ([a-z]+), port_value", gateway.EXAMPLE_CONFIG.read_text())
    targets = re.findall(r'"([a-z]+):\d+"', prometheus.EXAMPLE_CONFIG.read_text())

    assert {*upstreams, *targets} == {"headgate", "backend"}
    assert {"headgate", "backend"} <= SERVICES.keys()


def test_compose_runs_the_envoy_that_the_tests_run():
    version = SERVICES["envoy"]["image"].rpartition(":v")[2]

    assert f"/{version}/" in run([ENVOY, "--version"]).stdout


def test_the_environment_in_the_compose_file_limits_traffic_with_no_warning(box, redis):
    service = SERVICES["headgate"]
    [volume] = service["volumes"]
    source, target, _ = volume.split(":")
    assert target == "/srv/runtime_data/current/config"
    root = box.folder("root")
    (root / "config").symlink_to(PROJECT / source)
    env = {name: with_no_variable_set(value) for name, value in service["environment"].items()}
    env |= {"REDIS_URL": env["REDIS_URL"].replace("redis:6379", redis.address), "RUNTIME_ROOT": root}
    server = Server(box, dict.fromkeys(["RUNTIME_SUBDIRECTORY", "RUNTIME_WATCH_ROOT"]) | env).start()

    assert Gateway(box, server).start().exhaust() == ENFORCED_BY_ENVOY
    assert server.log_lines("warn") == []
    assert headgate("usage", "--domain", "edge", "user=alice", **server.env).returncode == 0


def test_compose_starts_each_service_once_the_one_that_it_calls_is_healthy():
    for caller, called in [("envoy", "headgate"), ("headgate", "redis")]:
        assert SERVICES[caller]["depends_on"][called] == {"condition": "service_healthy"}
    assert SERVICES["headgate"]["healthcheck"]["test"] == ["CMD", "headgate", "health"]


@pytest.mark.parametrize(
    ("host", "architecture", "machine", "packages"),
    [
        ("x86_64", "amd64", "x86_64", None),
        ("x86_64", "arm64", "aarch64", "gcc-aarch64-linux-gnu libc6-dev-arm64-cross"),
        ("aarch64", "amd64", "x86_64", "gcc-x86-64-linux-gnu libc6-dev-amd64-cross"),
    ],
)
def test_the_build_asks_for_a_cross_compiler_only_on_another_architecture(box, host, architecture, machine, packages):
    tools = box.folder("tools")
    for name, line in {"uname": f"echo {host}", "apt-get": 'echo "$*"', "rustup": 'echo "$*"'}.items():
        write_program(tools / name, line)

    result = run([PROJECT / "scripts/build-binary", "toolchain", architecture], {"PATH": f"{tools}:{os.defpath}"})

    assert result.returncode == 0, result.stderr
    if packages:
        assert result.stdout.endswith(f"{packages}\ntarget add {machine}-unknown-linux-gnu\n")
    else:
        assert result.stdout == ""


def test_the_dockerfile_copies_only_what_exists_and_is_not_ignored():
    kept = {line[1:] for line in (PROJECT / ".dockerignore").read_text().splitlines() if line.startswith("!")}

    assert set(copied_from_context(DOCKERFILE)) == kept
    assert [path for path in kept if not (PROJECT / path).exists()] == []


def test_the_dockerfile_builds_with_the_crates_rust_version():
    version = tomllib.loads((PROJECT / "Cargo.toml").read_text())["package"]["rust-version"]

    assert f"ARG BUILD_IMAGE=docker.io/library/rust:{version}-" in DOCKERFILE


def test_the_build_image_the_runtime_image_and_their_stand_ins_are_of_one_debian_release():
    [name] = re.findall(r"^ARG BUILD_IMAGE=.*-(\w+)$", DOCKERFILE, re.MULTILINE)
    [number] = re.findall(r"^ARG RUNTIME_IMAGE=.*-debian(\d+):", DOCKERFILE, re.MULTILINE)

    assert (name, number) == ("trixie", "13")
    assert f"debian={name} " in (PROJECT / "scripts/make-stand-in-images").read_text()


def test_the_image_runs_as_a_numeric_user_other_than_root():
    assert re.search(r"^USER [1-9]\d*:[1-9]\d*$", DOCKERFILE, re.MULTILINE)


@pytest.mark.parametrize("merged_usr", [False, True])
def test_the_image_has_the_references_names_in_both_folders(box, merged_usr):
    image, staged = box.folder("image"), box.path("staged")
    (image / "usr/bin").mkdir(parents=True)
    if merged_usr:
        (image / "bin").symlink_to("usr/bin")
    else:
        (image / "bin").mkdir()

    assert run([PROJECT / "scripts/stage-image", BINARY, image, staged]).returncode == 0
    # Like COPY, cp refuses to put a folder where the image has a link.
    assert run(["cp", "--archive", "--link", f"{staged}/.", image]).returncode == 0

    for folder in ("bin", "usr/bin"):
        for name in ("headgate", *REFERENCE_NAMES):
            assert (image / folder / name).samefile(image / "usr/bin/headgate")


def test_the_licences_of_dependencies_are_gathered_once_each(box):
    crates, messages = box.folder("crates"), []
    for name, source in [("ring-1.0", "registry"), ("ring-1.0", "registry"), ("headgate", "path")]:
        crate = crates / name
        (crate / "c").mkdir(parents=True, exist_ok=True)
        (crate / "Cargo.toml").write_text('license = "MIT"\n')
        (crate / "LICENSE-MIT").write_text(f"The terms of {name}\n")
        (crate / "c/COPYING").write_text(f"The terms of the C code in {name}\n")
        message = {"package_id": f"{source}+url#{name}", "manifest_path": str(crate / "Cargo.toml")}
        messages.append(json.dumps(message, separators=(",", ":")))
    built = box.file("built.json", "\n".join(messages))

    result = run(["sh", "-c", '"$0" <"$1"', PROJECT / "scripts/gather-licences", built])

    assert result.returncode == 0, result.stderr
    terms = [line for line in result.stdout.splitlines() if line.startswith(("The terms", "license"))]
    assert terms == ['license = "MIT"', "The terms of ring-1.0", "The terms of the C code in ring-1.0"]


def test_the_xds_image_holds_the_example_with_the_tested_dependencies():
    folder = EXAMPLES / "xds"
    tested = (PROJECT / "integration-test/requirements.txt").read_text().splitlines()

    assert set((folder / "requirements.txt").read_text().splitlines()) <= set(tested)
    copied = set(copied_from_context((folder / "Dockerfile").read_text()))
    assert copied == {"requirements.txt", *(path.name for path in folder.glob("*.py"))}
