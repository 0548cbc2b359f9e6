"""CONFIG_TYPE=HTTP, which polls a URL for rules."""

import signal

import pytest

from harness.certificates import Authority, ServerTls
from harness.client import ENFORCED, OK, OVER_LIMIT
from harness.rule_site import RuleSite
from harness.rules import LIMIT, rule, rule_file
from harness.server import Server
from harness.waiting import eventually, settled

RAISED = rule_file(rule(limit=5))
FORCED = {"FORCE_START_WITHOUT_INITIAL_CONFIG": "true"}


@pytest.fixture
def site(box):
    return RuleSite(box, rule_file())


def follower(box, site, **env):
    return Server(box, site.env | env, rules={})


def assert_never_loads(server):
    eventually(lambda: server.loads()[1], "a failed poll")
    assert server.loads()[0] == 0


def test_new_rules_apply_and_keep_the_counts(box, site):
    client = follower(box, site).start().client
    assert client.hits(LIMIT) == [OK] * LIMIT

    site.body = RAISED

    assert settled(client.limit, 5) == 5
    assert client.hits(3) == [OK, OK, OVER_LIMIT]


@pytest.mark.parametrize(("etags", "status"), [(True, 304), (False, 200)])
def test_unchanged_rules_are_not_loaded_again(box, etags, status):
    site = RuleSite(box, rule_file(), etags=etags)
    server = follower(box, site).start()

    site.wait_for_polls()

    assert [poll.status for poll in site.polls[:3]] == [200, status, status]
    assert server.loads() == (1, 0)


def test_extra_headers_go_with_every_poll_and_into_no_log(box, site):
    headers = "Authorization:Bearer s3cret,X-Fleet:edge"
    server = follower(box, site, CONFIG_HTTP_HEADERS=headers, LOG_LEVEL="debug").start()

    site.wait_for_polls()

    assert {(poll.headers["authorization"], poll.headers["x-fleet"]) for poll in site.polls} == {
        ("Bearer s3cret", "edge")
    }
    assert "s3cret" not in server.log()


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (500, RAISED, "500"),
        (404, RAISED, "404"),
        (200, "", "empty"),
        (200, "<html>Sign in</html>", "/rules:1"),
        (200, RAISED.replace("day", "dya"), "dya"),
        (200, RAISED + "#" * 1000, "CONFIG_HTTP_MAX_BYTES"),
    ],
    ids=["500", "404", "empty", "html", "mistake", "too large"],
)
def test_a_bad_answer_keeps_the_last_good_rules_until_a_good_one(box, site, status, body, cause):
    server = follower(box, site, CONFIG_HTTP_MAX_BYTES=1000).start()

    site.status, site.body = status, body

    server.wait_for_log(cause)
    site.wait_for_polls()
    assert len(server.log_lines("did not load")) == 1
    assert (server.client.limit(), server.healthy(), server.metrics.value("headgate_rules_stale")) == (LIMIT, True, 1)

    site.body, site.status = RAISED, 200

    assert settled(server.client.limit, 5) == 5
    assert server.metrics.value("headgate_rules_stale") == 0


def test_the_server_waits_for_its_first_rules(box, site):
    site.status = 503
    server = follower(box, site, CONFIG_HTTP_INTERVAL="1h").spawn()
    server.wait_for_log("503")
    assert not server.healthy()

    site.status = 200

    server.wait_until_healthy()
    assert server.client.exhaust() == ENFORCED


def test_sighup_polls_at_once(box, site):
    server = follower(box, site, CONFIG_HTTP_INTERVAL="1h").start()
    site.body = RAISED
    assert server.client.limit() == LIMIT

    server.process.signal(signal.SIGHUP)

    assert settled(server.client.limit, 5) == 5
    assert len(site.polls) == 2


def test_a_redirect_is_followed_on_the_same_server_alone(box, site):
    other = RuleSite(box, RAISED)
    site.redirects = {"/old": "/rules"}
    server = follower(box, site, CONFIG_HTTP_URL=f"{site.origin}/old").start()

    site.redirects = {"/old": other.url}

    server.wait_for_log("redirect")
    assert (server.client.limit(), other.polls) == (LIMIT, [])


def test_tls_with_a_client_certificate(box, authority):
    site, identity = RuleSite(box, rule_file(), ServerTls(authority.issue(), authority)), authority.issue()
    trust = {"CONFIG_HTTP_TLS_CACERT": authority.certificate}
    shown = {"CONFIG_HTTP_TLS_CLIENT_CERT": identity.certificate, "CONFIG_HTTP_TLS_CLIENT_KEY": identity.key}

    assert follower(box, site, **trust, **shown).start().client.exhaust() == ENFORCED
    assert_never_loads(follower(box, site, **trust, **FORCED).start(healthy=False))


@pytest.mark.parametrize("fault", ["another authority", "another name"])
def test_a_wrong_certificate_is_refused(box, authority, fault):
    identity = Authority(box).issue() if fault == "another authority" else authority.issue("elsewhere.test")
    site = RuleSite(box, rule_file(), ServerTls(identity))

    server = follower(box, site, CONFIG_HTTP_TLS_CACERT=authority.certificate, **FORCED).start(healthy=False)

    assert_never_loads(server)
    server.wait_for_log("certificate")
    assert site.polls == []
