//! Leases through outages, at their bounds and beside other features. The simulation has the rest.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use super::*;
use crate::{
    Charge, Request, Rules,
    admin::{self, CounterAction},
    algorithm::{Commit, MOST_LEASES, Op},
    model::Descriptor,
    store::{Backend, Outcomes, StoreError, memory::Memory},
    testing::FakeClock,
};

const ONE_PLACE: &str = "rate_limit: {in_flight: 1}";

/// A store on the network, which can be down, or lose its replies.
struct Unreliable {
    memory: Memory,
    is_down: AtomicBool,
    loses_replies: AtomicBool,
}

impl Backend for Unreliable {
    fn send(self: Arc<Self>, charges: Vec<Charge>) -> Outcomes {
        let apply = |charge: &Charge| {
            if self.is_down.load(Relaxed) {
                return Err(StoreError::not_counted("it is down"));
            }
            let outcome = self.memory.apply(charge);
            match self.loses_replies.load(Relaxed) {
                true => Err(StoreError::maybe_counted("the reply was lost")),
                false => outcome,
            }
        };
        let outcomes = Vec::from_iter(charges.iter().map(apply).enumerate());
        Box::pin(futures_util::stream::iter(outcomes))
    }
}

fn rules(fields: &str) -> Rules {
    let yaml = format!("{{domain: d, descriptors: [{{key: user, lease_key: request, {fields}}}]}}");
    Rules::from_yaml(&yaml).unwrap()
}

fn limiter(fields: &str, mode: FailureMode) -> (Limiter, Arc<Unreliable>) {
    let store = Arc::new(Unreliable {
        memory: Memory::new(1_000),
        is_down: false.into(),
        loses_replies: false.into(),
    });
    let builder = Limiter::builder(rules(fields))
        .with_clock(FakeClock::new().clock())
        .shared_store(store.clone(), 100)
        .failure_mode(mode);
    (builder.build(), store)
}

fn leased(id: impl ToString) -> Descriptor {
    Descriptor::new([("user", "a"), ("request", &id.to_string())])
}

/// `None` if the call fails.
async fn admits(limiter: &Limiter, descriptor: Descriptor) -> Option<bool> {
    let decision = limiter.decide(&Request::new("d", [descriptor])).await;
    Some(!decision.ok()?.is_over_limit())
}

#[tokio::test(start_paused = true)]
async fn a_release_that_meets_an_outage_is_sent_again() {
    let (limiter, store) = limiter(ONE_PLACE, FailureMode::Error);
    assert_eq!(admits(&limiter, leased("x")).await, Some(true));
    store.is_down.store(true, Relaxed);
    assert_eq!(admits(&limiter, leased("x").refund(1)).await, None);
    tokio::time::sleep(Duration::from_secs(5)).await;
    store.is_down.store(false, Relaxed);
    limiter.flush().await;
    assert_eq!(admits(&limiter, leased("y")).await, Some(true));
}

#[tokio::test(start_paused = true)]
async fn a_take_whose_reply_is_lost_stays_only_if_its_request_is_let_through() {
    for (mode, stays) in [
        (FailureMode::Error, false),
        (FailureMode::Deny, false),
        (FailureMode::Allow, true),
    ] {
        let (limiter, store) = limiter(ONE_PLACE, mode);
        store.loses_replies.store(true, Relaxed);
        admits(&limiter, leased("x")).await;
        store.loses_replies.store(false, Relaxed);
        assert_eq!(
            admits(&limiter, leased("y")).await,
            Some(!stays),
            "{mode:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_lease_from_an_outage_is_freed_by_a_release_after_it() {
    let (limiter, store) = limiter(ONE_PLACE, FailureMode::Local { share: 1.0 });
    store.is_down.store(true, Relaxed);
    assert_eq!(admits(&limiter, leased("x")).await, Some(true));
    assert_eq!(admits(&limiter, leased("y")).await, Some(false));
    store.is_down.store(false, Relaxed);
    assert_eq!(admits(&limiter, leased("x").refund(1)).await, Some(true));
    store.is_down.store(true, Relaxed);
    assert_eq!(admits(&limiter, leased("z")).await, Some(true));
}

#[tokio::test(start_paused = true)]
async fn a_shadow_rule_holds_what_it_would_have_admitted() {
    let (limiter, _) = limiter(
        &format!("shadow_mode: true, {ONE_PLACE}"),
        FailureMode::Error,
    );
    for id in ["x", "y"] {
        assert_eq!(admits(&limiter, leased(id)).await, Some(true));
    }
    let deadline = tokio::time::Instant::now() + Duration::from_secs(1);
    let usage = admin::usage(
        &limiter,
        &Request::new("d", [leased("z")]),
        CounterAction::Read,
        deadline,
    )
    .await;
    assert_eq!(usage.unwrap()[0].limits[0].held, 1);
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_releases_forgets_the_oldest_release_and_never_a_lease() {
    let (limiter, _) = limiter("rate_limit: {in_flight: 2}", FailureMode::Error);
    assert_eq!(admits(&limiter, leased("held")).await, Some(true));
    for id in 0..=1_000 {
        admits(&limiter, leased(id).refund(1)).await;
    }
    // The release of 1 is remembered, so its take holds nothing. That of 0 is not.
    for (id, is_admitted) in [(1, true), (0, true), (2_000, false)] {
        assert_eq!(admits(&limiter, leased(id)).await, Some(is_admitted));
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_holds_a_bounded_number_of_leases() {
    let yaml = "{domain: d, descriptors: [{key: user, lease_key: request, \
        rate_limit: {unit: hour, requests_per_unit: 1}}]}";
    let limiter = Limiter::new(Rules::from_yaml(yaml).unwrap());
    let active = limiter.active.load_full().unwrap();
    let policy = active
        .rules
        .limited()
        .find_map(|(_, rule)| rule.policy())
        .unwrap();
    let mut counter = crate::Counter::default();
    let mut is_refused = |id| {
        let lease = crate::model::LeaseId(id);
        let take = Op::Take {
            lease,
            hits: 0,
            call: 1,
        };
        counter.apply(policy, take, Commit::Alone, 1 + id).is_over()
    };
    assert!((0..MOST_LEASES).all(|id| !is_refused(id)));
    assert!(is_refused(MOST_LEASES) && !is_refused(0));
}

#[tokio::test(start_paused = true)]
async fn a_partial_grant_needs_one_gcra_limit() {
    let (limiter, _) = limiter(ONE_PLACE, FailureMode::Error);
    let request = Request::new("d", [Descriptor::new([("user", "a")]).up_to(5)]);
    let error = limiter.decide(&request).await.unwrap_err();
    assert!(error.to_string().contains("gcra"));
}

#[tokio::test]
async fn a_cost_is_not_judged_on_top_of_the_lease_that_its_call_releases() {
    let rule = "{key: user, lease_key: request, \
        rate_limit: {unit: hour, requests_per_unit: 1000, block_for: 15m}}";
    for stop_increment in [false, true] {
        let rules = Rules::from_yaml(&format!("{{domain: d, descriptors: [{rule}]}}")).unwrap();
        let builder = Limiter::builder(rules).with_clock(FakeClock::new().clock());
        let limiter = builder.stop_increment(stop_increment).build();
        assert_eq!(admits(&limiter, leased("x").hits(800)).await, Some(true));

        let cost = Descriptor::new([("user", "a")]).hits(300);
        let done = Request::new("d", [cost, leased("x").refund(1)]);
        assert!(!limiter.decide(&done).await.unwrap().is_over_limit());
        assert_eq!(admits(&limiter, leased("y").hits(700)).await, Some(true));
    }
}

#[tokio::test(start_paused = true)]
async fn a_take_that_lacks_only_a_place_tries_once_more_if_it_has_the_time_and_the_turn() {
    for (time_left, verdicts) in [(20, [true, false]), (5, [false, false])] {
        let (limiter, _) = limiter("rate_limit: {in_flight: 2}", FailureMode::Error);
        for id in ["x", "y"] {
            admits(&limiter, leased(id)).await;
        }
        let take = async |id| {
            let request = Request::new("d", [leased(id)]);
            let (active, plan) = limiter.plan(&request, Purpose::Decide).unwrap();
            let deadline = tokio::time::Instant::now() + Duration::from_millis(time_left);
            let decision = limiter.carry_out(&active, plan, Some(deadline), ()).await;
            !decision.unwrap().is_over_limit()
        };
        let release = async {
            tokio::time::sleep(Duration::from_millis(2)).await;
            for id in ["x", "y"] {
                admits(&limiter, leased(id).refund(1)).await;
            }
        };
        let (first, second, ()) = tokio::join!(biased; take("v"), take("w"), release);
        assert_eq!([first, second], verdicts);
    }
}

#[tokio::test(start_paused = true)]
async fn a_retry_counts_the_rest_of_its_request_once() {
    let rule = format!(
        "{ONE_PLACE}}}, {{key: ip, rate_limit: {{unit: day, requests_per_unit: 9}}}}, \
         {{key: team, rate_limits: [{{unit: day, requests_per_unit: 9, charge: served}}, \
         {{unit: hour, requests_per_unit: 8}}]"
    );
    let (limiter, _) = limiter(&rule, FailureMode::Error);
    admits(&limiter, leased("x")).await;
    let others = ["ip", "team"].map(|key| Descriptor::new([(key, "a")]));
    let request = Request::new("d", [leased("y")].into_iter().chain(others));
    let release = async {
        tokio::time::sleep(Duration::from_millis(2)).await;
        admits(&limiter, leased("x").refund(1)).await;
    };
    let (decision, ()) = tokio::join!(limiter.decide(&request), release);
    let left = Vec::from_iter(decision.unwrap().statuses().iter().map(Status::remaining));
    assert_eq!(left, [Some(0), Some(8), Some(7)]);
}

#[tokio::test(start_paused = true)]
async fn a_lease_stays_until_every_call_that_took_it_is_undone() {
    for order in [[0, 1], [1, 0]] {
        let (limiter, _) = limiter(ONE_PLACE, FailureMode::Error);
        let request = Request::new("d", [leased("x")]);
        let mut takes = Vec::new();
        for _ in 0..2 {
            takes.push(limiter.decide(&request).await.unwrap().takes);
        }
        for (call, is_free) in order.into_iter().zip([false, true]) {
            takes[call].clone().give_back();
            assert_eq!(admits(&limiter, leased("y")).await, Some(is_free));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_release_reaches_the_store_whatever_has_become_of_its_rule() {
    let named = "rate_limit: {name: places, in_flight: 1}}, \
        {key: vip, rate_limit: {unlimited: true, replaces: [{name: places}]}";
    let mut with_override = leased("x").refund(1);
    with_override.limit = Some(crate::model::Override {
        requests: 5,
        unit: Some(crate::Unit::Hour),
        multiplier: None,
    });
    for (meanwhile, release) in [
        ("rate_limit: {unlimited: true}", vec![leased("x").refund(1)]),
        (
            named,
            vec![leased("x").refund(1), Descriptor::new([("vip", "a")])],
        ),
        (ONE_PLACE, vec![with_override]),
    ] {
        let (limiter, _) = limiter(ONE_PLACE, FailureMode::Error);
        admits(&limiter, leased("x")).await;
        limiter.set_rules(rules(meanwhile));
        limiter.decide(&Request::new("d", release)).await.unwrap();
        limiter.set_rules(rules(ONE_PLACE));
        assert_eq!(
            admits(&limiter, leased("y")).await,
            Some(true),
            "{meanwhile}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_true_cost_counts_during_a_block() {
    let rule = "rate_limit: {unit: day, requests_per_unit: 1000, block_for: 1h}";
    let (limiter, _) = limiter(rule, FailureMode::Error);
    admits(&limiter, leased("x").hits(900)).await;
    assert_eq!(admits(&limiter, leased("y").hits(900)).await, Some(false));
    let cost = Descriptor::new([("user", "a")]).hits(700);
    let done = Request::new("d", [leased("x").refund(1), cost]);
    limiter.decide(&done).await.unwrap();
    let deadline = tokio::time::Instant::now() + Duration::from_secs(1);
    let usage = admin::usage(&limiter, &done, CounterAction::Read, deadline).await;
    assert_eq!(usage.unwrap()[0].limits[0].used, 700);
}

#[tokio::test(start_paused = true)]
async fn the_releases_that_wait_for_the_store_have_a_bound_in_bytes() {
    const KEY_BYTES: usize = 100 << 10;
    let (limiter, store) = limiter(ONE_PLACE, FailureMode::Error);
    let lease_of = |user: usize, id: &str| {
        Descriptor::new([
            ("user", format!("{user:04}{}", "u".repeat(KEY_BYTES))),
            ("request", id.into()),
        ])
    };
    let (kept, dropped) = (0, 500);
    for user in [kept, dropped] {
        admits(&limiter, lease_of(user, "x")).await;
    }
    store.is_down.store(true, Relaxed);
    for user in kept..=dropped {
        admits(&limiter, lease_of(user, "x").refund(1)).await;
    }
    store.is_down.store(false, Relaxed);
    limiter.flush().await;
    assert_eq!(admits(&limiter, lease_of(kept, "y")).await, Some(true));
    assert_eq!(admits(&limiter, lease_of(dropped, "y")).await, Some(false));
}
