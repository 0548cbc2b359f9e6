//! One suite for every store. The model is one counter for each key, charged one by one.

use std::{collections::HashMap, sync::Arc};

use futures_util::future::join_all;
use proptest::prelude::*;

use super::{
    memcached::{Memcached, MemcachedOptions, Servers},
    memory::Memory,
    node::NodeOptions,
    redis::{Connector, Redis, RedisOptions, ScriptKeys, Topology},
    *,
};
use crate::{
    algorithm::{
        Algorithm, Answer, CEILING, Charging, Commit, Counter, Limit, Op, Policy, Reading,
    },
    model::{Clock, Micros, SECOND, TimeSource, Unit},
    testing::{Server, plain_charge, scripted_key, seeded},
};

const LIMIT: u64 = 5;

struct Fixture {
    pub store: Arc<dyn Backend>,
    pub runtime: tokio::runtime::Runtime,
    server: Option<Server>,
}

impl Fixture {
    fn new(
        server: Option<Server>,
        start: impl FnOnce(Option<&Server>, NodeOptions) -> Arc<dyn Backend>,
    ) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        // A busy machine must not look like a store that is down.
        let node = NodeOptions {
            reply_timeout: std::time::Duration::from_secs(30),
            ..NodeOptions::default()
        };
        Self {
            store: runtime.block_on(async { start(server.as_ref(), node) }),
            runtime,
            server,
        }
    }

    fn redis() -> Self {
        Self::redis_with(ScriptKeys::Auto)
    }

    fn redis_with(script_keys: ScriptKeys) -> Self {
        Self::new(Some(Server::redis()), |server, node| {
            let topology = Topology::Single(server.unwrap().address());
            Arc::new(Redis::start(
                &RedisOptions {
                    topology,
                    connector: Connector::default(),
                    node,
                    key_prefix: String::new(),
                    script_keys,
                },
                None,
                true,
            ))
        })
    }

    pub fn all() -> [Self; 3] {
        let memcached = Self::new(Some(Server::memcached()), |server, node| {
            Memcached::start(&MemcachedOptions {
                servers: Servers::Listed(vec![server.unwrap().address()]),
                tls: None,
                node,
            })
        });
        [
            Self::new(None, |_, _| Arc::new(Memory::new(100_000))),
            Self::redis(),
            memcached,
        ]
    }

    /// Sends the requests at once, so that they share a batch, and gives what each charge read.
    fn send(&self, requests: Vec<Vec<Charge>>) -> Vec<u64> {
        let send = |charges: Vec<Charge>| {
            let count = charges.len();
            gather(self.store.clone().send(charges), count)
        };
        let outcomes = self
            .runtime
            .block_on(async { join_all(requests.into_iter().map(send)).await });
        let answers = outcomes.into_iter().flatten().map(Result::unwrap);
        answers.map(|answer| used(&answer)).collect()
    }

    fn used(&self, key: &str, op: Op) -> u64 {
        self.send(vec![vec![plain_charge(key, LIMIT, op)]])[0]
    }
}

fn used(answer: &Answer) -> u64 {
    answer.readings[0].used
}

/// Requests of up to three charges, on keys that no other case has used.
fn requests(
    fewest: usize,
    op: impl Strategy<Value = Op>,
) -> impl Strategy<Value = Vec<Vec<Charge>>> {
    prop::collection::vec(prop::collection::vec((0..3, op), fewest..4), 1..30).prop_map(
        |requests| {
            let (case, now) = (fastrand::u64(..), plain_charge("", LIMIT, Op::PEEK).now);
            let charge = |(key, op)| {
                let mut charge = plain_charge(&format!("{case}_{key}"), LIMIT, op);
                charge.now = now;
                charge
            };
            requests
                .into_iter()
                .map(|charges| charges.into_iter().map(charge).collect())
                .collect()
        },
    )
}

fn any_op() -> impl Strategy<Value = Op> {
    prop_oneof![
        8 => (0..4u64).prop_map(Op::Hit),
        2 => (1..6u64).prop_map(Op::Refund),
        1 => Just(Op::Reset),
    ]
}

fn one_by_one(requests: &[Vec<Charge>]) -> Vec<u64> {
    let mut counters = HashMap::<_, Counter>::new();
    let apply =
        |charge: &Charge| used(&charge.apply(counters.entry(charge.key.clone()).or_default()));
    requests.iter().flatten().map(apply).collect()
}

#[test]
fn a_batch_reads_what_one_by_one_would() {
    for fixture in Fixture::all() {
        proptest!(seeded(100), |(requests in requests(1, any_op()))| {
            let expected = one_by_one(&requests);
            prop_assert_eq!(fixture.send(requests), expected);
        });
    }
}

#[test]
fn a_scripted_batch_reads_what_one_by_one_would_however_its_keys_are_packed() {
    // So many slices that a batch takes several calls.
    let algorithms = [
        Algorithm::Gcra { burst: LIMIT },
        Algorithm::SlidingWindow { slices: 500 },
    ];
    let limits = algorithms.map(|algorithm| Limit {
        algorithm,
        ..Limit::fixed(LIMIT, Unit::Day)
    });
    let policy = Arc::new(Policy::new(limits, None));
    for script_keys in [ScriptKeys::One, ScriptKeys::Slot, ScriptKeys::Many] {
        let fixture = Fixture::redis_with(script_keys);
        proptest!(seeded(20), |(mut requests in requests(1, any_op()))| {
            for charge in requests.iter_mut().flatten() {
                charge.policy = policy.clone();
                charge.key.is_plain = false;
            }
            let expected = one_by_one(&requests);
            prop_assert_eq!(fixture.send(requests), expected);
        });
    }
}

/// Some keys of a call have room for all its hits and some have not, and requests use both.
#[test]
fn a_batch_of_whole_requests_is_decided_as_one_by_one_in_memory() {
    let [memory, redis, _] = Fixture::all();
    redis.used("connect", Op::PEEK);
    let op = prop_oneof![8 => (0..3u64).prop_map(Op::Hit), 1 => (1..3u64).prop_map(Op::Refund)];
    let charge = (0..5u64, op, 0..8u8);
    let request = (prop::collection::vec(charge, 1..4), 0..10u8);
    proptest!(seeded(100), |(requests in prop::collection::vec(request, 1..25))| {
        let (case, now) = (fastrand::u64(..), Clock::System.now());
        let charge = |&(key, op, role): &(u64, Op, u8)| {
            let mut charge = plain_charge(&format!("{case}_{key}"), 3 + key.pow(3), op);
            charge.role = Role { quota: role == 0, shadow: role == 1 };
            (charge.now, charge.hold, charge.commit) = (now, Hold::Everything, Commit::DryRun);
            charge
        };
        let decide_on = |fixture: &Fixture| {
            let decide = |(charges, votes): &(Vec<_>, u8)| {
                let votes = Votes { has_refusal: *votes == 0, has_quota: *votes == 1, ..Votes::default() };
                let transaction = Transaction {
                    charges: charges.iter().map(charge).collect(),
                    terms: Terms { votes, may_retry: false },
                };
                gather(fixture.store.clone().transact(transaction).ok().unwrap(), charges.len())
            };
            let outcomes = fixture.runtime.block_on(async { join_all(requests.iter().map(decide)).await });
            // Beside a refund of its own request, the count that a refusal shows may differ.
            let seen = |it: Reading| (it.added, (!it.refuses).then_some(it.used));
            let readings = outcomes.into_iter().flatten().map(|it| seen(it.unwrap().readings[0]));
            let peeks = (0..5).map(|key| charge(&(key, Op::PEEK, 2))).collect();
            (Vec::from_iter(readings), fixture.send(vec![peeks]))
        };
        prop_assert_eq!(decide_on(&redis), decide_on(&memory));
    });
}

#[test]
fn a_batch_across_the_edge_of_a_long_window_counts_in_both() {
    let [.., memcached] = Fixture::all();
    let policy = Arc::new(Policy::new(
        [Limit {
            multiplier: 2,
            ..Limit::fixed(LIMIT, Unit::Day)
        }],
        None,
    ));
    let first = Charge::new(scripted_key("key"), policy, Op::Hit(1), Clock::System.now());
    let mut next = first.clone();
    next.now = first.window().end;
    assert_eq!(
        memcached.send(vec![vec![first.clone(), next, first]]),
        [0, 0, 1]
    );
}

#[test]
fn a_request_with_no_charge_ends_at_once() {
    for fixture in Fixture::all() {
        assert!(fixture.send(vec![Vec::new()]).is_empty());
    }
}

#[test]
fn counts_saturate_and_fail_no_neighbour() {
    for fixture in Fixture::all() {
        // Enough to pass 2^64, had they been added up.
        for _ in 0..2_100 {
            fixture.used("huge", Op::Hit(CEILING));
        }
        let beside = vec![
            vec![plain_charge("huge", LIMIT, Op::Hit(CEILING))],
            vec![plain_charge("small", LIMIT, Op::Hit(1))],
        ];
        assert!(matches!(fixture.send(beside)[..], [CEILING, 0]));
        assert_eq!(fixture.used("huge", Op::Hit(1)), CEILING);
        assert_eq!(fixture.used("huge", Op::Refund(CEILING - 3)), 3);
    }
}

#[test]
fn awkward_keys_are_counted_apart() {
    let long = "x".repeat(100_000);
    for fixture in Fixture::all() {
        let keys = [
            "a b",
            "a\r\nflush_all\r\n",
            "*1\r\n$8\r\nFLUSHALL\r\n",
            "a\0b",
            "{é}",
            &long,
            &format!("{long}y"),
        ];
        for round in 0..2 {
            assert_eq!(keys.map(|key| fixture.used(key, Op::Hit(1))), [round; 7]);
        }
    }
}

#[test]
fn the_hits_of_one_batch_on_one_key_are_one_incrby_and_one_expire() {
    let fixture = Fixture::redis();
    let mut charge = plain_charge("key", LIMIT, Op::Hit(2));
    // A day on which no longer window starts.
    charge.now = Unit::Day.seconds() * SECOND;
    fixture.used("connect", Op::PEEK);
    let mut redis = fixture.server.as_ref().unwrap().client();
    ::redis::cmd("CONFIG")
        .arg("RESETSTAT")
        .exec(&mut redis)
        .unwrap();
    fixture.send(vec![vec![charge]; 100]);
    let calls: String = ::redis::cmd("INFO")
        .arg("commandstats")
        .query(&mut redis)
        .unwrap();
    assert!(
        calls.contains("cmdstat_incrby:calls=1,") && calls.contains("cmdstat_expire:calls=1,"),
        "{calls}"
    );
    assert_eq!(::redis::cmd("GET").arg("key").query(&mut redis), Ok(200));
}

#[test]
fn hits_given_back_after_a_reset_leave_no_credit_and_no_key_for_ever() {
    for fixture in Fixture::all() {
        fixture.used("key", Op::Hit(2));
        fixture.used("key", Op::Reset);
        fixture.used("key", Op::GiveBack { hits: 2, at: 0 });
        fixture.runtime.block_on(fixture.store.flush());
        assert_eq!(
            [1, 0].map(|hits| fixture.used("key", Op::Hit(hits))),
            [0, 1]
        );
    }
}

/// A replica whose clock is wrong by so much.
struct Skewed(Micros);

impl TimeSource for Skewed {
    fn now(&self) -> Micros {
        Clock::System.now() + self.0
    }

    fn leads_store(&self) -> bool {
        false
    }
}

#[test]
fn without_the_stores_clock_a_change_of_replica_does_not_age_a_key() {
    let fixture = Fixture::redis();
    let mut redis = fixture.server.as_ref().unwrap().client();
    ::redis::cmd("ACL")
        .arg(&["SETUSER", "default", "-time"])
        .exec(&mut redis)
        .unwrap();
    let limit = Limit {
        algorithm: Algorithm::Gcra { burst: 1 },
        charging: Charging::Admitted,
        ..Limit::fixed(1, Unit::Day)
    };
    let mut hit = Charge::new(
        scripted_key("key"),
        Arc::new(Policy::new([limit], None)),
        Op::Hit(1),
        0,
    );
    for call in 0..60 {
        hit.clock = Clock::Other(Arc::new(Skewed(call % 2 * 3_600 * SECOND)));
        assert_eq!(fixture.send(vec![vec![hit.clone()]]), [call.min(1)]);
    }
}

#[test]
fn a_flush_waits_for_an_expiry_that_is_still_to_be_sent() {
    let fixture = Fixture::redis();
    let mut redis = fixture.server.as_ref().unwrap().client();
    fixture.used("key", Op::Hit(1));
    ::redis::cmd("FLUSHALL").exec(&mut redis).unwrap();
    fixture.used("key", Op::Hit(1));
    fixture.runtime.block_on(fixture.store.flush());
    assert!(
        ::redis::cmd("TTL")
            .arg("key")
            .query::<i64>(&mut redis)
            .unwrap()
            > 0
    );
}
