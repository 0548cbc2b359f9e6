//! Trial limits, on each way that a store can decide a request. The simulation adds faults and races.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use proptest::prelude::*;

use super::{request_tests::Stores, *};
use crate::{
    Descriptor, Request, Rules,
    admin::{self, CounterAction},
    model::SECOND,
    store::{Backend, Charge, Outcomes, memory::Memory},
    testing::{FakeClock, Server, seeded},
};

fn rules(descriptors: &str) -> Rules {
    Rules::from_yaml(&format!("{{domain: d, descriptors: [{descriptors}]}}")).unwrap()
}

fn request(descriptors: &str) -> Request {
    Request::new("d", descriptors.split(' ').map(|it| it.parse().unwrap()))
}

fn trial_refusals(limiter: &Limiter) -> u64 {
    limiter.active.load_full().unwrap().all_trial_refusals()
}

/// What each of a client's limits has in use: those in force, and those on trial.
async fn used(limiter: &Limiter, descriptor: &str) -> [Vec<u64>; 2] {
    let deadline = tokio::time::Instant::now() + Duration::from_secs(60);
    let request = request(descriptor);
    let usages = admin::usage(limiter, &request, CounterAction::Read, deadline).await;
    let usage = usages.unwrap().remove(0);
    let trial = usage.trial.map(|it| it.limits).unwrap_or_default();
    [usage.limits, trial].map(|limits| limits.iter().map(|it| it.used).collect())
}

async fn served(limiter: &Limiter, descriptors: &str, times: usize) -> usize {
    let mut served = 0;
    for _ in 0..times {
        let decision = limiter.decide(&request(descriptors)).await.unwrap();
        served += usize::from(!decision.is_over_limit());
    }
    served
}

fn hourly(requests: u64) -> String {
    format!("{{unit: hour, requests_per_unit: {requests}}}")
}

fn user(in_force: u64, on_trial: u64) -> String {
    let (in_force, on_trial) = (hourly(in_force), hourly(on_trial));
    format!("{{key: user, rate_limit: {in_force}, trial_limits: [{on_trial}]}}")
}

fn in_memory(descriptors: &str) -> Builder {
    Limiter::builder(rules(descriptors)).with_clock(FakeClock::new().clock())
}

#[test]
fn a_trial_counts_and_refuses_as_its_limits_would_if_they_were_enforced() {
    let limits = [
        "[{unit: hour, requests_per_unit: 6}]",
        "[{unit: minute, requests_per_unit: 5, algorithm: gcra, charge: served}]",
        "[{unit: minute, requests_per_unit: 9, algorithm: sliding_log, block_for: 5s}, \
          {unit: minute, requests_per_unit: 7, algorithm: sliding_window, charge: served}]",
        "[{in_flight: 3}, {unit: minute, requests_per_unit: 12}], lease_key: request",
    ];
    let under = |field: &str| {
        let rule = |(key, limits)| format!("{{key: k{key}, {field}: {limits}}}");
        Vec::from_iter(limits.iter().enumerate().map(rule)).join(", ")
    };
    let descriptor = (0..4u8, 0..2u8, 0..4u64, 0..8u8, 0..5u8);
    let descriptor = descriptor.prop_map(|(rule, client, hits, kind, lease)| {
        let mut entries = vec![(format!("k{rule}"), client.to_string())];
        entries.extend((rule == 3).then(|| ("request".into(), lease.to_string())));
        match kind {
            0 => Descriptor::new(entries).refund(hits),
            _ => Descriptor::new(entries).hits(hits),
        }
    });
    let step = (0..4 * SECOND, prop::collection::vec(descriptor, 1..4));
    let redis = Server::redis();
    proptest!(seeded(30), |(steps in prop::collection::vec(step, 1..40), stop_increment: bool)| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.unwrap().block_on(async {
            let enforced = Stores::new(&redis, &under("rate_limits"), stop_increment);
            let tried = Stores::new(&redis, &under("trial_limits"), stop_increment);
            for (pause, descriptors) in steps {
                enforced.clock.advance(pause);
                tried.clock.advance(pause);
                let has_release = descriptors.iter().any(|it| it.refund && it.entries.len() > 1);
                let before = Vec::from_iter(tried.limiters.iter().map(trial_refusals));

                let is_refused = enforced.decide(descriptors.clone()).await.is_over_limit();
                assert!(!tried.decide(descriptors).await.is_over_limit());

                for (limiter, before) in tried.limiters.iter().zip(before) {
                    assert_eq!(trial_refusals(limiter) > before, is_refused && !has_release);
                }
            }
            for (enforced, tried) in enforced.limiters.iter().zip(&tried.limiters) {
                for client in (0..8).map(|it| format!("k{}={}", it / 2, it % 2)) {
                    assert_eq!(used(tried, &client).await[1], used(enforced, &client).await[0]);
                }
            }
        });
    });
}

#[tokio::test]
async fn only_requests_that_were_served_count_as_its_refusals() {
    let limiter = in_memory(&user(5, 2)).build();
    assert_eq!(served(&limiter, "user=a", 8).await, 5);
    assert_eq!(trial_refusals(&limiter), 3);
    assert_eq!(used(&limiter, "user=a").await, [[8], [8]]);
    // Two descriptors on one rule are one request.
    assert_eq!(served(&limiter, "user=b user=c", 3).await, 3);
    assert_eq!(trial_refusals(&limiter), 4);
}

#[tokio::test]
async fn a_served_trial_does_not_count_refused_requests_however_many_come_at_once() {
    let redis = Server::redis();
    let rules = "{key: user, rate_limit: {unit: hour, requests_per_unit: 2}}, \
        {key: team, trial_limits: [{unit: hour, requests_per_unit: 4, charge: served}]}";
    for limiter in Stores::new(&redis, rules, false).limiters {
        assert_eq!(served(&limiter, "user=a team=t", 3).await, 2);
        let flood = ["user=a team=t"; 50].into_iter().chain(["user=b team=t"]);
        let calls = flood.map(|descriptors| served(&limiter, descriptors, 1));
        let verdicts = futures_util::future::join_all(calls).await;
        limiter.flush().await;

        assert_eq!(verdicts.iter().sum::<usize>(), 1);
        assert_eq!(used(&limiter, "team=t").await[1], [3]);
        assert_eq!(trial_refusals(&limiter), 0);
    }
}

#[tokio::test]
async fn edits_of_a_trial_leave_the_real_count_alone() {
    let without = format!("{{key: user, rate_limit: {}}}", hourly(9));
    let limiter = in_memory(&without).build();
    for (edit, on_trial) in [(user(9, 1), &[1][..]), (user(9, 4), &[2]), (without, &[])] {
        let before = used(&limiter, "user=a").await[0][0];
        limiter.set_rules(rules(&edit));
        served(&limiter, "user=a", 1).await;
        assert_eq!(used(&limiter, "user=a").await, [&[before + 1], on_trial]);
    }
}

#[tokio::test]
async fn a_trial_on_a_quota_would_refuse_only_if_the_other_quotas_were_spent() {
    let limiter = in_memory(&format!(
        "{{key: a, quota_mode: true, rate_limit: {}, trial_limits: [{}]}}, \
         {{key: b, quota_mode: true, rate_limit: {}}}",
        hourly(4),
        hourly(1),
        hourly(3)
    ));
    let limiter = limiter.build();
    assert_eq!(served(&limiter, "a=1 b=1", 6).await, 4);
    assert_eq!(trial_refusals(&limiter), 1);
}

#[tokio::test]
async fn a_flood_of_trial_counters_evicts_no_real_one() {
    let descriptors = format!("{}, {{key: ip, trial_limits: [{}]}}", user(2, 1), hourly(0));
    let limiter = in_memory(&descriptors).memory(|| Arc::new(Memory::new(8)));
    let limiter = limiter.build();
    served(&limiter, "user=a", 1).await;
    for client in 0..100 {
        assert_eq!(served(&limiter, &format!("ip={client}"), 1).await, 1);
    }
    assert_eq!(served(&limiter, "user=a", 2).await, 1);
}

#[tokio::test]
async fn a_library_lease_frees_its_place_on_trial_too() {
    let rule = "{key: user, lease_key: job, rate_limit: {in_flight: 3}, \
        trial_limits: [{in_flight: 1}]}";
    let (limiter, request) = (in_memory(rule).build(), request("user=a"));
    let first = limiter.lease(&request).await.unwrap();
    drop(limiter.lease(&request).await.unwrap());
    assert_eq!(used(&limiter, "user=a").await, [[1], [1]]);
    drop(first);
    assert_eq!(used(&limiter, "user=a").await, [[0], [0]]);
    assert_eq!(trial_refusals(&limiter), 1);
}

/// Counts real limits in memory, and never answers for a trial.
struct DeafToTrials(Arc<Memory>);

impl Backend for DeafToTrials {
    fn send(self: Arc<Self>, charges: Vec<Charge>) -> Outcomes {
        match charges.iter().any(|it| it.key.is_trial) {
            true => stream::pending().boxed(),
            false => self.0.clone().send(charges),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn no_call_waits_for_a_trial_or_is_failed_by_one() {
    let store = Arc::new(DeafToTrials(Arc::new(Memory::new(8))));
    let builder = in_memory(&user(20_000, 1)).shared_store(store, 8);
    let limiter = builder.failure_mode(FailureMode::Deny).build();
    let started = tokio::time::Instant::now();
    // More than may wait for the store.
    assert_eq!(served(&limiter, "user=a", 20_001).await, 20_000);
    assert_eq!(started.elapsed(), Duration::ZERO);
    assert_eq!(limiter.failure_mode_decisions(), 0);
    assert_eq!(used(&limiter, "user=a").await, [vec![20_001], vec![]]);
}

#[tokio::test]
async fn a_request_that_is_served_past_a_cached_refusal_is_on_trial() {
    let with = |field: &str| user(6, 20).replace("key: user", &format!("key: user, {field}"));
    let spare = format!(
        "{{key: credit, quota_mode: true, rate_limit: {}}}",
        hourly(99)
    );
    let setups = [
        (with("shadow_mode: true"), false, 10),
        (user(6, 20), true, 10),
        (format!("{}, {spare}", with("quota_mode: true")), false, 0),
    ];
    for (descriptors, shadow_mode, refusals) in setups {
        let options = Options {
            shadow_mode,
            ..Options::default()
        };
        let limiter = in_memory(&descriptors)
            .options(options)
            .local_cache(1 << 16)
            .build();

        assert_eq!(served(&limiter, "user=a credit=a", 30).await, 30);

        assert_eq!(used(&limiter, "user=a").await[1], [30]);
        assert_eq!(trial_refusals(&limiter), refusals);
    }
}

#[test]
fn a_rule_that_is_only_on_trial_is_explained_as_that_alone() {
    let rules = rules(&format!("{{key: user, trial_limits: [{}]}}", hourly(1)));

    let reasons = rules.why_no_limit("d", &request("user=a").descriptors[0].entries);

    assert_eq!(
        reasons,
        ["the rule `user` matches, but its limits are only on trial"]
    );
}
