"""What is not being limited: its metric, its list, `headgate unmatched` and the debug log."""

import hashlib
import json

import pytest

from harness.admin import WITH_TOKEN, Admin, headgate, location_of
from harness.client import ERROR, OK
from harness.rules import DOMAIN, descriptor, request, rule, rule_file
from harness.server import Server
from harness.waiting import eventually

METRIC = "headgate_unmatched_descriptors_total"
PLANS = rule_file(rule(), rule("plan", value="free"))
SECRET = "sk-live-4711"
HASH = f"sha256:{hashlib.sha256(SECRET.encode()).hexdigest()[:32]}"


def report(server):
    response = Admin(server).call("unmatched")
    assert response.status == 200, response.text
    return response.json()


def listed(server):
    return [(each["descriptor"], each["count"]) for each in report(server)["descriptors"]]


def unreached(server):
    return [each["rule"] for each in report(server)["unreached_rules"]]


def reload(server, rules):
    loaded, _ = server.loads()
    server.write(rules)
    eventually(lambda: server.loads()[0] > loaded, "the rules to load")


def with_secret_user(*rules):
    return json.dumps({"domain": DOMAIN, "keys": {"user": {"secret": True}}, "descriptors": rules})


def test_the_metric_counts_each_kind_of_miss_and_nothing_else(box):
    exempt, unlimited = {"key": "exempt"}, {"key": "root", "rate_limit": {"unlimited": True}}
    server = Server(box, rules=rule_file(rule(), exempt, unlimited, {"key": "team", "descriptors": [rule()]})).start()
    assert f'{METRIC}{{domain="{DOMAIN}"}} 0' in server.metrics.text()
    override = descriptor(other="a") | {"limit": {"requestsPerUnit": 1, "unit": "HOUR"}}
    misses = descriptor(usr="a"), descriptor(user="a", more="b"), descriptor(team="a")

    server.client.ask(request(descriptor(user="a"), descriptor(exempt="a"), descriptor(root="a"), override, *misses))
    server.client.hit(domain="shpo")

    assert server.metrics.value(METRIC, domain=DOMAIN) == len(misses)
    assert server.metrics.value(METRIC, domain="shpo") == 1


def test_unknown_domains_cannot_make_labels_without_end(box):
    server = Server(box).start()

    for domain in ["x" * 1000, 'a"b\\', *map(str, range(150))]:
        server.client.hit(domain=domain)
    reload(server, rule_file(domain="late"))
    server.client.ask(request(descriptor(usr="a"), domain="late"))

    counts = {each.labels["domain"]: each.value for each in server.metrics.series() if each.name == METRIC}
    assert (len(counts), counts["_overflow"], counts["late"]) == (103, 52, 1)


def test_the_command_gives_each_miss_its_fix_and_lists_the_idle_rules(box):
    server = Server(box, WITH_TOKEN, PLANS).start()
    server.client.hit(domain="shpo")
    for _ in range(3):
        server.client.ask(request(descriptor(plan="Free"), descriptor(user="alice")))

    result = headgate("unmatched", **location_of(server), **WITH_TOKEN)

    assert (result.returncode, result.stderr) == (0, "")
    phrases = ["plan=Free in domain shop: 3 times", "lowercase: true", "shpo: once", "`shop`", "plan=free: 3 per day"]
    positions = [result.stdout.index(phrase) for phrase in phrases]
    assert positions == sorted(positions)
    document = json.loads(headgate("unmatched", "--json", **location_of(server), **WITH_TOKEN).stdout)
    assert [each["rule"] for each in document["unreached_rules"]] == ["plan=free"]


def test_a_frequent_miss_stays_first_among_thousands(box):
    server = Server(box, WITH_TOKEN, PLANS).start()

    for batch in range(50):
        crowd = [descriptor(usr=f"{batch}-{number}") for number in range(100)]
        server.client.ask(request(*crowd, *[descriptor(plan="Free")] * 5))

    (first, count), *others = listed(server)
    assert first == "plan=Free"
    assert 200 <= count <= 250
    assert len(others) < 20


def test_a_miss_leaves_the_list_once_it_has_a_rule(box):
    server = Server(box, WITH_TOKEN, PLANS).start()
    server.client.ask(request(descriptor(plan="Free"), descriptor(plan="gold")))

    reload(server, rule_file(rule("plan", value="Free")))

    assert listed(server) == [("plan=gold", 1)]


def test_a_rule_is_reached_even_if_it_is_replaced_or_the_store_fails(box, redis):
    standard, premium = rule(), rule("plan")
    standard["rate_limit"]["name"], premium["rate_limit"]["replaces"] = "standard", [{"name": "standard"}]
    server = Server(box, redis.env | WITH_TOKEN, rule_file(standard, premium, rule("team"))).start()

    assert server.client.outcome(request(descriptor(user="a"), descriptor(plan="gold"))) == OK
    assert unreached(server) == ["team"]
    redis.process.kill()
    assert server.client.outcome(request(descriptor(team="a"))) == ERROR
    assert unreached(server) == []


def test_the_debug_log_has_each_descriptor_with_its_verdict(box):
    server = Server(box, {"LOG_LEVEL": "debug"}, PLANS).start()

    server.client.exhaust()
    server.client.ask(request(descriptor(plan="Free")))

    assert server.wait_for_log('descriptor="plan=Free" verdict="OK" rule="unmatched"')
    assert len(server.log_lines('descriptor="user=alice" verdict="OK" rule="user" limit="3 per day"')) == 3
    assert len(server.log_lines('descriptor="user=alice" verdict="OVER_LIMIT"')) == 1


@pytest.mark.parametrize("is_secret_at_first", [True, False])
def test_a_secret_is_listed_as_its_hash(box, is_secret_at_first):
    secret = with_secret_user(rule())
    server = Server(box, WITH_TOKEN | {"LOG_LEVEL": "debug"}, secret if is_secret_at_first else None).start()
    server.client.exhaust(SECRET)
    server.client.hit(SECRET, domain="shpo")
    server.client.ask(request(descriptor(user=SECRET, more="a")))
    reload(server, secret + "\n")

    assert listed(server) == [(f"user={HASH}", 1), (f"user={HASH},more=a", 1)]
    assert SECRET not in json.dumps(report(server))
    assert [each["descriptor"] for each in Admin(server).most_refused()] == [f"user={HASH}"]
    Admin(server).reset(f"user={HASH}")
    assert Admin(server).most_refused() == []
    server.wait_for_log("reset a counter")
    assert (SECRET in server.log()) != is_secret_at_first
