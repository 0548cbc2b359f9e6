"""The parts of the status page that need a token: the fleet, the clients, and resets."""

import pytest

from harness.admin import READ_TOKEN, WITH_BOTH_TOKENS, WITH_TOKEN, Admin, answer
from harness.client import ENFORCED, OVER_LIMIT
from harness.limits import charge, limit, limited
from harness.memcached import Memcached
from harness.rules import DOMAIN, LIMIT, descriptor, request, rule, rule_file
from harness.server import Server
from harness.status_page import ask, unlock
from harness.waiting import eventually, readings, settled

REFUSED = "#client-rows .code"
COUNTERS = "#counter-rows th .code"
PHONE = {"width": 390, "height": 700, "touch": True}


def grant(server, client, *flags):
    answer(server, "exception", "set", "--domain", DOMAIN, client, *flags)


def test_the_fleet_is_listed_with_the_replica_that_differs(box, visit, browser, redis):
    env = redis.env | WITH_TOKEN
    Server(box, env | {"REPLICA_NAME": "b"}).start().client.exhaust("seen-by-b")
    Server(box, env | {"REPLICA_NAME": "c"}, rule_file(rule(limit=9))).start()
    visit(env | {"REPLICA_NAME": "a"})

    unlock(browser)

    browser.wait_for("#fleet-findings", "Other rules: c")
    browser.wait_for(REFUSED, "seen-by-b")
    assert browser.texts("#replica-rows th .code") == ["a", "b", "c"]
    assert browser.texts("#replica-rows .badge") == ["differs"]
    scopes = ["#traffic-title .scope", "#rules-title .scope", "#clients-scope", "#counters-scope"]
    assert [browser.text(each) for each in scopes] == ["This replica", "This replica", "Fleet of 3", "Fleet"]
    assert len(browser.texts("h2")) == len(browser.texts("h2 .scope"))


def test_clients_are_listed_by_fullness_and_searched(visit, browser, redis):
    rules = rule_file(rule(limit=10), limited(limit("fixed_window", 1, block_for="2d"), key="login"))
    server = visit(redis.env | WITH_TOKEN, rules)
    for hits, user in ((1, "Idle"), (9, "near"), (30, "over")):
        charge(server.client, hits, user=user)
    charge(server.client, 2, login="blocked")
    grant(server, "user=banned", "--limit", 0)

    unlock(browser)

    everyone = ["user=over", "login=blocked", "user=banned", "user=near", "user=Idle"]
    assert settled(lambda: browser.texts(COUNTERS), everyone) == everyone
    browser.wait_for("#counter-rows", "blocked for", "Banned")
    colours = browser.evaluate("[...document.querySelectorAll('#counter-rows meter')].map((it) => it.className)")
    assert colours == ["bad", "bad", "warning", "good"]
    browser.choose("#counter-show", "blocked")
    assert settled(lambda: browser.texts(COUNTERS), everyone[1:3]) == everyone[1:3]
    browser.choose("#counter-show", "all")
    browser.type("#counter-search", "idl")
    assert settled(lambda: browser.texts(COUNTERS), ["user=Idle"]) == ["user=Idle"]


def test_a_list_that_is_partial_says_so(visit, browser, redis):
    visit(redis.env | WITH_TOKEN).client.hit()
    [key] = redis.counters()
    redis.client.mset({key.replace("alice", str(number)): 1 for number in range(60_000)})

    unlock(browser)

    browser.wait_for("#counter-problem", "incomplete", "only the first")
    browser.click("#counter-more")
    assert settled(lambda: browser.texts("#counter-problem"), []) == []
    browser.wait_for("#counter-state", "The 50 fullest")


def test_on_memcached_the_list_gives_its_reason(box, visit, browser):
    visit(Memcached(box).env | WITH_TOKEN)

    unlock(browser)

    browser.wait_for("#counter-problem", "memcached")


def test_two_taps_on_a_phone_reset_one_client_and_the_answer_is_beside_it(visit, browser, redis):
    client = visit(redis.env | WITH_TOKEN, **PHONE).client
    client.hits(LIMIT + 1, "alice")
    client.hits(LIMIT + 5, "bob")
    unlock(browser)
    place = browser.middle_of("#client-rows button")
    client.hits(20, "alice")
    browser.wait_for("#client-rows tr:last-child", "alice shop 21")

    for _ in range(2):
        browser.tap(*place)
    assert browser.wait_for("#client-rows .note").startswith("Reset user=bob in shop?")
    assert client.hit("bob") == OVER_LIMIT
    place = browser.middle_of("#client-rows .confirm")
    for _ in range(2):
        browser.tap(*place)

    browser.wait_for("#client-rows tr:first-child .note", "Reset user=bob", "Cleared")
    assert browser.is_on_screen("#client-rows .note")
    assert readings(lambda: browser.texts(REFUSED)[0], 1.5) == {"user=bob"}
    assert (client.exhaust("bob"), client.hit("alice")) == (ENFORCED, OVER_LIMIT)


def test_a_row_stays_put_under_the_pointer(visit, browser):
    client = visit(WITH_TOKEN).client
    client.hits(LIMIT + 1, "alice")
    unlock(browser)
    browser.click(REFUSED)

    client.hits(LIMIT + 5, "bob")

    browser.wait_for(REFUSED, "bob")
    assert browser.texts(REFUSED) == ["user=alice", "user=bob"]
    browser.click("#clients-title")
    assert settled(lambda: browser.texts(REFUSED)[0], "user=bob") == "user=bob"


def test_a_reset_tells_of_a_shared_counter_a_ban_and_a_store_that_is_down(visit, browser, redis):
    server = visit(redis.env | WITH_TOKEN, rule_file(rule(), rule(value="a*", share_threshold=True)))
    grant(server, "user=banned", "--limit", 0)
    unlock(browser)

    def reset(client, *question):
        ask(browser, "reset", DOMAIN, client)
        browser.wait_for("#answer", client, *question)
        browser.click("#answer .confirm")

    reset("user=anna", "frees every client that matches user=a*")
    browser.wait_for("#answer .warning", "counter is shared")
    reset("user=banned")
    browser.wait_for("#answer .warning", "the ban stands")
    redis.process.kill()
    reset("user=bob")
    browser.wait_for("#answer", "did not confirm", "At ")


def test_the_form_takes_an_override(visit, browser):
    server = visit(WITH_TOKEN)
    server.client.ask(request(descriptor(user="alice") | {"limit": {"requestsPerUnit": 1, "unit": "HOUR"}}))
    unlock(browser)

    browser.type("#override", "1/hour")
    ask(browser, "usage", DOMAIN, "user=alice")

    browser.wait_for("#answer", "1 per hour: 1 used", "At ")
    browser.wait_for("#answer meter.bad")


def test_errors_go_when_redis_is_back(visit, browser, redis):
    visit(redis.env | WITH_TOKEN)
    unlock(browser)
    problems = "#fleet-problem, #counter-problem, #exception-problem"

    redis.process.kill()
    eventually(lambda: len(browser.texts(problems)) == 3, "each part to say that Redis is down")
    redis.restart()

    assert settled(lambda: browser.texts(problems), []) == []


def test_a_changed_token_clears_all_that_it_had_shown(visit, browser):
    server = visit(WITH_TOKEN)
    server.client.exhaust("mallory")
    unlock(browser)
    ask(browser, "usage", DOMAIN, "user=mallory")
    browser.wait_for("#answer", "4 used")

    server.process.kill()
    server.env["ADMIN_TOKEN"] = "another"
    server.start()

    browser.wait_for("#admin-message", "locked", "wrong")
    assert "mallory" not in browser.text("main")


def test_the_read_token_shows_all_and_offers_no_change(visit, browser):
    server = visit(WITH_BOTH_TOKENS)
    server.client.exhaust()

    unlock(browser, READ_TOKEN)

    browser.wait_for(REFUSED, "alice")
    browser.wait_for(COUNTERS, "alice")
    assert "Reset" not in browser.texts("button")
    assert browser.texts("#usage") == ["Show usage"]
    assert Admin(server).used() == [4]


def test_on_a_phone_each_part_is_one_tap_away(visit, browser):
    visit(WITH_TOKEN, rule_file(*(rule(f"key{number}") for number in range(30))), **PHONE)
    assert browser.is_on_screen("#token")
    unlock(browser)

    for target in ("exceptions-section", "fleet", "explain-section", "counters-section", "unmatched-section"):
        browser.click(f"#parts [href='#{target}']")
        assert browser.is_on_screen(f"#{target}")
        assert browser.is_on_screen("#health")


@pytest.mark.parametrize("width", [390, 1440])
def test_a_long_note_breaks_no_other_column(visit, browser, width):
    server = visit(WITH_TOKEN, width=width)
    grant(server, "user=alice", "--limit", 50000, "--for", "2h", "--note", "agreed with sales " * 27)

    unlock(browser)

    browser.wait_for("#exception-rows", "agreed")
    lines = """[...document.querySelectorAll('#exception-rows :is(.code, td)')].slice(0, 3).map((each) => {
        const range = document.createRange();
        range.selectNodeContents(each);
        return range.getClientRects().length;
    })"""
    assert browser.evaluate(lines) == [1, 1, 1]
    assert browser.evaluate("document.documentElement.scrollWidth") <= width
