//! Listing on a fake clock and the memory store. What is listed is held against what was sent.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;
use crate::{
    Descriptor, Request, Rules,
    admin::{CounterAction, usage},
    limiter::{KeyFormat, Options},
    model::SECOND,
    testing::{FakeClock, seeded},
};

struct Bench {
    clock: FakeClock,
    limiter: Arc<Limiter>,
    counters: Counters,
}

const FORMATS: [KeyFormat; 2] = [KeyFormat::Reference, KeyFormat::Escaped];
const DAY: &str = "rate_limit: {unit: day, requests_per_unit: 10}";
const GCRA: &str = "rate_limit: {unit: day, requests_per_unit: 10, algorithm: gcra}";

impl Bench {
    /// `LIMIT` in the rules stands for `limit`.
    fn new(rules: &str, limit: &str, key_format: KeyFormat) -> Self {
        let (clock, memory) = (
            FakeClock::new(),
            Arc::new(Memory::new(100_000).keeping_names(true)),
        );
        // No two windows start together.
        clock.advance((86_400 + 3_600 + 61) * SECOND);
        let options = Options {
            key_format,
            key_prefix: "p_*:".into(),
            ..Options::default()
        };
        let rules = Rules::from_yaml(&rules.replace("LIMIT", limit)).unwrap();
        let builder = Limiter::builder(rules)
            .options(options)
            .with_clock(clock.clock());
        let limiter = Arc::new(builder.in_memory(memory.clone()).build());
        let counters = Counters::new(limiter.clone(), CounterStore::Memory(memory));
        Self {
            clock,
            limiter,
            counters,
        }
    }

    async fn send(&self, domain: &str, descriptor: &str, limit: Option<&str>) {
        let request = Request::new(domain, [descriptor.parse().unwrap()]);
        let request = request.with_override(limit.map(|it| it.parse().unwrap()));
        self.limiter.decide(&request).await.unwrap();
    }

    async fn list_by(&self, query: CounterQuery) -> Vec<ListedCounter> {
        let mut query = CounterQuery {
            domain: "d".into(),
            ..query
        };
        let mut counters = Vec::new();
        loop {
            let page = self.counters.page(&query).await.unwrap();
            assert_eq!(page.complete, page.next.is_none());
            counters.extend(page.counters);
            query.cursor = page.next;
            if query.cursor.is_none() {
                counters.sort_by(|one, other| one.descriptor.cmp(&other.descriptor));
                return counters;
            }
        }
    }

    async fn list(&self) -> Vec<ListedCounter> {
        self.list_by(CounterQuery::default()).await
    }

    async fn clients(&self) -> Vec<String> {
        self.list()
            .await
            .into_iter()
            .map(|it| it.descriptor)
            .collect()
    }
}

const EVERY_MATCHER: &str = "
domain: d
keys: {ip: {ipv4_prefix: 24}, token: {secret: true}, mail: {lowercase: true}}
descriptors:
- {key: user, LIMIT, descriptors: [{key: act_ion, LIMIT}, {key: path, value: '/a*', share_threshold: true, LIMIT}]}
- {key: user, value: a_b, LIMIT}
- {key: path, value: /login, LIMIT}
- {key: path, value: '/{page}', match: path, LIMIT}
- {key: path, value: '/x/*', share_threshold: true, LIMIT}
- {key: path, value: '/re/.+', match: regex, LIMIT}
- {key: ip, value: 10.0.0.0/8, match: cidr, LIMIT}
- {key: ip, value: '192.0.2.1*', LIMIT}
- {key: ip, LIMIT}
- {key: token, value: 'free_*', LIMIT}
- {key: token, LIMIT}
- {key: mail, LIMIT}
- {key: 'x-*', LIMIT}
";

fn any_descriptor() -> impl Strategy<Value = Descriptor> {
    let entry = |key: &'static str, values: &'static str| values.prop_map(move |it| (key, it));
    let text = "[ab_~%|={}, é\\\\]{0,5}";
    let one = prop_oneof![
        entry("user", text),
        entry("path", "/(login|cart|x/a|x/\\*|re/a_b)(\\?q)?"),
        entry(
            "ip",
            "(10\\.1\\.[12]\\.7|192\\.0\\.2\\.(1|2|15)|2001:db8::1|no_address)"
        ),
        entry("token", "(free_)?[ab]"),
        entry("mail", "[Aa]_@[Bb]"),
        entry("x-a_b", text),
    ];
    let second = prop_oneof![entry("act_ion", text), entry("path", "/a[_b]")];
    prop_oneof![
        one.prop_map(|it| Descriptor::new([it])),
        (entry("user", text), second).prop_map(|(a, b)| Descriptor::new([a, b])),
    ]
}

async fn assert_lists_what_was_sent(bench: &Bench, sent: &[Descriptor]) {
    let limiter = &*bench.limiter;
    for descriptor in sent {
        limiter
            .decide(&Request::new("d", [descriptor.clone()]))
            .await
            .unwrap();
    }
    let listed = bench.list().await;
    let mut unclaimed = BTreeMap::from_iter(listed.iter().map(|it| (it.counter.clone(), it)));
    for descriptor in sent {
        let request = Request::new("d", [descriptor.clone()]);
        let deadline = tokio::time::Instant::now() + SCAN_TIMEOUT;
        let usages = usage(limiter, &request, CounterAction::Read, deadline)
            .await
            .unwrap();
        let Some(rule) = &usages[0].rule else {
            continue;
        };
        let counter = listed.iter().find(|it| it.counter == usages[0].counter);
        let counter = counter.unwrap_or_else(|| panic!("{descriptor} is not listed"));
        unclaimed.remove(&counter.counter);
        assert_eq!(
            counter.limits[0].used, usages[0].limits[0].used,
            "{descriptor}"
        );
        let rules = counter.rule.as_deref().unwrap_or_default();
        assert!(
            rules.split(" or ").any(|it| it == rule),
            "{descriptor} is under {rules}"
        );

        let value = descriptor.entries.last().map(|it| it.value.clone());
        let found = bench
            .list_by(CounterQuery {
                value,
                ..CounterQuery::default()
            })
            .await;
        assert!(
            found.iter().any(|it| it.counter == counter.counter),
            "{descriptor} by value"
        );
    }
    assert!(unclaimed.is_empty());
}

#[test]
fn every_counter_is_listed_with_its_rule_and_is_found_by_its_clients_value() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .unwrap();
    proptest!(seeded(60), |(sent in prop::collection::vec(any_descriptor(), 1..12))| {
        for (limit, format) in [(DAY, FORMATS[0]), (DAY, FORMATS[1]), (GCRA, FORMATS[0])] {
            runtime.block_on(async {
                assert_lists_what_was_sent(&Bench::new(EVERY_MATCHER, limit, format), &sent).await;
            });
        }
    });
}

#[tokio::test]
async fn a_key_that_reads_as_two_clients_names_both() {
    let rules = "{domain: d, descriptors: [{key: a, LIMIT, descriptors: [{key: b, LIMIT}]}]}\n---\n\
        {domain: d_a, descriptors: [{key: c, LIMIT}]}";
    let [joined, escaped] = FORMATS.map(|format| Bench::new(rules, DAY, format));
    for bench in [&joined, &escaped] {
        bench.send("d", "a=1,b=2", None).await;
        bench.send("d", "a=1_x", None).await;
        bench.send("d_a", "c=3", None).await;
    }
    let expected = [
        "a=1,b=2 or a=1_b_2",
        "a=1_x",
        "a=c_3 in domain d or c=3 in domain d_a",
    ];
    assert_eq!(joined.clients().await, expected);
    assert_eq!(joined.list().await[0].ambiguous, ["a=1,b=2", "a=1_b_2"]);
    assert_eq!(escaped.clients().await, ["a=1,b=2", "a=1_x"]);
}

#[tokio::test]
async fn a_value_that_is_full_of_underscores_is_still_listed() {
    let rules = "{domain: d, descriptors: [{key: a, LIMIT, descriptors: [{key: '*', LIMIT}]}]}";
    let bench = Bench::new(rules, DAY, KeyFormat::Reference);
    bench
        .send("d", &format!("a={}", "_".repeat(900)), None)
        .await;
    let [counter] = &bench.list().await[..] else {
        panic!("one counter is in use")
    };
    assert!(counter.ambiguous.len() <= 8);
    assert!(counter.warnings.iter().any(|it| it.contains("more ways")));
}

#[tokio::test]
async fn a_counter_leaves_the_list_when_nothing_is_in_use() {
    let rules = "{domain: d, descriptors: [{key: a, LIMIT}]}";
    for limit in [DAY, GCRA] {
        let bench = Bench::new(rules, limit, KeyFormat::Reference);
        bench.send("d", "a=1", None).await;
        assert_eq!(bench.clients().await, ["a=1"]);
        // The key of the day before has not quite expired.
        bench.clock.advance((86_400 - 3_661) * SECOND);
        assert!(bench.clients().await.is_empty());
    }
}

#[tokio::test]
async fn an_override_is_listed_with_its_window_and_no_size() {
    for format in FORMATS {
        let bench = Bench::new("{domain: d, descriptors: [{key: a, LIMIT}]}", DAY, format);
        bench.send("d", "a=1", Some("5/hour")).await;
        bench.send("d", "a=2", Some("5/2hours")).await;
        bench.send("d", "z=3", Some("5/minute")).await;
        let listed = bench.list().await;
        let windows = listed
            .iter()
            .map(|it| it.r#override.as_ref()?.window.as_deref());
        assert_eq!(
            Vec::from_iter(windows),
            ["hour", "2 hours", "minute"].map(Some)
        );
        assert!(
            listed
                .iter()
                .all(|it| it.rule.is_none() && it.limits.is_empty())
        );
    }
}

#[tokio::test]
async fn pages_cover_a_large_store_once_and_a_key_without_a_name_is_a_gap() {
    let bench = Bench::new(
        "{domain: d, descriptors: [{key: a, LIMIT}]}",
        DAY,
        FORMATS[0],
    );
    for client in 0..12_000 {
        bench.send("d", &format!("a={client}"), None).await;
    }
    assert_eq!(bench.list().await.len(), 12_000);

    bench
        .send("d", &format!("a={}", "x".repeat(2_000)), None)
        .await;
    let mut query = CounterQuery {
        domain: "d".into(),
        top: Some(1),
        ..CounterQuery::default()
    };
    let mut pages = Vec::new();
    while pages.is_empty() || query.cursor.is_some() {
        let page = bench.counters.page(&query).await.unwrap();
        query.cursor.clone_from(&page.next);
        pages.push((page.counters.len(), page.complete, page.reasons.len()));
    }
    assert!(pages.len() > 1 && pages.iter().all(|it| it.0 == 1 && !it.1));
    assert_eq!(pages.iter().map(|it| it.2).sum::<usize>(), 1);
}

#[tokio::test]
async fn a_value_that_has_become_secret_is_not_listed_in_clear() {
    let rules = "{domain: d, descriptors: [{key: a, LIMIT}]}";
    for format in FORMATS {
        let bench = Bench::new(rules, DAY, format);
        bench.send("d", "a=top_secret", None).await;
        let secret = rules
            .replace("LIMIT", DAY)
            .replace("d, ", "d, keys: {a: {secret: true}}, ");
        bench.limiter.set_rules(Rules::from_yaml(&secret).unwrap());
        assert!(bench.clients().await.is_empty());
    }
}

#[tokio::test]
async fn a_key_that_has_outlived_its_rules_window_is_an_overrides_on_any_replica() {
    let minute = DAY.replace("day", "minute");
    let bench = Bench::new(
        "{domain: d, descriptors: [{key: a, LIMIT}]}",
        &minute,
        FORMATS[0],
    );
    bench.send("d", "a=1", Some("5/day")).await;
    let CounterStore::Memory(memory) = bench.counters.store.into_inner() else {
        panic!("it counts in memory")
    };
    let rules = format!("{{domain: d, descriptors: [{{key: a, {minute}}}]}}");
    let builder = Limiter::builder(Rules::from_yaml(&rules).unwrap()).key_prefix("p_*:");
    let other = builder
        .with_clock(bench.clock.clock())
        .in_memory(memory.clone());
    let counters = Counters::new(Arc::new(other.build()), CounterStore::Memory(memory));
    assert_eq!(Bench { counters, ..bench }.clients().await, ["a=1"]);
}
