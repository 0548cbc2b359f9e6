"""`headgate replay`, on logs that state their descriptors."""

import gzip
import json
import os
import pty
import random
import subprocess

import pytest

from harness.admin import headgate
from harness.limits import ALGORITHMS, limit, limited
from harness.logs import START, line, lines_for, refused_clients, replayed
from harness.paths import BINARY
from harness.rules import DOMAIN, descriptor, rule, rule_file

RULES = rule_file()
LOG = lines_for(alice=5, bob=2, carol=2)
SECRET_RULES = rule_file(rule(limit=1)) + "keys: {user: {secret: true}}"


def replay(box, *arguments, rules=RULES, **env):
    return headgate("replay", "--config", box.file("rules.yaml", rules), *arguments, **env)


def test_the_report_has_each_rules_counts_peaks_and_sizes(box):
    report = replayed(box, LOG, RULES)

    [user] = report["rules"]
    assert (report["requests"], report["refused"], report["skipped_lines"]) == (9, 2, 0)
    expected = {"domain": DOMAIN, "rule": "user", "allowed": 7, "refused": 2, "clients": 3, "clients_refused": 1}
    assert user.items() >= expected.items()
    assert user["most_refused"] == [{"client": "user=alice", "requests": 5, "refused": 2, "shadowed": 0}]
    assert user["limits"][0]["peaks"] == {"p50": 2, "p90": 5, "p99": 5, "p999": 5, "max": 5}
    assert [tuple(each.values()) for each in user["limits"][0]["sizes"]] == [(2, 1), (3, 1), (5, 0)]


def test_requests_that_reach_no_limit_are_counted(box):
    others = rule_file(rule("team"), rule("user", value="bob"))

    assert replayed(box, LOG, RULES)["requests_without_limit"] == 0
    assert replayed(box, LOG, others)["requests_without_limit"] == 7
    assert "7 requests reached no limit" in replay(box, box.file("a.log", LOG), rules=others).stdout


def test_the_text_says_the_same(box):
    result = replay(box, box.file("a.log", LOG), rules=rule_file(rule(), rule("team")))

    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.splitlines()[0] == "9 requests in 4s, from 2027-01-01T00:00:00Z: 2 refused (22.2%)"
    for words in ["7 allowed, 2 refused; 1 of 3 clients refused", "3  1 (33.3%), as written", "No request reached"]:
        assert words in result.stdout


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_order_of_the_lines_and_of_the_files_changes_nothing(box, algorithm):
    chance = random.Random(1)
    lines = [line(number / 7, f"user={chance.randrange(9)}", "team=a") for number in range(3000)]
    rules = rule_file(limited(limit(algorithm, 45, "minute")), limited(limit(algorithm, 300, "minute"), key="team"))
    in_order = replay(box, box.file("a.log", "".join(lines)), "--json", rules=rules)
    chance.shuffle(lines)

    halves = [box.file("b.log", "".join(half)) for half in (lines[:1000], lines[1000:])]
    shuffled = replay(box, *halves, "--json", rules=rules)

    def counts(result):
        return [{**each, "source": None} for each in json.loads(result.stdout)["rules"]]

    assert all(each["refused"] > 0 for each in counts(in_order))
    assert counts(shuffled) == counts(in_order)


@pytest.mark.parametrize(
    "encode",
    [
        gzip.compress,
        lambda data: gzip.compress(data[:100]) + gzip.compress(data[100:]),
        lambda data: b"\xef\xbb\xbf" + data.replace(b"\n", b"\r\n\r\n").rstrip(),
        lambda data: data.replace(b"carol", b"car\xff"),
    ],
    ids=["gzip", "two gzips", "from Windows", "not UTF-8"],
)
def test_a_log_is_read_from_a_file_or_a_pipe_in_each_form(box, encode):
    log = box.path("log")
    log.write_bytes(encode(LOG.encode()))
    command = [BINARY, "replay", "-", "--config", box.file("rules.yaml", RULES), "--json"]

    piped = subprocess.run(command, input=log.read_bytes(), capture_output=True, env={}, check=True)

    for report in (replayed(box, log, RULES), json.loads(piped.stdout)):
        assert (report["requests"], report["refused"], report["skipped_lines"]) == (9, 2, 0)


def test_a_time_is_seconds_or_rfc_3339_and_the_clock_is_the_logs(box):
    times = [START + 0.999_999, str(START), "2027-01-01T09:00:00.5+09:00", "2027-01-01T00:00:01Z"]
    log = "".join(line(0, "user=a", time=time) for time in times)

    assert replayed(box, log, rule_file(rule(limit=2, unit="second")))["refused"] == 1


def test_a_line_may_have_addends_refunds_and_limits_of_its_own(box):
    refund = descriptor(user="a") | {"hitsAddend": 2, "isNegativeHits": True}
    override = descriptor(plan="x") | {"limit": {"requestsPerUnit": 0, "unit": "HOUR"}}
    log = line(0, "user=a", hits_addend=3) + line(1, refund) + line(2, "user=a") * 3 + line(3, override)

    report = replayed(box, log, RULES)

    assert refused_clients(report) == {"user=a": 1, "plan=x": 1}
    assert [each["rule"] for each in report["rules"]] == ["user", "override"]


def test_a_client_is_whoever_has_one_counter(box):
    rules = rule_file(rule("ip", 1), rule("path", 1, value="/a/*", share_threshold=True))
    log = line(0, "ip=10.0.0.1", "path=/a/1") + line(1, "ip=10.0.0.2", "path=/a/2")

    report = replayed(box, log, rules + "keys: {ip: {ipv4_prefix: 24}}")

    assert refused_clients(report) == {"ip=10.0.0.0/24": 1, "path=/a/*": 1}


def test_shadow_rules_and_trials_refuse_nothing_and_show_what_they_would(box):
    overlay = box.file("overlay.yaml", "- {rule: user, trial_limits: [{unit: day, requests_per_unit: 1}]}")

    [tried] = replayed(box, LOG, RULES, "--overlay", overlay)["rules"]
    shadow = replayed(box, LOG, rule_file(rule(shadow_mode=True)))

    assert (tried["refused"], tried["trial"]["refusals"]) == (2, 4)
    assert tried["trial"]["limits"][0]["sizes"][0] == {"size": 1, "clients_refused": 3}
    assert [shadow["refused"], *(shadow["rules"][0][name] for name in ("refused", "shadowed"))] == [0, 0, 2]


def test_the_servers_variables_apply(box):
    rules = rule_file(rule(limit=1), rule("team", 3))
    log = line(0, "user=a", "team=t") * 5 + line(1, "user=b", "team=t")

    stopping = replayed(box, log, rules, STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT="true")

    assert (replayed(box, log, rules)["refused"], stopping["refused"]) == (5, 4)
    assert not any(each["peaks_are_exact"] for each in stopping["rules"])


def test_lines_that_cannot_be_read_are_counted_and_the_first_are_shown(box):
    bad = ["not json", '{"time": 1', line(0), line(0, "user"), line(START * 999, "user=a"), "x" * (5 << 20), "[]"]
    log = "".join(each.rstrip() + "\n" for each in bad) + LOG + line(0, "usr=a")

    report = replayed(box, log, RULES)

    assert (report["requests"], report["skipped_lines"], report["unmatched_descriptors"]) == (10, 7, 1)
    causes = ["not a JSON object", "cut short", "must not be empty", "not key=value", "must be in seconds"]
    for number, (skipped, cause) in enumerate(zip(report["first_skipped"], causes, strict=True), start=1):
        assert (skipped["line"], skipped["text"]) == (number, bad[number - 1].rstrip())
        assert cause in skipped["cause"]
    assert "`usr`" in report["warnings"][-1]


@pytest.mark.parametrize("log", ["", "hello\n"])
def test_a_log_with_no_readable_line_is_an_error_that_shows_the_forms(box, log):
    result = replay(box, box.file("a.log", log), "--json")

    assert (result.returncode, result.stdout) == (1, "")
    assert all(form in result.stderr for form in ['"descriptors"', "--envoy", '"start_time"', "HTTP/1.1"])


def test_a_log_that_cannot_be_read_whole_gives_no_report(box):
    cut, wide = box.path("cut.gz"), box.path("wide.log")
    cut.write_bytes(gzip.compress(LOG.encode() * 99)[:-20])
    wide.write_bytes(LOG.encode("utf-16"))

    for log, words in [(cut, "after line"), (wide, "UTF-16"), (box.root, "folder"), (box.path("none"), "No such")]:
        result = replay(box, log)
        assert (result.returncode, result.stdout) == (1, "")
        assert words in result.stderr
        assert log.name in result.stderr


def test_a_wrong_call_exits_2_and_overwrites_nothing(box):
    log = box.file("a.log", LOG)

    assert [replay(box, *each).returncode for each in [[], ["-", "--envoy", "-"], [log, "--html", log]]] == [2] * 3
    assert log.read_text() == LOG


def test_no_output_holds_a_secret(box):
    others = [line(0, "user=hunter2,x=y"), line(0, "user=hunter2", domain="typo"), line(0, "hunter2")]
    log = box.file("a.log", line(0, "user=hunter2") * 2 + "".join(others) + line(0, "user=hunter2")[:-9] + "\n")
    page = box.path("report.html")

    for flags in ([], ["--json"]):
        result = replay(box, log, "--html", page, *flags, rules=SECRET_RULES)
        assert "user=sha256:" in result.stdout
        assert "hunter2" not in result.stdout + result.stderr + page.read_text()
    assert "hunter2" not in replay(box, box.file("b.log", "user=hunter2\n"), rules=SECRET_RULES).stderr


def test_a_clients_text_does_not_drive_the_terminal(box):
    value = "a\x1b[2J\x9b\u202e\r"
    log = box.file("a.log", line(0, f"user={value}") * 4 + line(0, f"{value}=x", domain=value) + f"{value}b\n")

    for flags in ([], ["--json"]):
        result = replay(box, log, *flags)
        assert "[2J" in result.stdout
        assert not set(result.stdout + result.stderr) & set("\x1b\x9b\u202e\r")


def test_progress_is_shown_on_a_terminal_and_then_cleared(box):
    near, far = pty.openpty()
    command = [BINARY, "replay", box.file("a.log", LOG), "--config", box.file("rules.yaml", RULES)]

    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=far, env={}, check=True)

    shown = os.read(near, 4096)
    os.close(near)
    os.close(far)
    assert b"Read 0 lines" in shown
    assert shown.endswith(b"\r\x1b[K")


def test_a_long_log_is_sorted_in_a_temporary_file_that_leaves_nothing_behind(box):
    log = box.file("a.log", "".join(line(-at, f"user={at % 2}{'x' * 100_000}") for at in range(200)))
    folder = box.folder("temporary")

    assert replayed(box, log, rule_file(rule(limit=3, unit="year")), TMPDIR=str(folder))["refused"] == 194
    assert list(folder.iterdir()) == []
    assert "TMPDIR" in replay(box, log, TMPDIR=str(folder / "none")).stderr
