//! Replicas that share one store, on a paused clock. The simulation tries far more.

use super::*;
use crate::{
    algorithm::{Algorithm, Policy, tests::limit},
    model::{SECOND, Unit},
    store::memory::Memory,
    testing::{FakeClock, scripted_key},
};

const LIMIT: u64 = 10;
const INTERVAL: Duration = Duration::from_millis(250);
const SLIDING: Algorithm = Algorithm::SlidingWindow { slices: 12 };
const ALGORITHMS: [Algorithm; 2] = [Algorithm::FixedWindow, SLIDING];

struct Fleet {
    shared: Arc<Memory>,
    replicas: [Arc<LocalFirst>; 3],
    policy: Arc<Policy>,
    clock: FakeClock,
}

impl Fleet {
    fn new(algorithm: Algorithm, max_keys: usize) -> Self {
        let shared = Arc::new(Memory::new(100));
        let clock = FakeClock::new();
        let policy = Policy::new([limit(algorithm, LIMIT, Unit::Hour)], Some(INTERVAL));
        Self {
            replicas: [(); 3].map(|()| LocalFirst::start(shared.clone(), max_keys, clock.clock())),
            shared,
            policy: Arc::new(policy),
            clock,
        }
    }

    fn charge(&self, key: &str, op: Op) -> Charge {
        let clock = self.clock.clock();
        let mut charge = Charge::new(scripted_key(key), self.policy.clone(), op, clock.now());
        charge.clock = clock;
        charge
    }

    fn decide(&self, replica: usize, op: Op) -> Answer {
        self.replicas[replica]
            .decide(&self.charge("key", op))
            .unwrap()
    }

    fn in_store(&self, op: Op) -> Answer {
        self.shared.apply(&self.charge("key", op)).unwrap()
    }

    fn admitted(&self, replica: usize, hits: u64) -> u64 {
        (0..hits)
            .filter(|_| !self.decide(replica, Op::Hit(1)).is_over())
            .count() as u64
    }

    fn shared_count(&self) -> u64 {
        self.in_store(Op::PEEK).readings[0].used
    }

    async fn pass(&self, time: Duration) {
        self.clock.advance(time.as_micros() as u64);
        tokio::time::sleep(time).await;
    }
}

#[tokio::test(start_paused = true)]
async fn each_replica_admits_one_limit_at_most_before_an_exchange_and_nothing_after() {
    for fleet in ALGORITHMS.map(|algorithm| Fleet::new(algorithm, 10)) {
        for replica in 0..3 {
            assert_eq!(fleet.admitted(replica, 2 * LIMIT), LIMIT);
        }
        assert_eq!(fleet.shared_count(), 0);
        fleet.pass(3 * INTERVAL).await;
        assert!(fleet.shared_count() >= 3 * LIMIT);
        assert_eq!(fleet.admitted(0, 1), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_spent_key_is_kept_and_a_reset_elsewhere_reaches_it_within_five_seconds() {
    for fleet in ALGORITHMS.map(|algorithm| Fleet::new(algorithm, 10)) {
        fleet.admitted(0, 2 * LIMIT);
        fleet.pass(2 * FORGET_AFTER).await;
        assert_eq!(fleet.admitted(0, 1), 0);
        fleet.pass(2 * RECENT).await;
        fleet.in_store(Op::Reset);
        fleet.pass(Duration::from_secs(5)).await;
        assert_eq!(fleet.admitted(0, 2 * LIMIT), LIMIT);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refund_counts_at_once_and_a_flush_sends_it_once() {
    for fleet in ALGORITHMS.map(|algorithm| Fleet::new(algorithm, 10)) {
        fleet.admitted(0, 5);
        let after_refund = fleet.decide(0, Op::Refund(2));
        assert_eq!(after_refund.readings[0].used, 3);
        fleet.replicas[0].flush().await;
        assert_eq!(fleet.shared_count(), 3);
        fleet.pass(3 * INTERVAL).await;
        assert_eq!(fleet.shared_count(), 3);
    }
}

#[tokio::test(start_paused = true)]
async fn past_the_cap_hits_go_to_the_store_until_a_window_ends() {
    let fleet = Fleet::new(Algorithm::FixedWindow, 1);
    fleet.admitted(0, 1);
    assert_eq!(
        fleet.replicas[0].decide(&fleet.charge("other", Op::Hit(1))),
        None
    );
    assert_eq!(fleet.shared_count(), 0);
    fleet.clock.advance(3_600 * SECOND);
    fleet.pass(2 * RECHECK).await;
    assert_eq!(fleet.replicas[0].len.load(Relaxed), 0);
}

#[tokio::test(start_paused = true)]
async fn a_sliding_windows_first_refusal_has_the_stores_own_wait() {
    let fleet = Fleet::new(SLIDING, 10);
    for _ in 0..2 {
        fleet.admitted(0, LIMIT / 2);
        fleet.pass(Duration::from_secs(30)).await;
        fleet.clock.advance(1_200 * SECOND);
    }
    let local = fleet.decide(0, Op::Hit(1));
    assert!(local.retry() > 0);
    assert_eq!(local.readings, fleet.in_store(Op::Hit(1)).readings);
}

#[tokio::test(start_paused = true)]
async fn a_count_ages_while_no_exchange_ends() {
    for fleet in ALGORITHMS.map(|algorithm| Fleet::new(algorithm, 10)) {
        for _ in 0..5 * LIMIT {
            assert_eq!(fleet.admitted(0, 1), 1);
            fleet.clock.advance(2 * 3_600 * SECOND / LIMIT);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_that_an_edit_moves_to_the_other_redis_is_another_key() {
    let fleet = Fleet::new(SLIDING, 10);
    let mut by_the_second = fleet.charge("key", Op::Hit(1));
    by_the_second.key.is_per_second = true;
    fleet.replicas[0].decide(&by_the_second);
    assert_eq!(fleet.admitted(0, 2 * LIMIT), LIMIT);
    assert_eq!(fleet.replicas[0].len.load(Relaxed), 2);
}
