//! Stop increment on every store, where requests share batches. The simulation covers the rest.

use std::collections::HashMap;

use futures_util::future::join_all;
use proptest::prelude::*;

use super::*;
use crate::{
    algorithm::Counter,
    store::tests::{Fixture, LIMIT, requests},
    testing::{plain_charge, seeded},
};

/// Sends the requests at once, and gives which descriptors of each were over their limit.
fn settle(fixture: &Fixture, requests: &[Vec<Charge>]) -> Vec<Vec<bool>> {
    let counters = Counters::new(fixture.store.clone(), true);
    let call = |charges: &Vec<Charge>| {
        let mut call = Call::new(0);
        for charge in charges {
            call.push(charge.clone(), Role::default());
        }
        call
    };
    let calls: Vec<_> = requests.iter().map(call).collect();
    fixture
        .runtime
        .block_on(join_all(calls.iter().map(|call| counters.settle(call))));
    let verdicts = |call: &Call| {
        call.slots()
            .map(|slot| slot.outcome().unwrap().is_over)
            .collect()
    };
    calls.iter().map(verdicts).collect()
}

/// Whether each request is refused, if one is decided after the other.
fn one_by_one(requests: &[Vec<Charge>]) -> Vec<bool> {
    let mut counters = HashMap::<_, Counter>::new();
    let mut is_over = |charge: &Charge| {
        let answer = charge.apply(counters.entry(charge.key.clone()).or_default());
        charge.policy.refuses(&answer.tally, charge.op)
    };
    let mut verdicts = Vec::new();
    for charges in requests {
        let trial = |charge: &Charge| {
            charge
                .op
                .asked()
                .map(|hits| charge.with_op(Op::Trial(hits)))
        };
        let tried = charges
            .iter()
            .map(|charge| trial(charge).is_some_and(|it| is_over(&it)));
        let tried: Vec<_> = tried.collect();
        let is_held_back = tried.contains(&true);
        let mut is_refused = is_held_back;
        for (charge, was_over) in charges.iter().zip(tried) {
            if !is_held_back || was_over || charge.op.asked().is_none() {
                is_refused |= is_over(charge);
            }
        }
        verdicts.push(is_refused);
    }
    verdicts
}

#[test]
fn a_batch_decides_as_one_by_one_would() {
    for fixture in Fixture::all() {
        let op = prop_oneof![8 => (0..3u64).prop_map(Op::Hit), 1 => (1..6u64).prop_map(Op::Refund)];
        // A lone descriptor needs no read, and so would overtake the requests before it.
        proptest!(seeded(100), |(requests in requests(2, op))| {
            let verdicts = settle(&fixture, &requests);
            let refused: Vec<_> = verdicts.iter().map(|over| over.contains(&true)).collect();
            prop_assert_eq!(refused, one_by_one(&requests));
        });
    }
}

#[test]
fn a_read_allows_for_a_lone_hit_that_overtakes_it() {
    for fixture in Fixture::all() {
        let hit = |key, addend| plain_charge(key, LIMIT, Op::Hit(addend));
        let requests = [
            vec![hit("shared", 1), hit("own", 1)],
            vec![hit("shared", LIMIT)],
        ];
        let verdicts = settle(&fixture, &requests);
        assert_ne!(verdicts[0][0], verdicts[1][0]);
        assert_eq!(fixture.used("own", Op::PEEK), u64::from(!verdicts[0][0]));
    }
}
