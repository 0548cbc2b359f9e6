//! Deciding, on a fake clock. The replay in `integration-test/` holds the reference's own answers.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use futures_util::FutureExt;
use parking_lot::Mutex;

use super::*;
use crate::{
    Charge, Counter, Error, Request, Rules, Store, Unit,
    model::{Descriptor, Override, SECOND},
    store::Settling,
    testing::FakeClock,
};

/// Counts in memory, shows what it was asked, and fails on demand.
#[derive(Clone, Default)]
struct Spy(Arc<Seen>);

#[derive(Default)]
struct Seen {
    counters: Mutex<foldhash::HashMap<String, Counter>>,
    charges: AtomicUsize,
    is_down: AtomicBool,
}

impl Store for Spy {
    fn settle<'a>(&'a self, charges: &'a mut [Charge]) -> Settling<'a> {
        for charge in charges {
            self.0.charges.fetch_add(1, Relaxed);
            if self.0.is_down.load(Relaxed) {
                charge.fail("it is down");
            } else {
                let key = String::from_utf8_lossy(charge.key()).into();
                charge.apply_to(self.0.counters.lock().entry(key).or_default());
            }
        }
        Box::pin(async {})
    }
}

/// A store and a clock, which several limiters can share.
struct Bench {
    spy: Spy,
    clock: FakeClock,
}

impl Bench {
    fn new() -> Self {
        Self {
            spy: Spy::default(),
            clock: FakeClock::new(),
        }
    }

    /// `rule` has the fields of a rule for `user`, and may go on to further rules.
    fn builder(&self, rule: &str) -> Builder {
        let yaml = format!("{{domain: shop, descriptors: [{{key: user, {rule}}}]}}");
        Limiter::builder(Rules::from_yaml(&yaml).unwrap())
            .store(self.spy.clone())
            .with_clock(self.clock.clock())
    }

    fn cached(&self, rule: &str) -> Builder {
        self.builder(rule).local_cache(1 << 20)
    }

    fn keys(&self) -> Vec<String> {
        self.spy.0.counters.lock().keys().cloned().collect()
    }

    fn charges(&self) -> usize {
        self.spy.0.charges.load(Relaxed)
    }
}

fn decide<const N: usize>(
    limiter: &Limiter,
    descriptors: [Descriptor; N],
) -> Result<Decision, Error> {
    let request = Request::new("shop", descriptors);
    limiter.decide(&request).now_or_never().unwrap()
}

fn one(key: &str, value: &str) -> Descriptor {
    Descriptor::new([(key, value)])
}

fn ask(limiter: &Limiter, hits: u64) -> Decision {
    decide(limiter, [one("user", "a").hits(hits)]).unwrap()
}

fn admits(limiter: &Limiter, hits: u64) -> bool {
    !ask(limiter, hits).is_over_limit()
}

fn refusals(decision: &Decision) -> Vec<bool> {
    decision
        .statuses
        .iter()
        .map(Status::is_over_limit)
        .collect()
}

/// What is stored outlives a release, so a change here needs a migration.
#[test]
fn key_formats_are_pinned() {
    use KeyFormat::{Escaped, Reference};
    let plain = "rate_limit: {unit: hour}";
    let scripted = "rate_limit: {unit: hour, unit_multiplier: 2}";
    let shared = "value: 'a*', share_threshold: true,";
    let path = "value: '/{id}', match: path,";
    let range = "value: '::/0', match: cidr,";
    for (matching, limit, key_format, value, key) in [
        (
            "",
            plain,
            Reference,
            "a_{b}",
            "p:shop_user_a_{b}_1767225600",
        ),
        (
            "",
            plain,
            Escaped,
            "a_{b}",
            "p:shop_user_a%5F%7Bb%7D_hour_1767225600",
        ),
        (
            "",
            scripted,
            Reference,
            "a|{b}=%",
            "p:hg1|shop|user=a%7C%7Bb%7D%3D%25|",
        ),
        (shared, plain, Reference, "ab", "p:shop_user_a*_1767225600"),
        (shared, scripted, Reference, "ab", "p:hg1|shop|user=~a*|"),
        (path, plain, Reference, "/7?x", "p:shop_user_/7_1767225600"),
        (range, scripted, Reference, "0:0::A", "p:hg1|shop|user=::a|"),
    ] {
        let bench = Bench::new();
        let options = Options {
            key_prefix: "p:".into(),
            key_format,
            ..Options::default()
        };
        let limiter = bench
            .builder(&format!("{matching} {limit}"))
            .options(options)
            .build();
        decide(&limiter, [one("user", value)]).unwrap();
        assert_eq!(bench.keys(), [key]);
    }
}

#[test]
fn an_overrides_key_names_its_window() {
    let bench = Bench::new();
    let mut descriptor = one("user", "a");
    descriptor.limit = Some(Override {
        requests: 1,
        unit: Some(Unit::Hour),
        multiplier: Some(2),
    });
    decide(&bench.builder("value: other").build(), [descriptor]).unwrap();
    assert_eq!(bench.keys(), ["hg1|shop|user=a|7200|"]);
}

#[test]
fn a_refund_of_nothing_is_never_refused() {
    let limiter = Bench::new()
        .builder("rate_limit: {unit: hour, requests_per_unit: 1}")
        .build();
    assert!(!admits(&limiter, 2));
    assert!(
        !decide(&limiter, [one("user", "a").refund(0)])
            .unwrap()
            .over_limit
    );
}

#[test]
fn a_status_shows_the_longest_wait_else_the_least_left() {
    let rule =
        "rate_limits: [{unit: second, requests_per_unit: 2}, {unit: minute, requests_per_unit: 5}]";
    let limiter = Bench::new().builder(rule).build();
    let shown = |hits| {
        let status = ask(&limiter, hits).statuses[0].clone();
        (
            status.over_limit,
            status.limit().unwrap().0,
            status.remaining,
            status.reset_seconds,
        )
    };
    assert_eq!(shown(1), (false, 2, 1, 1));
    assert_eq!(shown(2), (true, 2, 0, 1));
    // The minute has room for these, but not for their retry.
    assert_eq!(shown(2), (true, 5, 0, 60));
}

#[test]
fn the_wait_covers_another_descriptor_that_the_refused_request_has_filled() {
    let rules = "rate_limit: {unit: second, requests_per_unit: 1, algorithm: gcra}}, \
        {key: org, rate_limit: {unit: day, requests_per_unit: 2}";
    let limiter = Bench::new().builder(rules).build();
    let both = || decide(&limiter, [one("user", "a"), one("org", "o")]).unwrap();
    assert!(!both().over_limit);
    let refused = both();
    assert_eq!(refusals(&refused), [true, false]);
    assert_eq!(refused.retry_after().unwrap().as_secs(), 86_400);
    assert_eq!(refused.statuses[0].reset_seconds, 86_400);
}

#[test]
fn a_cached_refusal_asks_nothing_and_ends_on_time() {
    for algorithm in ["fixed_window", "sliding_log", "sliding_window", "gcra"] {
        let bench = Bench::new();
        let rule =
            format!("rate_limit: {{unit: second, requests_per_unit: 1, algorithm: {algorithm}}}");
        let limiter = bench.cached(&rule).build();
        assert!(admits(&limiter, 1) && !admits(&limiter, 1));
        bench.clock.advance(SECOND - 1);
        assert!(!admits(&limiter, 1));
        assert_eq!(bench.charges(), 2, "{algorithm}");
        bench.clock.advance(SECOND / 12 + 2);
        assert!(admits(&limiter, 1), "{algorithm}");
    }
}

#[test]
fn with_the_cache_each_addend_has_its_own_verdict_and_wait() {
    let rule = "rate_limit: {unit: hour, requests_per_unit: 10, algorithm: gcra}";
    let limiter = Bench::new().cached(rule).build();
    let waits =
        [8, 3, 7, 2, 7].map(|hits| ask(&limiter, hits).retry_after().map(|it| it.as_secs()));
    assert_eq!(waits, [None, Some(360), Some(1_800), None, Some(2_520)]);
}

#[test]
fn the_cache_keeps_charging_the_other_limits() {
    let bench = Bench::new();
    let rule = "rate_limits: [{unit: hour, requests_per_unit: 1000}, {unit: day, requests_per_unit: 5000}]";
    let limiter = bench.cached(rule).build();
    for _ in 0..10 {
        ask(&limiter, 800);
    }
    bench.clock.advance(3_600 * SECOND);
    assert!(!admits(&limiter, 0));
}

#[test]
fn a_refund_elsewhere_is_noticed_whichever_addend_checks() {
    let bench = Bench::new();
    let rule = "rate_limit: {unit: hour, requests_per_unit: 10}";
    let limiter = bench.cached(rule).build();
    assert!(!admits(&limiter, 11));
    decide(&bench.builder(rule).build(), [one("user", "a").refund(9)]).unwrap();
    assert!(!admits(&limiter, 1));
    bench.clock.advance(4 * SECOND);
    assert_eq!([admits(&limiter, 5), admits(&limiter, 4)], [true, false]);
}

#[test]
fn a_cached_refusal_stands_while_the_store_is_down() {
    let bench = Bench::new();
    let rule = "rate_limit: {unit: hour, requests_per_unit: 1, algorithm: gcra, charge: always}";
    let limiter = bench.cached(rule).failure_mode(FailureMode::Allow).build();
    assert!(admits(&limiter, 1) && !admits(&limiter, 1));
    bench.spy.0.is_down.store(true, Relaxed);
    bench.clock.advance(60 * SECOND);
    assert!(!admits(&limiter, 1));
}

#[test]
fn a_cached_shadow_quota_does_not_hold_back_an_ordinary_rule() {
    let rules = "rate_limit: {unit: day, requests_per_unit: 3}}, \
        {key: s, quota_mode: true, shadow_mode: true, rate_limit: {unit: day, requests_per_unit: 0}}, \
        {key: q, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 0}";
    let limiter = Bench::new().cached(rules).stop_increment(true).build();
    let refuses = |round| {
        let descriptors = [one("s", "a"), one("q", round), one("user", "a")];
        decide(&limiter, descriptors).unwrap().over_limit
    };
    assert_eq!(
        ["1", "2", "3", "4"].map(refuses),
        [false, false, false, true]
    );
}

#[test]
fn stop_increment_reports_each_refusal_beside_a_cached_one() {
    let rules = "rate_limit: {unit: minute, requests_per_unit: 1, algorithm: gcra}}, \
        {key: org, rate_limit: {unit: day, requests_per_unit: 1, algorithm: sliding_log}";
    let limiter = Bench::new().cached(rules).stop_increment(true).build();
    let both = || decide(&limiter, [one("user", "a"), one("org", "o")]).unwrap();
    assert!(!both().over_limit && !admits(&limiter, 1));
    assert_eq!(refusals(&both()), [true, true]);
}

#[test]
fn the_failure_mode_decides_what_the_store_fails() {
    let local = FailureMode::Local { share: 0.5 };
    for (mode, verdicts) in [
        (FailureMode::Error, [None; 3]),
        (FailureMode::Allow, [Some(false); 3]),
        (FailureMode::Deny, [Some(true); 3]),
        (local, [Some(false), Some(false), Some(true)]),
    ] {
        let bench = Bench::new();
        let builder = bench.builder("rate_limit: {unit: hour, requests_per_unit: 4}");
        let limiter = builder.failure_mode(mode).build();
        bench.spy.0.is_down.store(true, Relaxed);
        let verdict = || Some(decide(&limiter, [one("user", "a")]).ok()?.over_limit);
        assert_eq!([verdict(), verdict(), verdict()], verdicts);
    }
}

#[test]
fn a_charge_that_has_waited_is_not_taken_for_a_step_of_the_clock() {
    let bench = Bench::new();
    let limiter = bench
        .builder("rate_limit: {unit: minute, requests_per_unit: 1, algorithm: gcra}")
        .build();
    let request = Request::new("shop", [one("user", "a")]);
    let (_, plan) = limiter.plan(&request, Purpose::Decide).unwrap();
    let early = plan.rows[0].charge().unwrap().clone();

    bench.clock.advance(30 * SECOND);
    assert!(admits(&limiter, 1));
    bench.spy.settle(&mut [early]).now_or_never();
    assert_eq!(ask(&limiter, 1).retry_after().unwrap().as_secs(), 60);
}

#[test]
fn a_descriptors_text_reads_back_the_same() {
    let descriptor = Descriptor::new([("a=b", r"c,d=\"), ("", ""), ("path", r"C:\x")]);
    assert_eq!(descriptor.to_string().parse(), Ok(descriptor));
    let mistake = "user".parse::<Descriptor>().unwrap_err();
    assert!(mistake.to_string().contains("`user` is not key=value"));
}
