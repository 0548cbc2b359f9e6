"""Changes to rule files while the server runs."""

import shutil
import time

import pytest

from harness.client import ENFORCED, OK
from harness.load import in_background
from harness.rules import LIMIT, rule, rule_file, write_files
from harness.server import Server
from harness.volumes import ConfigMapVolume, repoint
from harness.waiting import eventually, readings, settled

# Long enough for a reload to have happened, if one was going to.
QUIET_SECONDS = 1.5

in_both_modes = pytest.mark.parametrize(
    "mode", [{"RUNTIME_WATCH_ROOT": "true"}, {"RUNTIME_WATCH_ROOT": "false"}], ids=["root", "folder"]
)


def limited_to(limit):
    return rule_file(rule(limit=limit))


def assert_follows(server, change):
    """Twice, as a watch that follows an inode sees only the first swap."""
    for limit in (10, 20):
        change(limited_to(limit))
        assert settled(server.client.limit, limit) == limit


@in_both_modes
def test_an_edit_in_place(box, mode):
    server = Server(box, mode).start()

    assert_follows(server, (server.rules_folder / "rules.yaml").write_text)


@in_both_modes
def test_a_rename_over_the_file(box, mode):
    server = Server(box, mode).start()

    assert_follows(server, server.write)


@in_both_modes
def test_a_config_map_update(box, mode):
    server = Server(box, mode, rules={})
    volume = ConfigMapVolume(server.rules_folder, {"a.yaml": rule_file()})
    server.start()

    assert_follows(server, lambda text: volume.update({"a.yaml": text}))


@in_both_modes
def test_a_swap_of_the_root_link(box, mode):
    current = box.folder("releases") / "current"

    def release(text):
        root = box.folder("release")
        write_files(root, {"ratelimit/config/rules.yaml": text})
        repoint(current, root)

    release(rule_file())
    server = Server(box, mode | {"RUNTIME_ROOT": current}).start()

    assert_follows(server, release)


@in_both_modes
def test_the_folder_is_removed_and_made_again(box, mode):
    server = Server(box, mode).start()

    def recreate(text):
        shutil.rmtree(server.rules_folder)
        server.write(text)

    assert_follows(server, recreate)


def test_an_edit_behind_a_link_that_leaves_the_folder(box):
    target = box.file("elsewhere.yaml", rule_file())
    server = Server(box, rules={})
    (server.rules_folder / "rules.yaml").symlink_to(target)
    server.start()

    assert_follows(server, target.write_text)


def test_a_file_is_added_and_then_removed(box):
    server = Server(box).start()

    server.write({"other.yaml": rule_file(domain="other")})
    assert settled(lambda: server.client.limit("other"), LIMIT) == LIMIT

    (server.rules_folder / "other.yaml").unlink()
    assert settled(lambda: server.client.limit("other"), None) is None
    assert server.client.limit() == LIMIT


def test_a_broken_edit_keeps_the_old_rules_until_it_is_fixed(box):
    server = Server(box).start()

    server.write(limited_to(10).replace("rate_limit", "ratelimit"))
    eventually(lambda: server.loads()[1], "the edit to be refused")

    assert server.healthy()
    assert server.client.exhaust() == ENFORCED
    assert_follows(server, server.write)
    assert server.log_points_at("rules.yaml", 4, 3)


def test_a_file_that_is_briefly_half_written_or_absent_is_never_loaded(box):
    server = Server(box).start()
    path = server.rules_folder / "rules.yaml"
    text = limited_to(10)
    # Valid by itself, and a limit of zero.
    half = text.index("    requests_per_unit")

    with in_background(lambda _: server.client.limit(), workers=1) as limits_seen:
        path.unlink()
        time.sleep(0.005)
        with path.open("w") as file:
            file.write(text[:half])
            file.flush()
            time.sleep(0.005)
            file.write(text[half:])
        assert settled(server.client.limit, 10) == 10

    assert limits_seen.keys() <= {LIMIT, 10}
    assert server.loads() == (2, 0)


def test_unchanged_content_is_not_loaded_again(box):
    server = Server(box).start()

    server.write(rule_file())

    assert readings(server.loads, QUIET_SECONDS) == {(1, 0)}


def test_removing_the_last_domain_draws_a_warning(box):
    server = Server(box).start()
    warnings_at_start = len(server.log_lines("warn"))

    (server.rules_folder / "rules.yaml").unlink()

    assert settled(server.client.limit, None) is None
    assert eventually(lambda: server.log_lines("warn")[warnings_at_start:], "a warning")


def test_reloads_under_load_fail_no_call_and_lose_no_count(box, redis):
    server = Server(box, redis.env, limited_to(1_000_000)).start()

    with in_background(lambda _: server.client.hit()) as outcomes:
        for limit in range(1_000_001, 1_000_006):
            server.write(limited_to(limit))
            assert settled(server.client.limit, limit) == limit

    assert outcomes == {OK: redis.total()}
