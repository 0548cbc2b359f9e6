"""`headgate check` and `headgate client`, under their own names and the reference's."""

import re

import pytest

from harness.admin import headgate
from harness.paths import BINARY, EXAMPLES, PROJECT
from harness.rules import LIMIT, rule, rule_file, write_files
from harness.server import Server, linked_as, run_tool

OVER_LIMIT = re.compile(r"over.limit", re.IGNORECASE)
NESTED = rule_file(rule(), {"key": "team", "descriptors": [rule("app", 77)]})


def folder_of(box, **files):
    folder = box.folder("rules")
    write_files(folder, {f"{name}.yaml": text for name, text in files.items()})
    return folder


def counters_without_windows(redis):
    return {key.rpartition("_")[0]: count for key, count in redis.counters().items()}


@pytest.mark.parametrize("path", [PROJECT / "config", EXAMPLES / "envoy/rules"], ids=["config", "envoy"])
def test_check_accepts_the_projects_own_rules_without_a_warning(box, path):
    tool = run_tool(box, BINARY, "check", path)

    assert tool.exit_code() == 0
    assert "warning:" not in tool.output().lower()


def test_check_lists_the_rules_of_a_file(box):
    tool = run_tool(box, BINARY, "check", box.file("shop.yaml", NESTED))

    assert tool.exit_code() == 0
    for word in ("shop", "user", "team", "app", "77"):
        assert word in tool.stdout()


def test_check_reports_every_mistake_with_its_likely_fix(box):
    misspelt, no_such_unit = rule_file().replace("rate_limit", "ratelimit"), rule_file(rule(unit="eon"), domain="b")

    tool = run_tool(box, BINARY, "check", folder_of(box, first=misspelt, second=no_such_unit))

    assert tool.exit_code() == 1
    for word in ("first.yaml", "ratelimit", "rate_limit", "second.yaml", "eon"):
        assert word in tool.output()


def test_check_fails_on_a_missing_path(box):
    absent = box.path("absent")
    tool = run_tool(box, BINARY, "check", absent)

    assert tool.exit_code() == 1
    assert absent.name in tool.output()


@pytest.mark.parametrize("flag", ["-config_dir {}", "--config_dir {}", "-config_dir={}", "--config_dir={}"])
@pytest.mark.parametrize(("rules", "exit_code"), [(rule_file(), 0), ("domain: ''", 1)], ids=["valid", "invalid"])
def test_ratelimit_config_check_takes_go_flags(box, flag, rules, exit_code):
    arguments = flag.format(folder_of(box, shop=rules)).split()

    assert run_tool(box, linked_as(box, "ratelimit_config_check"), *arguments).exit_code() == exit_code


@pytest.mark.parametrize(
    ("flags", "exit_code"),
    [
        ([], 1),
        (["-merge_domain_configs"], 0),
        (["-merge_domain_configs=false"], 1),
        (["-merge_domain_configs", "stray"], 0),
    ],
)
def test_ratelimit_config_check_merges_domains_on_request(box, flags, exit_code):
    folder = folder_of(box, a=rule_file(), b=rule_file(rule("team")))

    assert (
        run_tool(box, linked_as(box, "ratelimit_config_check"), "-config_dir", folder, *flags).exit_code() == exit_code
    )


def test_client_sends_each_descriptor_and_prints_each_status(box, redis):
    server = Server(box, redis.env, NESTED).start()
    command = [BINARY, "client", "--server", server.address, "--domain", "shop", "user=alice", "team=a,app=b"]

    admitted = [run_tool(box, *command) for _ in range(LIMIT)]
    refused = run_tool(box, *command)

    assert [(tool.exit_code(), OVER_LIMIT.search(tool.stdout())) for tool in admitted] == [(0, None)] * LIMIT
    assert OVER_LIMIT.search(refused.stdout())
    assert "77" in refused.stdout()
    assert counters_without_windows(redis) == {"shop_user_alice": 4, "shop_team_a_app_b": 4}


def test_client_finds_the_server_by_its_variables_unless_a_flag_names_it(box):
    def client(*flags, **env):
        return headgate("client", *flags, "--domain", "shop", "user=alice", **env).stdout

    server = Server(box).start()
    on_a_socket = Server(box, {"GRPC_UDS": box.path("grpc.sock")}).start()

    assert "2 remaining" in client(GRPC_HOST="127.0.0.1", GRPC_PORT=str(server.grpc_port))
    assert "1 remaining" in client(GRPC_HOST="0.0.0.0", GRPC_PORT=str(server.grpc_port))
    assert "0 remaining" in client("--server", server.address, GRPC_PORT=str(box.port()))
    assert "2 remaining" in client(GRPC_UDS=on_a_socket.env["GRPC_UDS"])


def test_client_fails_and_names_a_server_that_is_absent(box):
    address = f"127.0.0.1:{box.port()}"
    tool = run_tool(box, BINARY, "client", "--server", address, "--domain", "shop", "user=alice")

    assert tool.exit_code() != 0
    assert address in tool.stderr()


def test_client_refuses_a_malformed_descriptor_without_sending_it(box, redis):
    server = Server(box, redis.env).start()
    tool = run_tool(box, BINARY, "client", "--server", server.address, "--domain", "shop", "user=alice", "no-equals")

    assert tool.exit_code() != 0
    assert "no-equals" in tool.stderr()
    assert redis.counters() == {}


def test_ratelimit_client_takes_go_flags(box, redis):
    server = Server(box, redis.env, NESTED).start()
    flags = ["-dial_string", server.address, "--domain=shop", "-descriptors", "user=alice", "-descriptors=team=a,app=b"]

    tool = run_tool(box, linked_as(box, "ratelimit_client"), *flags, "stray")

    assert tool.exit_code() == 0
    assert "OK" in tool.stdout()
    assert counters_without_windows(redis) == {"shop_user_alice": 1, "shop_team_a_app_b": 1}


def test_ratelimit_client_over_mutual_tls(box, redis, authority):
    env = authority.issue().serving_env() | {"GRPC_CLIENT_TLS_CACERT": authority.certificate}
    server, identity = Server(box, redis.env | env).start(), authority.issue()
    command = [linked_as(box, "ratelimit_client"), "-dial_string", server.address, "-domain", "shop"]
    command += ["-descriptors", "user=alice", "-grpc-use-tls", "-grpc-server-ca-file", authority.certificate]

    assert run_tool(box, *command).exit_code() == 1
    assert (
        run_tool(box, *command, "-grpc-cert-file", identity.certificate, "-grpc-key-file", identity.key).exit_code()
        == 0
    )
    assert redis.total() == 1
