"""What a container runs: a command after the image's entrypoint, and `headgate health`."""

import signal
import socket

import pytest

from harness.admin import headgate
from harness.client import ENFORCED
from harness.paths import BINARY, PROJECT
from harness.ports import LOOPBACK
from harness.rules import DOMAIN
from harness.server import Server, linked_as, run_tool
from harness.waiting import eventually

RULES = PROJECT / "config"


def health(server):
    return headgate("health", HOST=server.env["HOST"], PORT=server.env["PORT"])


@pytest.mark.parametrize(
    "command",
    [
        ["/bin/ratelimit"],
        ["/usr/bin/ratelimit", "--quotaRateLimitServiceAddr=x"],
        ["ratelimit", "-config", "f.yaml"],
        ["/usr/bin/headgate"],
        ["headgate", "--log-level", "info"],
    ],
)
def test_each_name_of_the_server_serves_after_the_entrypoint(box, command):
    assert Server(box, command=[BINARY, *command]).start().client.exhaust() == ENFORCED


@pytest.mark.parametrize(
    "command",
    [
        ["/bin/ratelimit_config_check", "-config_dir"],
        ["ratelimit_config_check", "--config_dir"],
        ["/bin/headgate", "check"],
    ],
)
def test_each_name_of_the_checker_checks_after_the_entrypoint(command):
    result = headgate(*command, RULES)

    assert result.returncode == 0, result.stderr
    assert "3 per minute" in result.stdout


def test_the_references_client_calls_after_the_entrypoint(box):
    flags = ["-dial_string", Server(box).start().address, "-domain", DOMAIN, "-descriptors", "user=alice"]

    assert "user=alice: OK" in headgate("/bin/ratelimit_client", *flags).stdout


def test_a_flag_whose_path_ends_in_a_programs_name_is_still_a_flag(box):
    absent = box.path("absent") / "ratelimit"
    tool = run_tool(box, BINARY, f"--config={absent}")

    assert tool.exit_code() == 1
    assert str(absent) in tool.stderr()


def test_the_references_server_ignores_an_argument_that_names_a_program(box):
    server = Server(box, command=[linked_as(box, "ratelimit"), "ratelimit_client"]).start()

    assert server.client.exhaust() == ENFORCED


def test_a_command_that_names_no_program_is_an_error(box):
    tool = run_tool(box, BINARY, "/bin/sh")

    assert tool.exit_code() == 2
    assert "/bin/sh" in tool.stderr()


@pytest.mark.parametrize("host", [LOOPBACK, "127.0.0.2", "localhost"])
def test_health_follows_host_and_port(box, host):
    server = Server(box, {"HOST": host}).spawn()

    eventually(lambda: health(server).returncode == 0, "health to pass")


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "[::]", ""])
def test_health_asks_loopback_when_the_server_listens_everywhere(box, host):
    result = headgate("health", HOST=host, PORT=str(Server(box).start().http_port))

    assert (result.returncode, result.stdout) == (0, "OK\n")


def test_a_flag_of_health_overrides_its_variable(box):
    assert headgate("health", "--port", Server(box).start().http_port, PORT=str(box.port())).returncode == 0


def test_health_says_why_a_server_is_unhealthy(box):
    server = Server(box, {"SHUTDOWN_DELAY": "60s"}).start()
    server.process.signal(signal.SIGTERM)
    eventually(lambda: not server.healthy(), "the server to drain")

    result = health(server)

    assert result.returncode == 1
    assert "is unhealthy: shutting down" in result.stderr


def test_health_fails_on_a_closed_port_another_port_and_a_bad_value(box):
    server = Server(box).start()

    for port in (str(box.port()), str(server.grpc_port), str(server.debug_port), "http"):
        result = headgate("health", PORT=port)
        assert result.returncode == 1
        assert port in result.stderr
        assert "PORT" in result.stderr


def test_health_gives_up_on_a_server_that_does_not_answer():
    with socket.create_server((LOOPBACK, 0)) as silent:
        result = headgate("health", "--port", silent.getsockname()[1])

    assert result.returncode == 1
    assert "did not answer" in result.stderr
