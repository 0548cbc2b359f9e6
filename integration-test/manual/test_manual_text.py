"""The files that the manual shows, its links, and the names in its prose."""

import re
import shutil
import textwrap
import tomllib

import pytest
import yaml

from harness.admin import headgate
from harness.manual import PAGES, Page
from harness.paths import EXAMPLES, PROJECT
from harness.rollout import HEALTH_CHECK

LINKED = [*PAGES.values(), Page(PROJECT / "CHANGELOG.md"), Page(EXAMPLES / "README.md")]
EXAMPLE_FILES = [path.read_text() for path in EXAMPLES.rglob("*.yaml")]
FILES = [block for page in PAGES.values() for block in page.blocks() if block not in page.commands()]

# By page and language: those that a test of their own compares with what the server does.
TESTED_ELSEWHERE = {
    ("admin.md", "json"): "test_recipes.py",
    ("exceptions.md", "json"): "test_manual_commands.py",
    ("headers.md", "http"): "test_manual_commands.py",
    ("telemetry.md", "yaml"): "test_manual_commands.py",
    ("library.md", "rust"): "the doctests of src/lib.rs",
}


def is_from_an_example(block):
    return any(textwrap.indent(block.text, " " * depth) in text for text in EXAMPLE_FILES for depth in range(0, 40, 2))


def needs_a_test(block):
    is_a_diagram = "──" in block.text
    return not (is_a_diagram or is_from_an_example(block) or (block.page, block.language) in TESTED_ELSEWHERE)


def assert_loads(*arguments):
    result = headgate("check", "--strict", *arguments)
    assert result.returncode == 0, result.stderr


def assert_is_a_dependency_on_this_crate(text):
    features = tomllib.loads((PROJECT / "Cargo.toml").read_text())["features"]
    assert set(tomllib.loads(text)["dependencies"]["headgate"]["features"]) <= features.keys()


def assert_passes_beside_the_guides_files(box, text):
    shutil.copytree(EXAMPLES / "recipes/first-limit", box.root, dirs_exist_ok=True)
    result = headgate("test", box.file("example.yaml", text))
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("block", list(filter(needs_a_test, FILES)), ids=str)
def test_a_file_that_is_not_from_an_example_works(box, block):
    def as_rule_file(rules):
        return box.file("rules.yaml", yaml.safe_dump({"domain": "shop", "descriptors": rules}))

    match None if block.language == "toml" else yaml.safe_load(block.text):
        case None:
            assert_is_a_dependency_on_this_crate(block.text)
        case {"domain": _} | {"apilimits": _}:
            assert_loads(box.file(f"rules.{block.language}", block.text))
        case [{"key": _}, *_] as rules:
            assert_loads(as_rule_file(rules))
        case {"rate_limit": _} | {"rate_limits": _} as fields:
            assert_loads(as_rule_file([{"key": "user"} | fields]))
        case [{"rule": _}, *_]:
            assert_loads("--overlay", box.file("overlay.yaml", block.text))
        case {"tests": _}:
            assert_passes_beside_the_guides_files(box, block.text)
        case {"health_checks": checks}:
            assert checks == [HEALTH_CHECK]
        case _:
            pytest.fail("no test knows this kind of file")


def test_each_example_of_a_logs_line_is_replayed(box):
    rows = re.findall(r"^\| (With|Without) .* \| `(.*)` \|$", PAGES["choosing.md"].prose, re.MULTILINE)
    guide = EXAMPLES / "recipes/first-limit"

    assert len(rows) == 3
    for word, line in rows:
        envoy = ["--envoy", guide / "envoy.yaml"] if word == "With" else []
        result = headgate("replay", box.file("access.log", f"{line}\n"), "--config", guide / "rules.yaml", *envoy)
        assert result.stdout.startswith("1 request in"), result.stderr


@pytest.mark.parametrize("page", LINKED, ids=lambda page: str(page.path.relative_to(PROJECT)))
def test_every_link_leads_somewhere(page):
    def is_broken(link):
        file, _, anchor = link.partition("#")
        path = page.path.parent / file if file else page.path
        return not path.exists() or (anchor and anchor not in Page(path).anchors())

    links = re.findall(r"\]\((?!https?:)([^)]+)\)", page.prose)

    assert list(filter(is_broken, links)) == []


def test_the_readme_links_to_every_page():
    assert set(re.findall(r"\(docs/([\w-]+\.md)", PAGES["README.md"].prose)) == PAGES.keys() - {"README.md"}


def quoted(pattern):
    spans = {span for page in LINKED for span in re.findall(r"`([^`]+)`", page.prose)}
    return sorted(span for span in spans if re.match(pattern, span))


def test_a_command_in_the_prose_exists_with_its_flags():
    commands = quoted(r"headgate [a-z]")

    assert len(commands) > 10
    for words in map(str.split, commands):
        subcommand = words[1:3] if words[1] == "exception" else words[1:2]
        result = headgate(*subcommand, "--help")
        assert result.returncode == 0, result.stderr
        assert [word for word in words if word.startswith("--") and word not in result.stdout] == []


def test_a_path_in_the_prose_exists():
    paths = [span.split()[0] for span in quoted(r"(\.ci|\.github|deploy|examples|integration-test|scripts|src|tests)/")]

    assert len(paths) > 10
    assert [path for path in paths if not (PROJECT / path).exists()] == []
