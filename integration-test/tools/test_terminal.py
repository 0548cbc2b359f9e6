"""A client's text reaches an operator's terminal as text."""

from harness.admin import WITH_TOKEN, Admin, headgate, location_of
from harness.rules import DOMAIN, descriptor, request, rule, rule_file
from harness.server import Server

CONTROLS = "\x1b\x9b\x7f\u202e\r"
VALUE = f"a{CONTROLS}[2J"


def test_no_command_prints_a_control_character(box):
    env = WITH_TOKEN | {"REFUSAL_LOG": "true", "LOG_FORMAT": "json", "REPLICA_NAME": VALUE}
    server = Server(box, env, rule_file(rule(limit=0), rule("plan", value=VALUE))).start()
    server.client.ask(request(descriptor(user=VALUE), descriptor(other=VALUE)))
    subject, files = ["--domain", DOMAIN, f"user={VALUE}"], ["--config", server.rules_folder]
    commands = [
        ["refused"],
        ["unmatched"],
        ["refused", "--fleet"],
        ["unmatched", "--fleet"],
        ["replicas"],
        ["counters", "--domain", DOMAIN],
        ["rules"],
        ["usage", *subject],
        ["exception", "remove", *subject],
        ["exception", "set", *subject, "--limit", 9, "--note", VALUE],
        ["exception", "list"],
        ["exception", "export"],
        ["exception", "import", box.file("none.json", '{"exceptions": []}'), "--prune", "--dry-run"],
        ["exception", "set", *subject, "--limit", VALUE],
        ["explain", *files, *subject, f"plan={VALUE}x"],
        ["explain", *files, "--domain", DOMAIN, VALUE],
        ["check", *files],
        ["check", box.path("absent") / VALUE],
    ]

    for command in commands:
        for flags in ([], ["--json"]):
            result = headgate(*command, *flags, **location_of(server), **WITH_TOKEN)
            printed = result.stdout + result.stderr
            assert "[2J" in printed, command
            assert not set(printed) & set(CONTROLS), command

    server.wait_for_log("refused", "[2J")
    assert not set(server.log() + Admin(server).call("refused").text) & set(CONTROLS)
