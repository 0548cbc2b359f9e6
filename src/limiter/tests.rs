//! Deciding, on a fake clock. The replay in `integration-test/` holds the reference's own answers.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use futures_util::FutureExt;
use parking_lot::Mutex;

use super::*;
use crate::{
    algorithm::{SECOND, tests::START},
    descriptor::{Descriptor, Override},
    store::{Settling, stop_increment::StopIncrement},
};

/// Counts in memory, shows what it was asked, and fails on demand.
#[derive(Clone, Default)]
struct Spy(Arc<Seen>);

#[derive(Default)]
struct Seen {
    counters: Mutex<foldhash::HashMap<String, crate::Counter>>,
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
                charge.apply_to(
                    self.0
                        .counters
                        .lock()
                        .entry(String::from_utf8_lossy(charge.key()).into())
                        .or_default(),
                );
            }
        }
        Box::pin(async {})
    }
}

fn limiter(rule: &str) -> (Limiter, Spy) {
    let (rules, spy) = (
        Rules::from_yaml(&format!(
            "{{domain: shop, descriptors: [{{key: user, {rule}}}]}}"
        ))
        .unwrap(),
        Spy::default(),
    );
    (
        Limiter {
            clock: Clock::fake(START),
            ..Limiter::with_store(rules, spy.clone())
        },
        spy,
    )
}

fn cached(rule: &str) -> (Limiter, Spy) {
    let (mut limiter, spy) = limiter(rule);
    limiter.counting.refusals = Some(Arc::new(RefusalCache::new(1 << 20)));
    (limiter, spy)
}

fn decide<const N: usize>(
    limiter: &Limiter,
    descriptors: [Descriptor; N],
) -> Result<Decision, Error> {
    limiter
        .decide(&Request::new("shop", descriptors))
        .now_or_never()
        .unwrap()
}

fn ask(limiter: &Limiter, value: &str, hits: u64) -> Result<Decision, Error> {
    decide(limiter, [Descriptor::new([("user", value)]).hits(hits)])
}

fn admits(limiter: &Limiter, hits: u64) -> bool {
    !ask(limiter, "a", hits).unwrap().is_over_limit()
}

/// What is stored outlives a release, so a change here needs a migration.
#[test]
fn key_formats_are_pinned() {
    let (plain, scripted) = (
        "rate_limit: {unit: hour}",
        "rate_limit: {unit: hour, unit_multiplier: 2}",
    );
    for (rule, format, value, key) in [
        (
            plain,
            KeyFormat::Reference,
            "a_{b}",
            "p:shop_user_a_{b}_1767225600",
        ),
        (
            plain,
            KeyFormat::Escaped,
            "a_{b}",
            "p:shop_user_a%5F%7Bb%7D_hour_1767225600",
        ),
        (
            scripted,
            KeyFormat::Reference,
            "a|{b}=%",
            "p:hg1|shop|user=a%7C%7Bb%7D%3D%25|",
        ),
        (
            &format!("value: 'a*', share_threshold: true, {plain}"),
            KeyFormat::Reference,
            "ab",
            "p:shop_user_a*_1767225600",
        ),
        (
            &format!("value: 'a*', share_threshold: true, {scripted}"),
            KeyFormat::Reference,
            "ab",
            "p:hg1|shop|user=~a*|",
        ),
        (
            &format!("value: '/{{id}}', match: path, {plain}"),
            KeyFormat::Reference,
            "/7?x",
            "p:shop_user_/7_1767225600",
        ),
        (
            &format!("value: '::/0', match: cidr, {scripted}"),
            KeyFormat::Reference,
            "0:0::A",
            "p:hg1|shop|user=::a|",
        ),
    ] {
        let (mut limiter, spy) = limiter(rule);
        (limiter.options.key_prefix, limiter.options.key_format) = ("p:".into(), format);
        ask(&limiter, value, 1).unwrap();
        assert_eq!(Vec::from_iter(spy.0.counters.lock().keys()), [key]);
    }
}

#[test]
fn an_overrides_key_names_its_window() {
    let (limiter, spy) = limiter("value: other");
    let limit = Some(Override {
        requests: 1,
        unit: Some(crate::Unit::Hour),
        multiplier: Some(2),
    });
    decide(
        &limiter,
        [Descriptor {
            limit,
            ..Descriptor::new([("user", "a")])
        }],
    )
    .unwrap();
    assert_eq!(
        Vec::from_iter(spy.0.counters.lock().keys()),
        ["hg1|shop|user=a|7200|"]
    );
}

#[test]
fn a_refund_of_nothing_is_never_refused() {
    let (limiter, _) = limiter("rate_limit: {unit: hour, requests_per_unit: 1}");
    assert!(!admits(&limiter, 2));
    assert!(
        !decide(&limiter, [Descriptor::new([("user", "a")]).refund(0)])
            .unwrap()
            .over_limit
    );
}

#[test]
fn a_cached_refusal_gives_a_larger_addend_its_own_wait_under_gcra() {
    let (limiter, spy) = cached("rate_limit: {unit: hour, requests_per_unit: 10, algorithm: gcra}");
    assert_eq!(
        [10, 1, 7].map(|hits| ask(&limiter, "a", hits).unwrap().statuses[0].reset_seconds),
        [3_600, 360, 2_520]
    );
    assert_eq!(spy.0.charges.load(Relaxed), 2);
}

#[test]
fn a_refund_elsewhere_is_noticed_whichever_addend_checks() {
    let rule = "rate_limit: {unit: hour, requests_per_unit: 10}";
    let ((limiter, spy), (mut other, _)) = (cached(rule), self::limiter(rule));
    other.counting.store = Arc::new(spy);
    assert!(!admits(&limiter, 11));
    decide(&other, [Descriptor::new([("user", "a")]).refund(4)]).unwrap();
    limiter.clock.advance(4 * SECOND);
    assert_eq!([admits(&limiter, 5), admits(&limiter, 1)], [false, true]);
}

#[test]
fn a_cached_shadow_quota_does_not_hold_back_an_ordinary_rule() {
    let daily = |limit| format!("rate_limit: {{unit: day, requests_per_unit: {limit}}}");
    let (shadow, quota, ordinary) = (daily(0), daily(0), daily(3));
    let (mut limiter, spy) = cached(&format!(
        "{ordinary}}}, {{key: s, quota_mode: true, shadow_mode: true, {shadow}}}, {{key: q, quota_mode: true, {quota}"
    ));
    (limiter.counting.store, limiter.counting.stop_increment) =
        (Arc::new(StopIncrement::new(Arc::new(spy))), true);
    let refuses = |round| {
        decide(
            &limiter,
            [("s", "a"), ("q", round), ("user", "a")].map(|entry| Descriptor::new([entry])),
        )
        .unwrap()
        .over_limit
    };
    assert_eq!(
        ["1", "2", "3", "4"].map(refuses),
        [false, false, false, true]
    );
}

#[test]
fn a_status_shows_the_longest_refusal_else_the_least_left() {
    let (limiter, _) = limiter(
        "rate_limits: [{unit: second, requests_per_unit: 2}, {unit: minute, requests_per_unit: 3}]",
    );
    let shown = |hits| {
        let status = ask(&limiter, "a", hits).unwrap().statuses[0].clone();
        (
            status.over_limit,
            status.limit().unwrap().0,
            status.remaining,
            status.reset_seconds,
        )
    };
    assert_eq!(
        [shown(1), shown(2), shown(1)],
        [(false, 2, 1, 1), (true, 2, 0, 1), (true, 3, 0, 60)]
    );
}

#[test]
fn a_cached_refusal_asks_nothing_and_ends_on_time() {
    for algorithm in ["fixed_window", "sliding_log", "sliding_window", "gcra"] {
        let (limiter, spy) = cached(&format!(
            "rate_limit: {{unit: second, requests_per_unit: 1, algorithm: {algorithm}}}"
        ));
        assert!(admits(&limiter, 1) && !admits(&limiter, 1));
        limiter.clock.advance(SECOND - 1);
        assert!(!admits(&limiter, 1));
        assert_eq!(spy.0.charges.load(Relaxed), 2, "{algorithm}");
        limiter.clock.advance(SECOND / 12 + 2);
        assert!(admits(&limiter, 1), "{algorithm}");
    }
}

#[test]
fn a_cached_refusal_does_not_answer_a_smaller_addend() {
    let (limiter, _) =
        cached("rate_limit: {unit: hour, requests_per_unit: 5, algorithm: sliding_log}");
    assert_eq!(
        [3, 3, 4, 2, 1].map(|hits| admits(&limiter, hits)),
        [true, false, false, true, false]
    );
}

#[test]
fn an_ageing_refusal_notices_a_reset_elsewhere() {
    let (limiter, spy) = cached("rate_limit: {unit: hour, requests_per_unit: 1}");
    assert!(!admits(&limiter, 2));
    spy.0.counters.lock().clear();
    assert!(!admits(&limiter, 1));
    limiter.clock.advance(4 * SECOND);
    assert_eq!([admits(&limiter, 1), admits(&limiter, 1)], [true, false]);
}

#[test]
fn the_failure_mode_decides_what_the_store_fails() {
    let local = FailureMode::Local {
        store: Arc::new(Spy::default()),
        share: 0.5,
    };
    for (mode, verdicts) in [
        (FailureMode::Error, [None; 3]),
        (FailureMode::Allow, [Some(false); 3]),
        (FailureMode::Deny, [Some(true); 3]),
        (local, [Some(false), Some(false), Some(true)]),
    ] {
        let (mut limiter, spy) = limiter("rate_limit: {unit: hour, requests_per_unit: 4}");
        limiter.counting.failure_mode = mode;
        spy.0.is_down.store(true, Relaxed);
        assert_eq!(
            [(); 3].map(|()| ask(&limiter, "a", 1)
                .ok()
                .map(|decision| decision.over_limit)),
            verdicts
        );
    }
}

#[test]
fn a_descriptors_text_reads_back_the_same() {
    let descriptor = Descriptor::new([("a=b", r"c,d=\"), ("", ""), ("path", r"C:\x")]);
    assert_eq!(descriptor.to_string().parse(), Ok(descriptor));
    assert!(
        "user"
            .parse::<Descriptor>()
            .unwrap_err()
            .to_string()
            .contains("`user` is not key=value")
    );
}
