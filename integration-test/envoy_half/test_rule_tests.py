"""`headgate test`, and the schemas of test files and overlays."""

import json
import re
from xml.etree import ElementTree

import pytest

from harness import envoy_parts as parts
from harness.admin import headgate
from harness.envoy_files import HOURLY, bootstrap, route, rule, rules, saved, table
from harness.envoy_parts import JWT, header, item, limiter
from harness.paths import EXAMPLES, PYTHON_TOOLS
from harness.process import run

USER = header("x-user", "user")
MONTHLY = {"unit": "month", "requests_per_unit": 3, "time_zone": "UTC", "name": "free"}
RULES = rules(rule("user", rate_limit=MONTHLY), rule("team"), rule("job", lease_key="id", rate_limit={"in_flight": 1}))
ALICE = {"domain": "api", "descriptors": ["user=alice"]}
REQUEST = {"request": {"headers": {"x-user": "alice"}}}


@pytest.fixture
def suite(box):
    def write(*steps, envoy=None, test=None, **fields):
        files = {"rules": saved(box, "rules.yaml", RULES).name}
        files["envoy"] = saved(box, "envoy.yaml", envoy or bootstrap(table(rate_limits=[item(USER)]))).name
        return saved(
            box, "limits.yaml", files | {"tests": [{"name": "it", "steps": list(steps), **(test or {})}]} | fields
        )

    return write


def call(*descriptors, **fields):
    return {"domain": "api", "descriptors": list(descriptors), **fields}


def assert_passes(*paths, **env):
    result = headgate("test", *paths, **env)
    assert (result.returncode, result.stderr) == (0, ""), result.stdout
    return result


def test_a_months_quota_ends_with_the_month(suite):
    spent = ALICE | {"times": 4, "expect": {"allowed": 3, "refused": 1, "retry_after": "1h", "refused_by": "free"}}
    again = REQUEST | {"expect": {"allowed": 1, "remaining": 2, "sends": ["user=alice"]}}

    assert_passes(suite(spent, {"wait": "1h"}, again, test={"start": "2027-02-01T00:00:00+01:00"}))


def test_each_test_starts_afresh(suite):
    tests = [{"name": name, "steps": [ALICE | {"times": 4, "expect": {"allowed": 3}}]} for name in "ab"]

    assert "2 passed, 0 failed" in assert_passes(suite(tests=tests)).stdout


def test_a_step_takes_addends_refunds_limits_and_a_pace(suite):
    assert_passes(
        suite(
            call("team=a", addend=3, expect={"remaining": 0}),
            call({"descriptor": "team=a", "refund": 2}, expect={"remaining": 2}),
            call("team=b", limit={"requests_per_unit": 9, "unit": "minute"}, times=10, expect={"allowed": 9}),
            call("team=c", times=12, every="10m", expect={"allowed": 6}),
            call("job=a,id=1", expect={"allowed": 1}),
            call("job=a,id=2", expect={"refused_by": "in_flight"}),
            call("job=a,id=1", refund=1),
            call("job=a,id=3", expect={"allowed": 1}),
            REQUEST | {"addend": 3, "times": 2, "expect": {"allowed": 1}},
        )
    )


def test_the_files_variables_and_overlay_apply_and_the_shells_do_not(box, suite):
    steps = [call("user=a", times=3), call("user=a", "team=u", times=3), call("team=u", expect={"remaining": 1})]
    overlay = box.file("overlay.yaml", "- {rule: team, rate_limit: {requests_per_unit: 2}}").name

    assert_passes(
        suite(*steps, overlay=overlay, env={"STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT": True}), SHADOW_MODE="true"
    )
    assert headgate("test", suite(*steps, overlay=overlay)).returncode == 1


def test_a_refusal_by_one_filter_spares_the_next_and_one_that_is_not_enforced_does_not(suite):
    def envoy(**first):
        return bootstrap(
            table(),
            limiter(rate_limits=[item(USER)], **first),
            limiter(name="b", rate_limits=[item(header("x-user", "team"))]),
        )

    lenient = envoy(filter_enforced={"default_value": {"numerator": 0}})
    assert_passes(
        suite(REQUEST | {"times": 4, "expect": {"refused_by": "3 per month", "sends": ["user=alice"]}}, envoy=envoy())
    )
    assert_passes(suite(REQUEST | {"times": 4, "expect": {"refused_by": "team"}}, envoy=lenient))


def test_metadata_comes_from_the_step_and_from_the_response(suite):
    items = [
        item(parts.metadata("user", "auth", "sub")),
        item(parts.metadata("team", "app", "team"), apply_on_stream_done=True),
    ]
    step = {"request": {}, "metadata": {"auth": {"sub": "bob"}}, "response": {"metadata": {"app": {"team": "t"}}}}

    expectation = {"expect": {"sends": ["user=bob"], "sends_after": ["team=t"]}}
    assert_passes(suite(step | expectation, envoy=bootstrap(table(rate_limits=items))))


def test_a_filters_own_metadata_is_there_only_once_it_has_run(suite):
    namespace = "envoy.filters.http.jwt_authn"
    routes = table(rate_limits=[item(parts.metadata("user", namespace, "sub"))])
    step = {"request": {}, "metadata": {namespace: {"sub": "bob"}}}

    assert_passes(suite(step | {"expect": {"sends": ["user=bob"]}}, envoy=bootstrap(routes, JWT, limiter())))
    assert_passes(suite(step | {"expect": {"sends": []}}, envoy=bootstrap(routes, limiter(), JWT)))


def test_a_spent_quota_beside_one_with_room_is_no_refuser(box, suite):
    quotas = saved(box, "quotas.yaml", rules(rule("user"), rule("a", quota_mode=True), rule("b", quota_mode=True)))

    def exit_code(refuser):
        steps = [call("a=1", "user=u", times=3), call("a=1", "b=1", "user=u", expect={"refused_by": refuser})]
        return headgate("test", suite(*steps, rules=quotas.name)).returncode

    assert (exit_code("user"), exit_code("a")) == (0, 1)


def test_a_secret_rule_may_be_named_as_it_is_written_and_is_shown_as_its_hash(box, suite):
    secret = saved(box, "secret.yaml", rules(rule("key", value="hunter2"), keys={"key": {"secret": True}}))
    step = call("key=hunter2", expect={"refused_by": "key=hunter2"})

    assert_passes(suite(step | {"times": 4}, rules=secret.name))
    failed = headgate("test", suite(step, rules=secret.name))
    assert "expected key=sha256:" in failed.stdout
    assert "hunter2" not in failed.stdout + failed.stderr


def test_a_secret_may_be_expected_in_either_form_and_is_shown_as_its_hash(box, suite):
    overlay = box.file("overlay.yaml", "- keys: {user: {secret: true}}").name

    failed = headgate("test", suite(REQUEST | {"expect": {"sends": ["user=bob"]}}, overlay=overlay)).stdout

    assert not re.search("alice|bob", failed)
    for form in ("user=alice", re.search(r'got \["(.*)"\]', failed)[1]):
        assert_passes(suite(REQUEST | {"expect": {"sends": [form]}}, overlay=overlay))


def test_a_step_that_passes_and_meets_no_limit_gets_a_note(suite):
    result = headgate("test", suite(call("usr=alice", expect={"allowed": 1})))

    assert result.returncode == 0
    assert "meets no limit" in result.stderr
    assert "did you mean `user`" in result.stderr


WEIGHTED = {"clusters": [{"name": name, "weight": 1} for name in "ab"]}


@pytest.mark.parametrize(
    ("routes", "cause"),
    [
        (table(rate_limits=[item(parts.cel("user", "xds.route_name"))]), "not known"),
        (table(route(weighted_clusters=WEIGHTED), rate_limits=[item({"destination_cluster": {}})]), "`via`"),
    ],
)
def test_what_cannot_be_known_fails_and_is_not_guessed(suite, routes, cause):
    result = headgate("test", suite(REQUEST | {"expect": {"allowed": 1}}, envoy=bootstrap(routes)))

    assert result.returncode == 1
    assert cause in result.stdout


def test_a_failure_has_its_place_what_was_expected_what_came_and_why(box, suite):
    step = {"request": {"headers": {"x-usr": "a"}}, "times": 4, "expect": {"refused": 1, "sends": ["user=a"]}}
    file, junit = suite(ALICE, step, test={"name": "<&\x1b>"}), box.path("junit.xml")

    result = headgate("test", file, "--junit", junit)

    line = int(re.search(rf"{file}:(\d+):\d+: step 2 failed", result.stdout)[1])
    assert "request:" in file.read_text().splitlines()[line - 1]
    assert result.returncode == 1
    [case] = ElementTree.parse(junit).findall("testsuite/testcase")
    assert case.get("name") == r"<&\u{1b}>"
    for shown in ("refused: expected 1, got 0", "sends: expected [user=a], got []", "no header `x-user`"):
        assert shown in result.stdout
        assert shown in case.find("failure").text
    report = json.loads(headgate("test", file, "--json").stdout)
    assert (report["ok"], report["failed"], report["tests"][0]["failure"]["line"]) == (False, 1, line)


EXPECTING = {"expect": {"allowed": 1}}
MISTAKES = {
    "misspelt expectation": ([ALICE | {"expect": {"alowed": 1}}], {}, "did you mean `allowed`"),
    "misspelt step": ([ALICE | {"expects": {"allowed": 1}}], {}, "did you mean `expect`"),
    "misspelt request": ([{"request": {"header": {}}} | EXPECTING], {}, "did you mean `headers`"),
    "misspelt top": ([ALICE | EXPECTING], {"overlays": "x"}, "did you mean `overlay`"),
    "misspelt variable": ([ALICE | EXPECTING], {"env": {"SHADOW_MOD": "true"}}, "did you mean `SHADOW_MODE`"),
    "bad variable": ([ALICE | EXPECTING], {"env": {"SHADOW_MODE": "perhaps"}}, "SHADOW_MODE"),
    "no expectation": ([ALICE], {}, "expects nothing"),
    "empty expectation": ([ALICE | {"expect": {}}], {}, "expects nothing"),
    "null expectation": ([ALICE | {"expect": {"allowed": None}}], {}, "expects nothing"),
    "no step": ([], {}, "`steps` is missing"),
    "no test": ([], {"tests": []}, "`tests` is missing"),
    "never sent": ([ALICE | EXPECTING | {"times": 0}], {}, "from 1 to"),
    "wait with more": ([{"wait": "1h"} | EXPECTING], {}, "beside `wait`"),
    "bad descriptor": ([call("alice") | EXPECTING], {}, "not key=value"),
    "no rules": ([ALICE | EXPECTING], {"rules": "gone.yaml"}, "gone.yaml"),
}


@pytest.mark.parametrize("case", MISTAKES)
def test_a_mistake_in_the_file_is_an_error_in_junit_too(box, suite, case):
    steps, fields, cause = MISTAKES[case]
    junit = box.path("junit.xml")

    result = headgate("test", suite(*steps, **fields), "--junit", junit)

    assert result.returncode == 1
    assert cause in result.stderr
    assert cause in "".join(each.text for each in ElementTree.parse(junit).iter("error"))


@pytest.mark.parametrize(("sends", "is_hinted"), [(["a=1", "b=2"], True), (["a=1", "b=3"], False)])
def test_a_descriptor_that_yaml_has_split_at_its_comma_gets_a_hint(suite, sends, is_hinted):
    result = headgate("test", suite(ALICE | {"descriptors": ["a=1,b=2"], "expect": {"sends": sends}}))

    assert (result.returncode, "quote a descriptor" in result.stdout) == (1, is_hinted)


def test_a_folder_is_searched_and_one_with_no_test_fails(box, suite):
    file = suite(ALICE | EXPECTING)

    assert "1 passed" in assert_passes(box.root, file).stdout
    assert headgate("test", box.folder("empty")).returncode == 1
    box.file("other.yaml", "rules: rules.yaml\ntest: []")
    assert "did you mean `tests`" in headgate("test", box.root).stderr


def is_valid(box, kind, *files):
    schema = box.file("schema.json", headgate("schema", kind).stdout)
    result = run([PYTHON_TOOLS / "check-jsonschema", "--schemafile", schema, *files])
    assert result.returncode == 0 or "Schema validation errors" in result.stdout, result.stderr
    return result.returncode == 0


def test_the_schema_of_tests_takes_the_recipes_and_refuses_slips(box, suite):
    assert is_valid(box, "test", *EXAMPLES.glob("recipes/*/test.yaml"))
    for case in ("misspelt expectation", "empty expectation", "wait with more"):
        assert not is_valid(box, "test", suite(*MISTAKES[case][0]))


def test_the_schema_of_overlays_takes_partial_limits_and_refuses_slips(box):
    def overlay(**fields):
        return box.file("overlay.json", json.dumps([fields]))

    partial = overlay(rule="*", rate_limit={"algorithm": "gcra", "burst": None}, shadow_mode=None)
    assert is_valid(box, "overlay", EXAMPLES / "envoy-gateway/overlay.yaml", partial)
    assert not is_valid(box, "overlay", overlay(rule="*", rate_limit={"algoritm": "gcra"}))
    assert not is_valid(box, "overlay", overlay(rate_limit=HOURLY))
