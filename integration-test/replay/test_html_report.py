"""The page that `headgate replay --html` writes, in a real browser."""

import random

import pytest

from harness.browser import Browser
from harness.limits import limit, limited
from harness.logs import line, lines_for, refused_clients, replayed
from harness.rules import rule, rule_file

HOME, RIGHT = "\ue011", "\ue014"


def opened(box, log, rules, width=1440):
    page = box.path("report.html")
    replayed(box, log, rules, "--html", page)
    browser = Browser(box)
    browser.open(page.as_uri(), width=width)
    browser.wait_for(".rule")
    return browser


def listed(browser):
    return set(browser.texts(".rule tbody th"))


@pytest.mark.parametrize("width", [1440, 390])
def test_a_slider_shows_the_clients_that_a_replay_at_that_size_refuses(box, width):
    chance = random.Random(2)
    log = "".join(line(chance.uniform(0, 300), f"user={int(9 * chance.random() ** 2)}") for _ in range(200))

    def rules(burst=4, hourly=60):
        return rule_file(limited(limit("gcra", 10, "minute", burst=burst), limit("sliding_log", hourly, "hour")))

    browser = opened(box, log, rules(), width)
    assert listed(browser) == refused_clients(replayed(box, log, rules())).keys()

    seen = set()
    for burst, hourly in [(1, 60), (2, 60), (3, 14), (9, 20), (9, 99)]:
        browser.press(".limit:nth-of-type(1) [type=range]", HOME + RIGHT * burst)
        browser.type(".limit:nth-of-type(2) [type=number]", str(hourly))
        refused = refused_clients(replayed(box, log, rules(burst, hourly))).keys()
        browser.wait_for(".verdict", f" {len(refused)} of 9 clients")
        assert listed(browser) == refused
        seen.add(len(refused))
    assert len(seen) > 2
    assert browser.evaluate("document.documentElement.scrollWidth") <= width


def test_the_page_has_its_charts_and_asks_for_nothing(box):
    browser = opened(box, lines_for(alice=5, bob=2), rule_file(rule(trial_limits=[limit("gcra", 1)]), rule("team")))

    assert browser.text("#summary .lead") == "7 requests, 2 refused (28.6%)"
    bars = "[...document.querySelectorAll(arguments[0])].map((bar) => bar.offsetHeight > 0)"
    assert browser.evaluate(bars, "#summary .over") == [False, False, False, True, True]
    assert browser.evaluate(bars, ".rule:nth-of-type(2) .limit .bars div") == [False, False, True, False, False, True]
    assert browser.texts("h2") == ["shop: user", "shop: user, on trial", "Rules that no request reached"]
    assert browser.take_errors() == []
    assert all(url.startswith(("file:", "data:")) for url in browser.take_requests())


def test_a_clients_text_stays_text_and_fits_a_phone(box):
    names = ["</script><script>document.title=1</script>", "<img src=x>", "{style}{data}", "x" * 3000, "a\u202eb"]
    log = "".join(line(0, f"user={name}") for name in names) + "<b>unreadable\n"

    browser = opened(box, log, rule_file(rule(limit=0)), width=390)

    assert listed(browser) == {f"user={name}".replace("\u202e", "\\u{202e}") for name in names}
    assert "<b>unreadable" in browser.text(".warning")
    assert browser.evaluate("[document.title, document.images.length]") == ["Headgate replay", 0]
    assert browser.evaluate("document.documentElement.scrollWidth") <= 390
    assert browser.take_errors() == []


def test_very_many_clients_are_all_counted_and_the_highest_are_named(box):
    log = "".join(line(0, f"user={number}") for number in range(5100)) + line(0, "user=last") * 2

    browser = opened(box, log, rule_file(rule(limit=0)))

    browser.wait_for(".rule", "5,101 of 5,101 clients", "does not name the 101")
    assert browser.texts(".rule tbody th")[0] == "user=last"
    browser.click(".rule button")
    assert browser.evaluate("document.querySelectorAll('tbody tr').length") == 5000
