"""The status page: traffic, health, rules, and the box that explains a request."""

import json
import re

import pytest

from harness.admin import TOKEN, WITH_TOKEN
from harness.client import ENFORCED, OK
from harness.load import concurrently, in_background
from harness.rules import DOMAIN, descriptor, request, rule, rule_file
from harness.server import Server
from harness.status_page import ask, origin_of, unlock
from harness.waiting import eventually, readings, settled
from harness.web import fetch

TREE = rule_file(rule(descriptors=[rule("action", 1, value="buy")]), rule("plan", 1, value="trial", shadow_mode=True))
TREE_LABELS = ["shop", "user", "action=buy", "plan=trial"]
LABELS = "#rule-rows .code"
CLIENTS = "#client-rows .code"
HTML = "<img src=x onerror=document.title='ran'><i>&amp;</i>"


def row(number):
    return f"#rule-rows tr:nth-child({number})"


def totals(browser, number):
    """A row's allowed, refused and shadowed since the rules loaded."""
    return browser.texts(f"{row(number)} .number small")


def fits_the_window(browser):
    return browser.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_curl_gets_text_and_a_browser_gets_the_page(box):
    port = Server(box).start().debug_port

    text, page = (fetch(port, headers={"Accept": accept}) for accept in ("*/*", "text/html,*/*;q=0.8"))

    assert text.headers["Content-Type"].startswith("text/plain")
    assert "/rlconfig" in text.text
    assert page.headers["Content-Type"].startswith("text/html")
    assert "default-src 'self'" in page.headers["Content-Security-Policy"]
    assert fetch(port, "/status").text == page.text


def test_the_tree_shows_each_rule_with_its_limit_and_place(visit, browser):
    visit(rules=TREE)

    assert browser.text("#health") == "Healthy"
    assert browser.text("#reload-summary") == "3 rules in 1 domain"
    assert browser.texts(LABELS) == TREE_LABELS
    assert re.search(r"rules\.yaml:3 3 per day", browser.text(row(2)))
    assert "shadow_mode" in browser.text(row(4))


def test_totals_are_exact_and_add_up_in_a_collapsed_row(visit, browser):
    client = visit(rules=TREE).client

    client.hits(5)
    for _ in range(4):
        client.ask(request(descriptor(user="bob", action="buy"), descriptor(plan="trial")))

    expected = [["5", "5", "3"], ["3", "2", ""], ["1", "3", ""], ["1", "", "3"]]
    assert settled(lambda: [totals(browser, number) for number in (1, 2, 3, 4)], expected) == expected
    browser.click(f"{row(2)} .twist")
    assert browser.texts(LABELS) == ["shop", "user", "plan=trial"]
    assert totals(browser, 2) == ["4", "5", ""]


def test_unlimited_rules_are_counted_and_so_are_others_with_stats_off(visit, browser):
    rules = rule_file(rule(), {"key": "user", "value": "root", "rate_limit": {"unlimited": True}})
    client = visit({"DISABLE_STATS": "true", "USE_STATSD": None}, rules).client

    client.hits(4)
    client.hits(5, "root")

    expected = [["3", "1", ""], ["5", "", ""]]
    assert settled(lambda: [totals(browser, number) for number in (2, 3)], expected) == expected


def test_charts_and_rates_follow_the_traffic(visit, browser):
    client = visit(rules=TREE).client
    assert browser.texts("#traffic-chart g") == []

    def traffic(number):
        return client.outcome(request(descriptor(user="alice"), descriptor(user=str(number)), descriptor(plan="trial")))

    with in_background(traffic, workers=1, pause=0.02):
        for verdict in ("allowed", "refused", "shadowed"):
            browser.wait_for(f"#traffic-chart .{verdict} polyline")
            assert browser.text(f"#{verdict}-rate") != "0"
        for line in (f"{row(2)} .chart .refused", f"{row(4)} .chart .shadowed", "#call-chart .call"):
            browser.wait_for(line)

    assert browser.texts(f"{row(3)} .chart g") == []
    assert re.fullmatch(r"[\d.]+ [µm]?s", browser.text("#call-p99"))


def test_the_tree_can_be_filtered_by_text_and_by_traffic(visit, browser):
    visit(rules=TREE).client.exhaust()

    browser.type("#filter", "BUY")
    assert browser.texts(LABELS) == ["shop", "user", "action=buy"]
    for pasted in ("user,action=buy", "user,action=buy (rules.yaml:8): 1 per day", "shop.user.action_buy"):
        browser.type("#filter", pasted)
        assert browser.texts(LABELS) == ["shop", "user", "action=buy"]
    browser.type("#filter", "absent")
    assert browser.text("#rule-count") == "No rule matches."
    browser.type("#filter", "")
    browser.choose("#show", "refusing")
    assert settled(lambda: browser.texts(LABELS), ["shop", "user"]) == ["shop", "user"]


def test_pause_holds_the_figures_still(visit, browser):
    server = visit()
    browser.click("#pause")
    # A poll may have been under way.
    eventually(lambda: len(readings(lambda: browser.text("#about"), 1.5)) == 1, "the uptime to stand still")

    server.client.hits(2)

    assert readings(lambda: totals(browser, 2)[0], 1.5) == {""}
    browser.click("#pause")
    assert settled(lambda: totals(browser, 2)[0], "2") == "2"


def test_the_store_is_shown_up_with_its_latency_then_down_then_up(visit, browser, redis):
    server = visit(redis.env | {"BACKEND_FAILURE_MODE": "allow"})
    with in_background(lambda _: server.client.hit(), workers=1, pause=0.05):
        browser.wait_for("#store-chart .latency")
        assert browser.text("#store-state") == "Up"
        assert re.search(rf"{redis.address} [\d.]+ [µm]?s", browser.text("#store-nodes"))

        redis.process.kill()
        browser.wait_for("#store-state", "Down")
        assert browser.text("#store-nodes .bad")
        assert "are allowed" in browser.text("#store-failure")
        assert browser.text("#health") == "Store down"
        browser.wait_for("#traffic-chart .failure-mode")
        assert browser.text("#failure-mode-rate") != "0"

        redis.restart()
        browser.wait_for("#store-state", "Up")
        # The latency's line is broken where the store was down.
        eventually(lambda: len(browser.texts("#store-chart polyline")) >= 2, "a gap in the line")
        browser.wait_for("#health", "Healthy")


def test_the_header_names_the_worst_trouble_and_the_page_lists_them_all(visit, browser, redis):
    server = visit(redis.env)

    server.write("domain: [")
    browser.wait_for("#health", "Rules stale")
    redis.process.kill()
    server.client.hits(3)

    browser.wait_for("#troubles", "Store down", "Calls failing", "Rules stale")
    assert browser.text("#health.bad") == "Store down"
    browser.wait_for("#call-chart .failed")


def test_the_header_says_when_calls_are_shed(visit, browser, redis):
    client = visit(redis.env | {"MAX_IN_FLIGHT": 1}).client

    def crowd(_):
        redis.client.client_pause(50)
        concurrently(lambda _: client.hit(), 3)

    with in_background(crowd, workers=1, pause=0.1):
        browser.wait_for("#health", "Shedding calls")
        browser.wait_for("#call-chart .shed")


def test_charts_open_with_earlier_traffic_a_scale_and_a_gap_before_the_start(visit, browser):
    server = visit()
    browser.open("about:blank")
    server.client.hits(5)

    def recorded():
        return sum(each["calls"] for each in json.loads(server.debug_page("/api/history"))["samples"])

    assert settled(recorded, 5) == 5
    browser.open(origin_of(server))

    for line in ("#traffic-chart .allowed", "#traffic-chart .refused", f"{row(2)} .chart .refused", "#call-chart .gap"):
        browser.wait_for(line)
    assert re.fullmatch(r"[\d.]+/s 0", browser.text("#traffic-chart .scale"))


def test_what_is_not_limited_is_listed_until_the_page_is_locked(visit, browser):
    client = visit(WITH_TOKEN, rule_file(rule("plan", value="free"))).client
    client.ask(request(descriptor(plan="Free"), descriptor(other=HTML)))
    browser.wait_for("#health", "Nothing matches")
    assert browser.texts("#unmatched li") == []

    unlock(browser)

    browser.wait_for("#unmatched", "plan=Free shop · once", "lowercase: true", HTML)
    browser.wait_for("#unreached", "plan=free", "3 per day")
    browser.click("#lock")
    assert "plan=Free" not in browser.evaluate("document.documentElement.outerHTML")


def test_on_a_phone_every_figure_is_within_the_screens_width(visit, browser):
    visit(rules=TREE, width=390).client.exhaust()
    browser.wait_for(f"{row(2)} .number small", "3")

    figures = "[...document.querySelectorAll('.figures dd, #rules .number, .chart')]"
    assert browser.evaluate(f"Math.max(...{figures}.map((each) => each.getBoundingClientRect().right))") <= 390


def test_a_failed_reload_is_shown_until_it_is_mended(visit, browser):
    server = visit()

    server.write(rule_file(rule(unit="dya")))
    browser.wait_for("#problem-list", "rules.yaml:5:", "dya", "did you mean")
    assert browser.text("#reload-state") == "Failed"
    assert "stay in force" in browser.text("#reload-failure")
    assert browser.texts(LABELS) == ["shop", "user"]

    server.write(TREE)
    assert settled(lambda: browser.texts(LABELS), TREE_LABELS) == TREE_LABELS
    browser.wait_for("#reload-state", "Loaded")
    assert browser.texts("#problems") == []


def test_warnings_are_listed_beside_rules_that_loaded(visit, browser):
    visit(rules=rule_file(rule(), {"key": "team", "shadow_mode": True}))

    browser.wait_for("#problem-list", "warning", "shadow_mode")
    assert browser.text("#reload-state") == "Loaded"


def test_a_server_that_has_never_had_rules(visit, browser):
    visit({"FORCE_START_WITHOUT_INITIAL_CONFIG": "true"}, "domain: [", healthy=False)

    browser.wait_for("#problem-list", "error", "rules.yaml")
    assert browser.text("#reload-summary") == "No rules yet"
    assert browser.text("#rule-count") == "No rules are loaded."
    ask(browser, "explain", DOMAIN, "user=alice")
    browser.wait_for("#answer .bad")


def test_the_page_says_when_the_server_is_gone_and_follows_its_restart(visit, browser):
    server = visit()

    server.process.kill()
    browser.wait_for("#offline", "out of date")
    assert browser.text("#health") == "Unreachable"
    assert browser.text("#allowed-rate") == "\N{EN DASH}"

    server.write(TREE)
    server.process.restart()
    assert settled(lambda: browser.texts(LABELS), TREE_LABELS) == TREE_LABELS
    assert settled(lambda: browser.texts("#offline"), []) == []


def test_the_box_explains_a_match_a_miss_and_a_mistake(visit, browser, redis):
    visit(redis.env, TREE)

    ask(browser, "explain", DOMAIN, "user=alice, action=buy", "action=buy,user=alice")
    browser.wait_for("#answer article:first-child", "Level 2", "1 per day", "rules.yaml:8", "shop_user_alice_action_")
    browser.wait_for("#answer article:last-child", "No limit", "another order")

    ask(browser, "explain", DOMAIN, "alice")
    browser.wait_for("#answer .bad", "key=value")
    assert redis.counters() == {}


def test_the_box_shows_which_rule_replaces_which(visit, browser):
    standard, premium = rule(), rule("plan", 50)
    standard["rate_limit"]["name"], premium["rate_limit"]["replaces"] = "standard", [{"name": "standard"}]
    visit(rules=rule_file(standard, premium))

    ask(browser, "explain", DOMAIN, "user=alice", "plan=gold")

    browser.wait_for("#answer article:first-child", "Replaced by 50 per day")
    browser.wait_for("#answer article:last-child", "Replaces 3 per day")


def test_without_a_token_on_the_server_the_page_says_how_to_set_one(visit, browser):
    visit()

    browser.wait_for("#admin-off", "ADMIN_TOKEN")
    assert browser.texts("#login, #usage, #reset") == []


def test_a_wrong_token_shows_no_client(visit, browser):
    visit(WITH_TOKEN).client.exhaust("mallory")

    unlock(browser, "guess")

    browser.wait_for("#admin-message.bad", "token")
    assert browser.texts("#clients, #usage, #reset") == []
    assert "mallory" not in browser.evaluate("document.documentElement.outerHTML")


def test_the_box_shows_usage_and_resets_it(visit, browser):
    client = visit(WITH_TOKEN).client
    client.hits(2)
    unlock(browser)

    ask(browser, "usage", DOMAIN, "user=alice")
    browser.wait_for("#answer", "2 used, 1 left")
    browser.click("#reset")
    browser.wait_for("#answer", "Reset user=alice in shop?")
    browser.click("#answer .confirm")

    browser.wait_for("#answer", "Cleared 2 hits")
    assert client.exhaust() == ENFORCED


def test_the_token_is_kept_nowhere_and_locking_hides_the_clients(visit, browser):
    visit(WITH_TOKEN).client.exhaust("mallory")
    unlock(browser)
    browser.wait_for(CLIENTS, "mallory")

    kept = "[location.href, document.cookie, {...localStorage}, {...sessionStorage}, document.forms.login.token.value]"
    assert TOKEN not in json.dumps(browser.evaluate(kept))
    browser.click("#lock")

    assert readings(lambda: "mallory" in browser.evaluate("document.documentElement.outerHTML"), 1.5) == {False}
    assert browser.texts("#login")


def test_a_token_that_is_not_ascii(visit, browser):
    visit({"ADMIN_TOKEN": "clé-ключ"})

    unlock(browser, "clé-ключ")

    browser.wait_for("#no-clients")


def test_html_in_rules_clients_and_errors_is_shown_as_text(visit, browser):
    marked_up = rule(HTML)
    marked_up["rate_limit"]["name"] = HTML
    server = visit(WITH_TOKEN, {"<i>.yaml": rule_file(marked_up, domain=HTML)})
    hit = request(descriptor(**{HTML: HTML}), domain=HTML)
    assert [server.client.outcome(hit) for _ in ENFORCED] == ENFORCED
    typed = HTML.replace("=", r"\=") + f"={HTML}"
    server.write({"broken.yaml": rule_file(rule(unit=HTML))})

    def shows_as_text(selector):
        browser.wait_for(selector, HTML)
        return browser.evaluate("document.querySelectorAll('img, i').length") == 0

    assert browser.texts(LABELS) == [HTML, HTML]
    assert shows_as_text("#problem-list")
    unlock(browser)
    assert shows_as_text(CLIENTS)
    assert shows_as_text("#counter-rows")
    for button, mark in (("explain", "Level 1"), ("usage", "4 used")):
        ask(browser, button, HTML, typed, f"other={HTML}")
        browser.wait_for("#answer", mark)
        assert shows_as_text("#answer")
    browser.click("#client-rows button")
    assert shows_as_text("#client-rows .note")
    browser.click("#client-rows .confirm")
    browser.wait_for("#client-rows .note", "Cleared")
    assert shows_as_text("#client-rows .note")
    assert browser.evaluate("document.title") == "Headgate status"
    assert server.client.outcome(hit) == OK


def test_ten_thousand_rules_are_paged_searched_and_counted(visit, browser):
    routes = [rule("route", value=f"r{number}") for number in range(99)]
    tenants = [rule("tenant", value=f"t{number}", descriptors=routes) for number in range(100)]
    server = visit(rules=json.dumps({"domain": DOMAIN, "descriptors": tenants}))

    assert browser.text("#reload-summary").replace(",", "") == "10000 rules in 1 domain"
    assert browser.text("#rule-count").endswith("100 of 10,001")
    assert browser.evaluate("document.querySelectorAll('*').length") < 5000
    browser.click("#next")
    assert browser.texts(LABELS)[:2] == ["route=r98", "tenant=t1"]

    browser.type("#filter", "t99 r98")
    assert browser.texts(LABELS) == ["shop", "tenant=t99", "route=r98"]

    browser.type("#filter", "")
    everything = [descriptor(tenant=f"t{tenant}", route=f"r{route}") for tenant in range(100) for route in range(99)]
    assert server.client.outcome(request(*everything)) == OK
    assert settled(lambda: totals(browser, 1)[0], "9.9K") == "9.9K"
    browser.click("#collapse")
    assert browser.texts(LABELS) == ["shop"]


@pytest.mark.parametrize("width", [360, 1440])
def test_long_values_do_not_widen_the_page(visit, browser, width):
    long = "x" * 300
    visit(WITH_TOKEN, rule_file(rule(), rule("path", value=long)), width=width).client.exhaust(long)

    unlock(browser)
    ask(browser, "explain", DOMAIN, f"path={long}")

    browser.wait_for(CLIENTS, long)
    browser.wait_for("#answer", long)
    assert fits_the_window(browser)
