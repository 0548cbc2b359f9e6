"""Every query in examples/monitoring, against a real Prometheus that scrapes real servers."""

import json
import math
import re

import pytest
import yaml

from harness.admin import WITH_TOKEN, Admin
from harness.certificates import replace_file
from harness.chart import Release
from harness.load import concurrently, in_background
from harness.manual import PAGES
from harness.paths import EXAMPLES
from harness.ports import LOOPBACK
from harness.process import run
from harness.prometheus import Prometheus
from harness.redis import Redis, redis_env
from harness.rules import DOMAIN, descriptor, request, rule, rule_file
from harness.server import Server
from harness.waiting import settled

ALERTS_FILE = EXAMPLES / "monitoring/alerts.yml"
ALERTS = {each["alert"]: each for group in yaml.safe_load(ALERTS_FILE.read_text())["groups"] for each in group["rules"]}
DASHBOARD = json.loads((EXAMPLES / "monitoring/dashboard.json").read_text())
# Prometheus takes some seconds to find its targets, and a rate needs two scrapes.
SCRAPING_SECONDS = 60


def as_grafana_sends(query):
    chosen = {"$job": "headgate", "$instance": ".*", "$domain": ".*", "$__rate_interval": "1m"}
    return re.sub(r"\$\w+", lambda variable: chosen[variable[0]], query)


def series_behind(variable):
    """Grafana's `label_values(metric{…}, label)`, as a query for the series that have that label."""
    metric, matchers, label = re.fullmatch(r"label_values\((\w+)(?:\{(.*)\})?, (\w+)\)", variable).groups("")
    return f'{metric}{{{label}!="",{matchers}}}'


def promtool_test(box, rules, test):
    suite = box.file("suite.yml", yaml.safe_dump({"rule_files": [str(rules)], "tests": [test]}))
    return run(["promtool", "test", "rules", suite])


def test_every_panel_and_variable_of_the_dashboard_has_data(box, redis):
    rules = rule_file(rule(), rule("plan", shadow_mode=True), rule("team", 1))
    server = Server(box, redis.env, rules).start()
    prometheus = Prometheus(box, server.debug_port)
    panels = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
    variables = [each["query"] for each in DASHBOARD["templating"]["list"] if each["type"] == "query"]
    queries = panels + [series_behind(each) for each in variables]

    def empty():
        answers = {query: prometheus.query(as_grafana_sends(query)) for query in queries}
        return [query for query, values in answers.items() if not values or any(map(math.isnan, values))]

    def traffic(number):
        sent = descriptor(user="alice"), descriptor(plan="trial"), descriptor(team=str(number))
        return server.client.outcome(request(*sent))

    [refused] = [panel["targets"][0]["expr"] for panel in DASHBOARD["panels"] if panel["title"] == "Hits refused"]

    with in_background(traffic, workers=1, pause=0.05):
        assert settled(empty, [], SCRAPING_SECONDS) == []
        # Of each three hits, the user's is refused, and the plan's is over its limit but let through.
        assert settled(lambda: round(prometheus.query(as_grafana_sends(refused))[0], 1), 0.3) == 0.3


def test_promtool_accepts_the_alerts():
    result = run(["promtool", "check", "rules", "--lint-fatal", ALERTS_FILE])

    assert result.returncode == 0, result.stdout + result.stderr


def test_an_alert_waits_and_then_names_its_replica(box):
    labels = {"job": "headgate", "instance": "a:6070"}
    description = ALERTS["HeadgateRulesStale"]["annotations"]["description"]
    firing = {
        "exp_labels": labels | {"severity": "warning"},
        "exp_annotations": {"summary": "The latest rules did not load on a:6070", "description": description},
    }
    test = {
        "interval": "1m",
        "input_series": [{"series": 'headgate_rules_stale{job="headgate",instance="a:6070"}', "values": "0 1+0x10"}],
        "alert_rule_test": [
            {"alertname": "HeadgateRulesStale", "eval_time": "3m", "exp_alerts": []},
            {"alertname": "HeadgateRulesStale", "eval_time": "7m", "exp_alerts": [firing]},
        ],
    }

    result = promtool_test(box, ALERTS_FILE, test)

    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("source", ["file", "chart"])
def test_an_alert_fires_when_one_replica_is_down_and_when_every_replica_is_gone(box, source):
    rules, scope, others = ALERTS_FILE, {"job": "headgate"}, {"job": "other"}
    if source == "chart":
        values = {"serviceMonitor": {"enabled": True}, "alerts": {"enabled": True}}
        [rendered] = Release(box, values).all("PrometheusRule")
        rules = box.file("alerts.yml", yaml.safe_dump(rendered["spec"]))
        scope |= {"namespace": "limits", "service": "headgate-metrics"}
        others = scope | {"service": "second-headgate-metrics"}

    def up(labels, values):
        return {"series": "up{" + ",".join(f'{name}="{text}"' for name, text in labels.items()) + "}", "values": values}

    def firing(labels, summary):
        annotations = ALERTS["HeadgateDown"]["annotations"] | {"summary": summary}
        return [{"exp_labels": labels | {"severity": "critical"}, "exp_annotations": annotations}]

    replica = scope | {"instance": "a:6070"}
    expected = {
        "4m": [],
        "9m": firing(replica, "a:6070 cannot be scraped"),
        "16m": [],
        "18m": firing(scope, "No replica is left to scrape"),
    }
    test = {
        "interval": "1m",
        "input_series": [up(replica, "1+0x4 0+0x4 1+0x4 stale"), up(others, "1+0x20")],
        "alert_rule_test": [
            {"alertname": "HeadgateDown", "eval_time": time, "exp_alerts": alerts} for time, alerts in expected.items()
        ],
    }

    result = promtool_test(box, rules, test)

    assert result.returncode == 0, result.stdout + result.stderr


def test_each_alert_holds_for_a_server_with_its_fault_and_not_for_a_sound_one(box, authority):
    def start(env=None, rules=None, healthy=True):
        return Server(box, {"WORKER_THREADS": 1} | (env or {}), rules).start(healthy=healthy)

    no_redis, slow_redis, identity = redis_env(f"{LOOPBACK}:{box.port()}"), Redis(box), authority.issue()
    sound = start(rules=rule_file(rule(limit=10**9), rule("plan", 0, shadow_mode=True), domain="sound"))
    slow = start(slow_redis.env | {"MAX_IN_FLIGHT": 1})
    storeless = start(no_redis, healthy=False)
    crowded = start({"MEMORY_MAX_KEYS": 1, "STATS_MAX_SERIES": 1}, rule_file(rule(limit=10**9, detailed_metric=True)))
    faulty = {
        "HeadgateDown": Server(box),
        "HeadgateStoreDown": storeless,
        "HeadgateCallsFailing": storeless,
        "HeadgateDecidingWithoutStore": start(no_redis | {"BACKEND_FAILURE_MODE": "allow"}),
        "HeadgateSlow": slow,
        "HeadgateShedding": slow,
        "HeadgateRulesStale": start(),
        "HeadgateNoRules": start(rules={}),
        "HeadgateExceptionsInDoubt": start(WITH_TOKEN),
        "HeadgateRuleRefusingMost": start(rules=rule_file(rule("team"))),
        "HeadgateMemoryStoreFull": crowded,
        "HeadgateStatsOverflow": crowded,
        "HeadgateTlsReloadFailed": start(identity.serving_env()),
    }
    assert faulty.keys() == ALERTS.keys()
    faulty["HeadgateRulesStale"].write("domain: [")
    edited = faulty["HeadgateExceptionsInDoubt"]
    Admin(edited).call("exceptions", {"domain": DOMAIN, "descriptors": ["user=eve"], "limit": 0})
    edited.write(rule_file(rule("team")))
    prometheus = Prometheus(box, *{server.debug_port for server in [sound, *faulty.values()]})

    def traffic(number):
        heavy = {"hitsAddend": 1000}
        sound.post(request(descriptor(user="alice"), descriptor(plan="trial"), domain="sound") | heavy)
        faulty["HeadgateRuleRefusingMost"].post(request(descriptor(team="red")) | heavy)
        for server in (storeless, faulty["HeadgateDecidingWithoutStore"]):
            server.post(request())
        crowded.post(request(*(descriptor(user=f"{number}-{each}") for each in range(100))))
        slow_redis.client.client_pause(100)
        concurrently(lambda _: slow.post(request()).status, 3)
        replace_file(identity.certificate, f"not a certificate {number}".encode())
        # The files are read again when a connection arrives.
        client = faulty["HeadgateTlsReloadFailed"].connect(authority.channel_credentials())
        with client.channel:
            client.hit()

    def holds(name, server, domain):
        """An alert is about a replica or about a domain's rule."""
        label, value = ("instance", f"{LOOPBACK}:{server.debug_port}")
        if "$labels.domain" in ALERTS[name]["annotations"]["summary"]:
            label, value = "domain", domain
        subject = f'label_replace(vector(1), "{label}", "{value}", "", "")'
        return bool(prometheus.query(f"({ALERTS[name]['expr']}) and on ({label}) {subject}"))

    def silent():
        return [name for name, server in faulty.items() if not holds(name, server, DOMAIN)]

    with in_background(traffic, workers=1, pause=0.1):
        assert settled(silent, [], SCRAPING_SECONDS) == []
        sound_is_seen = 'rate(ratelimit_service_rate_limit_shadow_mode{domain="sound"}[5m]) > 1'
        assert settled(lambda: bool(prometheus.query(sound_is_seen)), True)

    # On a busy machine, a sound server can be slow.
    assert [name for name in ALERTS.keys() - {"HeadgateSlow"} if holds(name, sound, "sound")] == []


def test_the_docs_list_every_alert_and_every_metric_of_headgates_own(box, redis):
    on_trial = rule(trial_limits=[{"unit": "day", "requests_per_unit": 1}])
    server = Server(box, redis.env, rule_file(on_trial)).start()
    server.client.hit()
    own = set(re.findall(r"^# TYPE (headgate_\w+)", server.metrics.text(), re.MULTILINE))

    assert set(re.findall(r"`(headgate_\w+)`", PAGES["telemetry.md"].prose)) == own
    assert set(re.findall(r"`(Headgate\w+)`", PAGES["operations.md"].prose)) == ALERTS.keys()
