"""Starting the server: its flags, and settings that are wrong or have no effect."""

import pytest

from harness.client import ENFORCED, ERROR
from harness.paths import BINARY
from harness.rules import LIMIT, rule, rule_file
from harness.server import Server, linked_as, run_tool
from harness.waiting import eventually, settled

NEWCOMER = dict.fromkeys(["BACKEND_TYPE", "RUNTIME_ROOT", "RUNTIME_SUBDIRECTORY", "RUNTIME_WATCH_ROOT"])


def with_config(box, path, *flags, env=None):
    return Server(box, NEWCOMER | (env or {}), rules={}, command=[BINARY, "--config", path, *flags])


@pytest.mark.parametrize("given", ["file", "folder"])
def test_config_counts_in_memory_says_where_it_listens_and_follows_edits(box, given):
    file = box.folder("rules") / "shop.yaml"
    file.write_text(rule_file())
    server = with_config(box, file if given == "file" else file.parent).start()

    assert server.client.exhaust() == ENFORCED
    for fact in (server.http_port, server.grpc_port, server.debug_port, "memory"):
        eventually(lambda fact=fact: str(fact) in server.process.stdout(), f"the banner to hold {fact}")

    file.write_text(rule_file(rule(limit=9)))
    assert settled(server.client.limit, 9) == 9


@pytest.mark.parametrize("named_by", ["flag", "variable"])
def test_config_counts_in_redis_when_one_is_named(box, redis, named_by):
    flags, env = (["--redis", redis.address], {}) if named_by == "flag" else ([], {"REDIS_URL": redis.address})
    server = with_config(box, box.file("shop.yaml", rule_file()), *flags, env=env).start()

    assert server.client.exhaust() == ENFORCED
    assert redis.total() == LIMIT + 1
    assert redis.address in server.process.stdout()


def test_config_with_a_missing_path_exits_and_names_it(box):
    absent = box.path("absent")
    server = with_config(box, absent).spawn()

    assert server.process.exit_code() == 1
    assert absent.name in server.log()


def test_a_deployment_whose_redis_is_absent_does_not_fall_back_to_memory(box):
    server = Server(box, {"REDIS_URL": box.path("absent.sock")}).start(healthy=False)

    assert server.client.hit() == ERROR
    assert not server.healthy()


def test_help_lists_the_flags_and_the_tools(box):
    tool = run_tool(box, BINARY, "--help")

    assert tool.exit_code() == 0
    for word in ("--config", "--redis", "check", "client"):
        assert word in tool.stdout()


def test_a_mistyped_flag_is_an_error(box):
    tool = run_tool(box, BINARY, "--confg", "rules")

    assert tool.exit_code() == 2
    assert "--confg" in tool.stderr()


@pytest.mark.parametrize(
    "arguments",
    [[], ["--quotaRateLimitServiceAddr=x"], ["/bin/ratelimit", "-config", "f.yaml"], ["--config", "f.yaml"], ["check"]],
    ids=" ".join,
)
def test_under_the_references_name_arguments_are_ignored(box, arguments):
    server = Server(box, {"UNKNOWN_VARIABLE": "1"}, command=[linked_as(box, "ratelimit"), *arguments])

    assert server.start().client.exhaust() == ENFORCED


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("GRPC_PORT", "eighty"),
        ("PORT", "65536"),
        ("BACKEND_TYPE", "postgres"),
        ("REDIS_TYPE", "ring"),
        ("REDIS_TIMEOUT", "10 seconds"),
        ("SHADOW_MODE", "perhaps"),
        ("NEAR_LIMIT_RATIO", "most"),
        ("LOG_LEVEL", "loud"),
        ("CONFIG_TYPE", "CARRIER_PIGEON"),
        ("EXTRA_TAGS", "no-colon"),
    ],
)
def test_a_bad_setting_exits_naming_the_variable_and_its_value(box, redis, variable, value):
    server = Server(box, redis.env | {variable: value}).spawn()

    assert server.process.exit_code() == 1
    assert server.log_lines(variable, value)


def test_every_bad_setting_is_reported_at_once(box):
    server = Server(box, {"GRPC_PORT": "eighty", "SHADOW_MODE": "perhaps"}).spawn()

    assert server.process.exit_code() == 1
    assert server.log_lines("GRPC_PORT", "eighty")
    assert server.log_lines("SHADOW_MODE", "perhaps")


def test_settings_that_all_have_an_effect_draw_no_such_warning(box, redis):
    server = Server(box, redis.env | {"CACHE_KEY_PREFIX": "eu:"}).start()

    assert server.log_lines("has no effect") == []
