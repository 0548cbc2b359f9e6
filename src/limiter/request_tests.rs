//! Whole requests, on each way that a store can decide one. The simulation adds faults and races.

use std::sync::Arc;

use futures_util::FutureExt;
use proptest::prelude::*;

use super::*;
use crate::{
    Descriptor, RedisConfig, Request, Rules,
    model::SECOND,
    store::{
        Backend, Charge, Outcomes,
        memory::Memory,
        redis::{RedisOptions, ScriptKeys},
    },
    testing::{FakeClock, Server, seeded},
};

/// Counts in memory, but takes no transaction.
struct StepByStep(Arc<Memory>);

impl Backend for StepByStep {
    fn send(self: Arc<Self>, charges: Vec<Charge>) -> Outcomes {
        self.0.clone().send(charges)
    }
}

/// Limiters with one clock and one set of rules, each on a store of its own.
pub(super) struct Stores {
    pub clock: FakeClock,
    pub limiters: Vec<Limiter>,
}

impl Stores {
    pub fn new(redis: &Server, rules: &str, stop_increment: bool) -> Self {
        let clock = FakeClock::new();
        let rules = format!("{{domain: d, descriptors: [{rules}]}}");
        let builder = || {
            let builder = Limiter::builder(Rules::from_yaml(&rules).unwrap());
            let builder = builder.key_prefix(fastrand::u64(..).to_string());
            builder
                .with_clock(clock.clock())
                .stop_increment(stop_increment)
        };
        let on_redis = |script_keys| {
            let config = RedisConfig::single(format!("unix://{}", redis.address()));
            let options = RedisOptions {
                script_keys,
                ..config.check().unwrap().options
            };
            builder().start_redis(&options, None, 100).0
        };
        let step_by_step = Arc::new(StepByStep(Arc::new(Memory::new(1_000))));
        let builders = [
            builder().shared_store(Arc::new(Memory::new(1_000)), 100),
            builder().shared_store(step_by_step, 100),
            on_redis(ScriptKeys::Many),
            on_redis(ScriptKeys::One),
        ];
        let limiters = builders.map(Builder::build).into();
        Self { clock, limiters }
    }

    /// The decision, which must be the same on every store.
    pub async fn decide(&self, descriptors: Vec<Descriptor>) -> Decision {
        let request = Request::new("d", descriptors);
        let mut decisions = Vec::new();
        for limiter in &self.limiters {
            decisions.push(limiter.decide(&request).await.unwrap());
            limiter.flush().await;
        }
        // What is left on a counter may be read before or after the request's other charges on it.
        let counters = request.descriptors.iter().map(|it| &it.entries[0]);
        let mut earlier = counters.clone().enumerate();
        let has_repeat =
            earlier.any(|(place, it)| counters.clone().take(place).any(|other| other == it));
        let verdicts =
            |it: &Decision| Vec::from_iter(it.statuses().iter().map(Status::is_over_limit));
        for (store, decision) in decisions.iter().enumerate() {
            let case = format!("store {store}: {request:?}");
            assert_eq!(verdicts(decision), verdicts(&decisions[0]), "{case}");
            if !has_repeat {
                assert_eq!(decision, &decisions[0], "{case}");
            }
        }
        decisions.remove(0)
    }

    /// For each descriptor, what it has left, or `None` if it is refused. `user=a+2` has two hits.
    async fn ask(&self, descriptors: &str) -> Vec<Option<u64>> {
        let parse = |text: &str| {
            let (entries, hits) = text.split_once('+').unwrap_or((text, "1"));
            entries
                .parse::<Descriptor>()
                .unwrap()
                .hits(hits.parse().unwrap())
        };
        let decision = self
            .decide(descriptors.split(' ').map(parse).collect())
            .await;
        let left = |status: &Status| status.remaining().filter(|_| !status.is_over_limit());
        decision.statuses().iter().map(left).collect()
    }
}

const ONE_USER: &str = "{key: user, rate_limit: {unit: day, requests_per_unit: 1}}";

fn team(fields: &str) -> String {
    format!("{ONE_USER}, {{key: team, {fields}}}")
}

#[tokio::test]
async fn a_served_limit_counts_only_served_requests() {
    let redis = Server::redis();
    for algorithm in ["fixed_window", "sliding_log", "sliding_window", "gcra"] {
        let limit =
            format!("unit: day, requests_per_unit: 2, algorithm: {algorithm}, charge: served");
        let stores = Stores::new(&redis, &team(&format!("rate_limit: {{{limit}}}")), false);
        assert_eq!(stores.ask("user=a team=t").await, [Some(0), Some(1)]);
        assert_eq!(stores.ask("team=t user=a").await, [Some(1), None]);
        assert_eq!(stores.ask("user=b team=t").await, [Some(0), Some(0)]);
        // The user's own limit counts every hit.
        assert_eq!(stores.ask("user=c team=t").await, [Some(0), None]);
        assert_eq!(stores.ask("user=c").await, [None]);
    }
}

#[tokio::test]
async fn a_rules_other_limits_count_a_request_that_is_not_served() {
    let redis = Server::redis();
    let limits = "rate_limits: [{unit: day, requests_per_unit: 3, charge: served}, \
        {unit: minute, requests_per_unit: 5, charge: admitted}]";
    let stores = Stores::new(&redis, &team(limits), false);
    for left in [2, 2, 2, 1, 0] {
        assert_eq!(stores.ask("user=a team=t").await[1], Some(left));
    }
    stores.clock.advance(60 * SECOND);
    assert_eq!(stores.ask("team=t+0").await, [Some(2)]);
}

#[tokio::test]
async fn a_refused_request_holds_nothing_and_blocks_no_rule_that_had_room() {
    let redis = Server::redis();
    let rule = "lease_key: request, rate_limit: {unit: day, requests_per_unit: 10, block_for: 1h}";
    for stop_increment in [false, true] {
        let stores = Stores::new(&redis, &team(rule), stop_increment);
        stores.ask("user=a").await;
        for name in ["x", "y"] {
            let asked = format!("team=t,request={name}+8 user=a");
            assert_eq!(stores.ask(&asked).await, [Some(10), None]);
        }
        // A true cost counts all the same.
        assert_eq!(stores.ask("team=t+3 user=a").await, [Some(7), None]);
        assert_eq!(
            stores.ask("user=b team=t,request=z+7").await,
            [Some(0), Some(0)]
        );
    }
}

#[tokio::test]
async fn two_hits_that_overrun_one_counter_stay_only_where_the_reference_keeps_them() {
    let redis = Server::redis();
    for (charge, left) in [("always", 8), ("served", 9)] {
        let rule = format!("rate_limit: {{unit: day, requests_per_unit: 9, charge: {charge}}}");
        let stores = Stores::new(&redis, &team(&rule), true);
        assert_eq!(
            stores.ask("user=a user=a team=t").await,
            [Some(0), None, Some(left)]
        );
        assert_eq!(stores.ask("team=t+0").await, [Some(left)]);
    }
}

#[tokio::test]
async fn a_request_that_overruns_a_limit_by_itself_is_given_back_and_starts_its_block() {
    let redis = Server::redis();
    let limit = "rate_limit: {unit: day, requests_per_unit: 10, charge: served, block_for: 1m}";
    for (rule, both) in [
        (limit.into(), "team=t+8 team=t+8"),
        (
            format!("lease_key: request, {limit}"),
            "team=t,request=v+8 team=t,request=w+8",
        ),
    ] {
        let stores = Stores::new(&redis, &team(&rule), false);
        assert_eq!(stores.ask(both).await, [Some(10), None]);
        assert_eq!(stores.ask("team=t+0").await, [None]);
        stores.clock.advance(60 * SECOND);
        assert_eq!(stores.ask("team=t+0").await, [Some(10)]);
    }
}

#[tokio::test]
async fn a_refund_later_in_the_request_does_not_lift_its_refusal() {
    let redis = Server::redis();
    let rule = "rate_limit: {unit: day, requests_per_unit: 3, charge: served}";
    let stores = Stores::new(&redis, &team(rule), false);
    stores.ask("team=t+3").await;
    let team = |name| Descriptor::new([("team", name)]);
    let asked = vec![team("t").hits(2), team("t").refund(2), team("u")];
    assert!(stores.decide(asked).await.is_over_limit());
    assert_eq!(stores.ask("team=t+0 team=u+0").await, [Some(2), Some(3)]);
}

#[tokio::test]
async fn the_cache_keeps_no_refusal_by_hits_that_were_given_back() {
    let rules = team("rate_limit: {unit: day, requests_per_unit: 1, charge: served}");
    let rules = Rules::from_yaml(&format!("{{domain: d, descriptors: [{rules}]}}")).unwrap();
    let builder = Limiter::builder(rules).with_clock(FakeClock::new().clock());
    let limiter = builder.local_cache(1 << 20).build();
    for (copies, is_over) in [(2, true), (1, false)] {
        let request = Request::new("d", vec![Descriptor::new([("team", "t")]); copies]);
        assert_eq!(
            limiter.decide(&request).await.unwrap().is_over_limit(),
            is_over
        );
    }
}

#[tokio::test]
async fn no_call_trusts_an_old_refusal_while_another_checks_it() {
    let redis = Server::redis();
    let clock = FakeClock::new();
    let rules = format!("{{domain: d, descriptors: [{ONE_USER}]}}");
    let [here, there] = [(); 2].map(|()| {
        let config = RedisConfig::single(format!("unix://{}", redis.address()));
        let builder = Limiter::builder(Rules::from_yaml(&rules).unwrap()).with_clock(clock.clock());
        builder.local_cache(1 << 20).redis(config).unwrap().build()
    });
    let user = Descriptor::new([("user", "a")]);
    let request = |descriptor| Request::new("d", [descriptor]);
    assert!(
        here.decide(&request(user.clone().hits(2)))
            .await
            .unwrap()
            .is_over_limit()
    );
    there
        .decide(&request(user.clone().refund(2)))
        .await
        .unwrap();
    clock.advance(10 * SECOND);
    let peek = request(user.hits(0));
    let (first, second) = tokio::join!(here.decide(&peek), here.decide(&peek));
    assert!(!first.unwrap().is_over_limit() && !second.unwrap().is_over_limit());
}

#[tokio::test]
async fn the_cache_keeps_no_wait_that_a_counted_refusal_has_overtaken() {
    let redis = Server::redis();
    let limit = "unit: minute, requests_per_unit: 6, algorithm: gcra, charge: always";
    let rules = format!("{{domain: d, descriptors: [{{key: user, rate_limit: {{{limit}}}}}]}}");
    let builder = Limiter::builder(Rules::from_yaml(&rules).unwrap());
    let builder = builder.with_clock(FakeClock::new().clock());
    let config = RedisConfig::single(format!("unix://{}", redis.address()));
    let limiter = builder.local_cache(1 << 20).redis(config).unwrap().build();
    let [peek, hits] = [0, 4].map(|hits| {
        let user = Descriptor::new([("user", "a")]).hits(hits);
        Request::new("d", [user])
    });
    for _ in 0..2 {
        limiter.decide(&hits).await.unwrap();
    }
    // This peek reaches the store before the hits do, and its answer is read after theirs.
    let mut early = std::pin::pin!(limiter.decide(&peek));
    assert!(early.as_mut().now_or_never().is_none());
    limiter.decide(&hits).await.unwrap();
    let early = early.await.unwrap();
    let late = limiter.decide(&peek).await.unwrap();
    let waits = [early, late].map(|it| it.retry_after().unwrap().as_secs());
    assert_eq!(waits, [20, 60]);
}

/// Never answers.
struct Frozen;

impl Backend for Frozen {
    fn send(self: Arc<Self>, _: Vec<Charge>) -> Outcomes {
        Box::pin(futures_util::stream::pending())
    }
}

#[tokio::test(start_paused = true)]
async fn a_synced_rule_is_enforced_while_its_request_waits_for_the_store() {
    let rules =
        team("rate_limit: {unit: day, requests_per_unit: 3, charge: served, sync_interval: 1s}");
    let rules = Rules::from_yaml(&format!("{{domain: d, descriptors: [{rules}]}}")).unwrap();
    let builder = Limiter::builder(rules).with_clock(FakeClock::new().clock());
    let builder = builder.shared_store(Arc::new(Frozen), 100);
    let mut limiter = builder.failure_mode(FailureMode::Allow).build();
    limiter.timeout = Some(std::time::Duration::from_millis(20));
    let request = Request::new(
        "d",
        [("user", "a"), ("team", "t")].map(|it| Descriptor::new([it])),
    );
    for is_over in [false, false, false, true, true] {
        assert_eq!(
            limiter.decide(&request).await.unwrap().is_over_limit(),
            is_over
        );
    }
}

#[tokio::test]
async fn shadow_rules_and_spent_quotas_hold_nothing_back() {
    let redis = Server::redis();
    let rules = "{key: team, rate_limit: {unit: day, requests_per_unit: 9, charge: served}}, \
        {key: s, shadow_mode: true, rate_limit: {unit: day, requests_per_unit: 0}}, \
        {key: q, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 1}}";
    let stores = Stores::new(&redis, rules, false);
    assert_eq!(
        stores.ask("team=t s=a q=a").await,
        [Some(8), Some(0), Some(0)]
    );
    assert_eq!(stores.ask("team=t q=a q=b").await, [Some(7), None, Some(0)]);
    assert_eq!(stores.ask("team=t q=a q=b").await, [Some(7), None, None]);
}

#[tokio::test]
async fn a_request_too_large_for_one_step_is_exact_too() {
    let redis = Server::redis();
    let rule = "rate_limit: {unit: day, requests_per_unit: 9, charge: served}";
    let stores = Stores::new(&redis, &team(rule), false);
    let teams = Vec::from_iter((0..600).map(|team| format!("team={team}"))).join(" ");
    for verdict in [Some(0), None] {
        let left = stores.ask(&format!("user=a {teams}")).await;
        assert_eq!((left[0], &left[1..]), (verdict, &[Some(8); 600][..]));
    }
}

/// Requests that the simulation does not draw: with several descriptors on one counter.
#[test]
fn every_store_decides_a_request_alike() {
    let rules = "
        {key: k0, rate_limit: {unit: hour, requests_per_unit: 6}},
        {key: k1, rate_limit: {unit: minute, requests_per_unit: 5, algorithm: gcra, charge: served}},
        {key: k2, rate_limits: [
            {unit: minute, requests_per_unit: 9, algorithm: sliding_log, charge: served, block_for: 5s},
            {unit: minute, requests_per_unit: 14, algorithm: gcra, charge: always},
            {unit: minute, requests_per_unit: 11, algorithm: sliding_window}]},
        {key: k3, quota_mode: true, rate_limit: {unit: minute, requests_per_unit: 4, charge: served}},
        {key: k4, quota_mode: true, rate_limit: {unit: hour, requests_per_unit: 9}},
        {key: k5, shadow_mode: true, rate_limit: {unit: minute, requests_per_unit: 3, charge: served}},
        {key: k6, lease_key: request, lease_time: 20s, rate_limits: [
            {in_flight: 3}, {unit: minute, requests_per_unit: 12, block_for: 3s}]}";
    let descriptor =
        (0..8u8, 0..2u8, 0..4u64, 0..8u8, 0..7u8).prop_map(|(rule, client, hits, kind, lease)| {
            let mut entries = vec![(format!("k{}", rule.min(6)), client.to_string())];
            if rule >= 6 && lease > 0 {
                entries.push(("request".into(), lease.to_string()));
            }
            match kind {
                0 => Descriptor::new(entries).refund(hits),
                _ => Descriptor::new(entries).hits(hits),
            }
        });
    let requests = prop::collection::vec(
        (0..4 * SECOND, prop::collection::vec(descriptor, 1..6)),
        1..40,
    );
    let redis = Server::redis();
    proptest!(seeded(40), |(requests in requests, stop_increment: bool)| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.unwrap().block_on(async {
            let stores = Stores::new(&redis, rules, stop_increment);
            for (pause, descriptors) in requests {
                stores.clock.advance(pause);
                stores.decide(descriptors).await;
            }
        });
    });
}
