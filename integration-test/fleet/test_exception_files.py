"""`headgate exception export` and `import`."""

import json

import pytest

from harness.admin import WITH_TOKEN, answer, command
from harness.client import OVER_LIMIT
from harness.limits import charge, limit, limited
from harness.memcached import Memcached
from harness.redis import Redis
from harness.redis_cluster import RedisCluster
from harness.rules import DOMAIN, document, rule
from harness.server import Server
from harness.waiting import eventually, settled

KEY = "headgate_exceptions"
KEYS = {"token": {"secret": True}, "ip": {"ipv4_prefix": 24}}
RULES = [
    rule(),
    rule("token"),
    rule("token", value="free_*"),
    rule("ip"),
    rule("path", value="/x/*", share_threshold=True),
    limited(limit("gcra", 5, "minute"), limit("fixed_window", 50), key="two"),
]
GRANTS = [
    ["user=a\\,b", "--limit", 9, "--for", "7d", "--note", 'é "x"\n'],
    ["user=banned", "--limit", 0],
    ["token=hunter2", "--unlimited"],
    ["token=free_hunter2", "--limit", 7],
    ["ip=192.0.2.7", "--limit", 8],
    ["path=/x/1", "--limit", 6],
    ["two=a", "--limit", "9/minute", "--limit", "90/day"],
    ["none=a", "--limit", 4, "--without-rule"],
]
# As version 0.2 wrote it. Users keep such files.
KEPT_FILE = """{"count": 2, "exceptions": [
{"domain":"shop","descriptor":"token=sha256:f52fbd32b2b3b86ff88ef6c490628285","limit":"unlimited","set_at":"2027-01-02T09:00:00.000001Z","hashed_under":{"token":"secret"},"origin":{"has_rule":true}},
{"domain":"shop","descriptor":"two=a","limit":["9/minute","90/day"],"note":"n","expires_at":"2127-01-02T09:00:00Z","set_at":"2027-01-02T09:00:00Z","origin":{"has_rule":true}}
]}
"""


def rules_of(*rules, keys=KEYS):
    return json.dumps(document(*rules) | {"keys": keys})


def start(box, store=None, rules=None):
    return Server(box, (store.env if store else {}) | WITH_TOKEN, rules or rules_of(*RULES)).start()


def grant(server, *arguments):
    answer(server, "exception", "set", "--domain", DOMAIN, *arguments)


def export(server):
    result = command(server, "exception", "export")
    assert result.returncode == 0, result.stderr
    return result.stdout


def file_of(box, *rows):
    return box.file("rows.json", json.dumps({"exceptions": [{"domain": DOMAIN} | row for row in rows]}))


def limits(server):
    return {each["descriptor"]: each["limit"] for each in answer(server, "exception", "list")["exceptions"]}


def test_a_round_trip_keeps_every_stored_byte_and_no_secret(box, redis):
    source, target_redis = start(box, redis), Redis(box)
    for arguments in GRANTS:
        grant(source, *arguments)
    text = export(source)
    target = start(box, target_redis)

    imported = answer(target, "exception", "import", box.file("all.json", text))

    assert json.loads(text)["count"] == len(imported["added"]) == len(GRANTS)
    assert "hunter2" not in text
    assert export(target) == text
    before, after = (each.client.hgetall(KEY) | {"version": ""} for each in (redis, target_redis))
    assert after == before
    assert charge(target.client, token="free_hunter2").limit == 7
    assert charge(target.client, user="banned").code == OVER_LIMIT
    assert answer(target, "exception", "import", box.file("all.json", text))["unchanged"] == len(GRANTS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_kept_file_opens_whole(box, encoding):
    server, file = start(box), box.path("kept.json")
    file.write_bytes(KEPT_FILE.replace("\n", "\r\n").encode(encoding))

    answer(server, "exception", "import", file)

    assert export(server) == KEPT_FILE
    assert charge(server.client, 100, token="hunter2").code == "OK"


def test_it_says_what_it_adds_changes_and_removes(box, redis):
    server, other = start(box, redis), start(box, redis)
    for client in ("user=same", "user=edited", "user=dropped"):
        grant(server, client, "--limit", 5)
    rows = [{"descriptor": f"user={name}", "limit": size} for name, size in (("same", 5), ("edited", 6), ("new", 7))]
    file = file_of(box, *rows, {"descriptor": "user=over", "limit": 1, "expires_at": 1})
    before = export(server)

    dry = command(server, "exception", "import", file, "--prune", "--dry-run").stdout
    assert export(server) == before
    kept = command(server, "exception", "import", file).stdout
    assert limits(server)["user=dropped"] == "5/day"
    answer(server, "exception", "import", file, "--prune")

    for words in ("add     user=new", "change  user=edited", "was 5/day", "remove  user=dropped", "changed nothing"):
        assert words in dry
    assert all(words in kept for words in ("1 added, 1 changed, 0 removed, 1 unchanged", "1 row whose end", "--prune"))
    assert limits(server) == {"user=same": "5/day", "user=edited": "6/day", "user=new": "7/day"}
    assert settled(lambda: charge(other.client, 0, user="new").limit, 7) == 7
    assert len(server.log_lines("import")) == 3


def test_a_row_that_is_written_by_hand_gets_the_warnings_of_set(box):
    rows = [{"descriptor": "user=b*", "limit": 5}, {"descriptor": "none=a", "limit": 5, "without_rule": True}]

    result = command(start(box), "exception", "import", file_of(box, *rows))

    assert (result.returncode, "row 1: the value of `user` looks like a wildcard" in result.stderr) == (0, True)


def test_a_bad_file_changes_nothing(box, redis):
    server = start(box, redis)
    grant(server, "user=a", "--limit", 5)
    grant(server, "user=b", "--limit", 5)
    whole = export(server)
    grant(server, "user=c", "--limit", 5)
    before, lines = redis.client.hgetall(KEY), whole.splitlines()
    bad = {whole[:length]: "cut short" for length in range(0, len(whole) - 2, 29)}
    bad |= {
        "\n".join([lines[0], *lines[2:]]): "`count` is 2",
        whole.replace('"5/day"', '"-5"', 1): "line 2",
        whole.replace('"5/day"', "[]", 1): "`limit`",
        whole.replace('"5/day"', '"5/hour"', 1): "row 1",
        whole.replace("user=b", "user=a"): "row 2: it is for the client of row 1",
        whole.replace("user=b", "usr=b"): "row 2: usr=b",
        whole.replace("user=b", "b"): "row 2: `b` is not key=value",
        whole.replace('"shop"', '"shpo"'): "domain",
        whole.replace('"limit"', f'"note":"{"x" * 501}","limit"'): "the note",
        whole.replace('"limit"', '"expires":1,"limit"'): "unknown field `expires`",
        whole.replace('"limit"', '"expires_at":"soon","limit"'): "not a time",
        whole + whole: "line 5",
        "{}": "exceptions",
        "[]": "exceptions",
    }

    for text, cause in bad.items():
        result = command(server, "exception", "import", box.file("bad.json", text), "--prune")
        assert (result.returncode, result.stdout) == (1, ""), text
        assert cause in result.stderr, text
    assert redis.client.hgetall(KEY) == before


def test_an_exception_with_a_problem_survives_and_a_new_problem_needs_force(box):
    source = start(box)
    grant(source, "user=a", "--limit", 5)
    sound = box.file("sound.json", export(source))
    source.write(rules_of(*RULES[1:]))
    eventually(lambda: "problem" in export(source), "the reload")
    first, second = (start(box, rules=rules_of(*RULES[1:])) for _ in range(2))

    restored = command(first, "exception", "import", box.file("orphan.json", export(source)))

    assert (export(first), "reaches no rule" in restored.stderr) == (export(source), True)
    assert "--force" in command(second, "exception", "import", sound).stderr
    assert len(answer(second, "exception", "import", sound, "--force")["added"]) == 1


def test_a_value_that_became_secret_later_is_exported_as_its_hash(box, redis):
    server = start(box, redis, rules_of(rule("token"), keys={}))
    grant(server, "token=hunter2", "--limit", 5)

    server.write(rules_of(rule("token")))

    text = eventually(lambda: "sha256" in (text := export(server)) and text, "the reload")
    answer(server, "exception", "import", box.file("hashed.json", text))
    assert "hunter2" not in text + str(redis.client.hgetall(KEY))
    assert charge(server.client, token="hunter2").limit == 5


def test_an_export_is_whole_or_nothing(box, redis):
    server = start(box, redis)
    grant(server, "user=a", "--limit", 5)

    def failure(asked):
        result = command(asked, "exception", "export")
        assert (result.returncode, result.stdout) == (1, "")
        return result.stderr

    redis.client.hset(KEY, mapping={"odd": "{", "version": "other"})
    assert "`odd`" in failure(server)
    redis.process.kill()
    assert "cannot read" in failure(server)
    assert "memcached" in failure(start(box, Memcached(box), rules_of(rule())))


def test_a_full_table_moves_to_a_cluster_and_one_more_does_not_fit(box):
    server = start(box, RedisCluster(box))
    rows = [{"descriptor": f"user={number}", "limit": 5, "note": "n" * 450} for number in range(10_000)]

    assert len(answer(server, "exception", "import", file_of(box, *rows))["added"]) == 10_000
    assert json.loads(export(server))["count"] == 10_000
    one_more = file_of(box, {"descriptor": "user=a", "limit": 1})
    assert "room for 10000" in command(server, "exception", "import", one_more).stderr
