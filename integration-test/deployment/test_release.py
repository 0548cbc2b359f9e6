"""The workflows, and the scripts that hold their logic. Docker, gh and the registry are recorded, not run."""

import os
import re
import shutil
import tarfile
import tomllib

import pytest
import yaml

from harness.chart import helm
from harness.paths import LINKED_TOOLS, PROJECT, PYTHON_TOOLS
from harness.process import run, write_program

WORKFLOWS = sorted((PROJECT / ".github/workflows").iterdir())
PACKAGE = tomllib.loads((PROJECT / "Cargo.toml").read_text())["package"]
TOKEN = "token-5c1e"

# Notes each call. It packages with the real helm, and writes a file where Docker would put the binary.
RECORDER = f"""
echo "${{0##*/}} $*" >>"$CALLS"
[ "$1" != package ] || exec {LINKED_TOOLS}/helm "$@"
for word; do
  case $word in type=local,dest=*) install -D /dev/null "${{word#*dest=}}/headgate" ;; esac
done
"""


class Checkout:
    """What scripts/release reads, at a version of the test's choice."""

    def __init__(self, box, version):
        self.root, self.dist, self._calls = box.folder("checkout"), box.path("dist"), box.file("calls", "")
        for name in ("scripts", "deploy"):
            shutil.copytree(PROJECT / name, self.root / name)
        for name in ("Cargo.toml", "Dockerfile", "LICENSE", "README.md", "deploy/headgate/Chart.yaml"):
            (self.root / name).write_text((PROJECT / name).read_text().replace(PACKAGE["version"], version))

        tools = box.folder("tools")
        for name in ("docker", "helm", "gh"):
            write_program(tools / name, RECORDER)
        self.env = {
            "PATH": f"{tools}:{os.defpath}",
            "HOME": str(box.folder("home")),
            "CALLS": str(self._calls),
            "DIST": str(self.dist),
            "GITHUB_REPOSITORY": "Some-Owner/Limiter",
            "GITHUB_REF_NAME": f"v{version}",
            "GITHUB_ACTOR": "actor",
            "GH_TOKEN": TOKEN,
        }

    def release(self, *arguments):
        return run([self.root / "scripts/release", *arguments], self.env)

    def run_the_workflows_steps(self):
        jobs = yaml.safe_load((PROJECT / ".github/workflows/release.yml").read_text())["jobs"].values()
        for command in [step["run"] for job in jobs for step in job.get("steps", []) if "run" in step]:
            result = self.release(*command.removeprefix("scripts/release ").split())
            assert result.returncode == 0, result.stderr

    def calls(self, holding=""):
        return [line for line in self._calls.read_text().splitlines() if holding in line]


def test_the_workflows_fit_their_schema():
    result = run([PYTHON_TOOLS / "check-jsonschema", "--builtin-schema", "vendor.github-workflows", *WORKFLOWS])

    assert result.returncode == 0, result.stdout


def test_the_workflows_use_the_projects_scripts_rust_and_helm():
    text = "".join(path.read_text() for path in WORKFLOWS)
    [helm_version] = re.findall(r"kubernetes-helm=(\S+)", (PROJECT / "scripts/install-test-tools").read_text())

    assert all(os.access(PROJECT / script, os.X_OK) for script in re.findall(r"(?:scripts|\.ci)/[\w-]+", text))
    assert f"image: rust:{PACKAGE['rust-version']}-" in text
    assert set(re.findall(r"version: v(.+)", text)) == {helm_version}


def test_a_release_publishes_under_the_repositorys_owner(box):
    checkout = Checkout(box, "1.2.3")
    checkout.run_the_workflows_steps()

    [push] = checkout.calls("--push")
    assert "--platform linux/amd64,linux/arm64" in push
    assert re.findall(r"--tag (\S+)", push) == [f"ghcr.io/some-owner/limiter:{tag}" for tag in ("1.2.3", "latest")]
    chart = checkout.dist / "headgate-1.2.3.tgz"
    assert checkout.calls("helm push") == [f"helm push {chart} oci://ghcr.io/some-owner/charts"]
    announcement = checkout.calls()[-1]
    assert announcement.startswith("gh release create v1.2.3 --repo Some-Owner/Limiter")
    assert set(announcement.split()[-4:]) == set(map(str, checkout.dist.iterdir()))
    assert checkout.calls(TOKEN) == []

    assert run(["env", "-C", checkout.dist, "sha256sum", "--check", "SHA256SUMS"]).stdout.count(": OK") == 3
    with tarfile.open(checkout.dist / "headgate-1.2.3-linux-arm64.tar.gz") as archive:
        assert {f"headgate-1.2.3-linux-arm64/{name}" for name in ("headgate", "LICENSE")} <= set(archive.getnames())
    values = "redis.url=redis:6379,serviceMonitor.enabled=true,alerts.enabled=true"
    rendered = helm(box, "template", chart, "--set", values).stdout
    assert 'image: "ghcr.io/some-owner/limiter:1.2.3"' in rendered
    assert "alert: HeadgateDown" in rendered


def test_the_binaries_are_built_on_an_older_debian_than_the_image(box):
    checkout = Checkout(box, "1.2.3")

    assert checkout.release("binaries").returncode == 0

    assert len(checkout.calls(f"BUILD_IMAGE=docker.io/library/rust:{PACKAGE['rust-version']}-bookworm ")) == 2


def test_a_prerelease_is_marked_and_leaves_latest_alone(box):
    checkout = Checkout(box, "1.2.3-rc.1")
    checkout.run_the_workflows_steps()

    assert checkout.calls(":latest") == []
    assert "--prerelease" in checkout.calls()[-1]


@pytest.mark.parametrize(
    ("env", "named"),
    [
        ({"GITHUB_REF_NAME": "v1.2.4"}, "calls for 'v1.2.3'"),
        ({"GITHUB_REPOSITORY": ""}, "GITHUB_REPOSITORY"),
        ({"GH_TOKEN": ""}, "GH_TOKEN"),
        ({}, "headgate-1.2.3.tgz is missing"),
    ],
)
def test_a_release_that_is_not_ready_sends_nothing(box, env, named):
    checkout = Checkout(box, "1.2.3")
    checkout.env |= env

    result = checkout.release("publish")

    assert (result.returncode, checkout.calls()) == (1, [])
    assert named in result.stderr


def test_a_chart_of_another_version_stops_a_release(box):
    checkout = Checkout(box, "1.2.3")
    chart = checkout.root / "deploy/headgate/Chart.yaml"
    chart.write_text(chart.read_text().replace("appVersion: 1.2.3", "appVersion: 1.2.2"))

    result = checkout.release("check")

    assert result.returncode == 1
    assert "appVersion" in result.stderr


def test_the_crate_holds_only_what_a_build_needs():
    command = ["cargo", "package", "--list", "--allow-dirty", "--locked", "--manifest-path", PROJECT / "Cargo.toml"]
    files = run(command).stdout.splitlines()

    outside = {path for path in files if not path.startswith(("src/", "proto/", "Cargo.", ".cargo_vcs_info"))}
    assert outside == {"LICENSE", "README.md", "build.rs"}
    assert "src/main.rs" in files


def test_the_licence_check_names_each_dependency_that_cannot_be_shipped(box):
    allowed = ["MIT", "MIT/GPL-3.0", "GPL-3.0 OR MIT AND ISC", "(MIT OR GPL-3.0) AND Apache-2.0 WITH LLVM-exception"]
    refused = ["GPL-3.0", "MIT AND GPL-3.0", "(MIT OR ISC) AND SSPL-1.0", "MIT WITH Commons-Clause", "(MIT", ""]
    project = box.folder("project")

    def write_crate(folder, name, rest):
        (folder / "src").mkdir(parents=True)
        (folder / "src/lib.rs").touch()
        (folder / "Cargo.toml").write_text(f'[package]\nname = "{name}"\nedition = "2024"\n{rest}')

    dependencies = ""
    for number, licence in enumerate(allowed + refused):
        write_crate(project / f"c{number}", f"c{number}", f'license = "{licence}"' if licence else "")
        dependencies += f'c{number} = {{ path = "c{number}" }}\n'
    write_crate(project, "top", f'license = "MIT"\n[dependencies]\n{dependencies}')
    assert run(["cargo", "generate-lockfile", "--offline", "--manifest-path", project / "Cargo.toml"]).returncode == 0

    result = run([PROJECT / "scripts/check_licences.py", project])

    assert result.returncode == 1
    assert [line.rpartition(": ")[2] for line in result.stderr.splitlines()] == [*refused[:-1], "no licence stated"]
