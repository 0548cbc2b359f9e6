"""Settings that are newer than the recorded compatibility cases."""

import calendar
import datetime
import time

from harness.limits import limit, limited
from harness.rules import request, rule, rule_file
from harness.server import Server


def test_months_can_follow_the_calendar(box, redis):
    server = Server(box, redis.env | {"USE_CALENDAR_MONTH_RATE_LIMIT": "true"}, rule_file(rule(unit="month"))).start()
    today = datetime.datetime.now(datetime.UTC)
    start = calendar.timegm((today.year, today.month, 1, 0, 0, 0))
    end = start + calendar.monthrange(today.year, today.month)[1] * 86400

    before = int(time.time())
    [status] = server.client.ask(request())["statuses"]

    assert end - time.time() - 1 <= int(status["durationUntilReset"].removesuffix("s")) <= end - before
    assert redis.counters() == {f"shop_user_alice_{start}": 1}
    assert redis.client.expiretime(f"shop_user_alice_{start}") >= end - 1


def test_the_limit_headers_can_be_added_to_the_request(box):
    reply = Server(box, {"LIMIT_REQUEST_HEADERS_ENABLED": "true"}).start().client.ask(request())

    headers = {header["key"]: header["value"] for header in reply["requestHeadersToAdd"]}

    assert headers == {
        "RateLimit-Limit": "3",
        "RateLimit-Remaining": "2",
        "RateLimit-Reset": reply["statuses"][0]["durationUntilReset"].removesuffix("s"),
    }
    assert "responseHeadersToAdd" not in reply


def test_the_remaining_header_is_capped_at_the_limit_and_the_status_is_not(box):
    rules = rule_file(limited(limit("gcra", 10, "minute", burst=30)))
    reply = Server(box, {"LIMIT_RESPONSE_HEADERS_ENABLED": "true"}, rules).start().client.ask(request())

    headers = {header["key"]: header["value"] for header in reply["responseHeadersToAdd"]}

    assert (headers["RateLimit-Limit"], headers["RateLimit-Remaining"]) == ("10", "10")
    assert reply["statuses"][0]["limitRemaining"] == 29


def test_the_forwarded_requests_headers_may_have_names_of_their_own(box):
    enabled = {"LIMIT_REQUEST_HEADERS_ENABLED": "true", "LIMIT_RESPONSE_HEADERS_ENABLED": "true"}
    names = {"LIMIT_REQUEST_LIMIT_HEADER": "X-Size", "LIMIT_RESET_HEADER": "X-Reset"}

    reply = Server(box, enabled | names).start().client.ask(request())

    assert [each["key"] for each in reply["requestHeadersToAdd"]] == ["X-Size", "RateLimit-Remaining", "X-Reset"]
    assert [each["key"] for each in reply["responseHeadersToAdd"]][:1] == ["RateLimit-Limit"]
