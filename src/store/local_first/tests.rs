//! Replicas that share one store, on a paused clock.

use super::*;
use crate::{
    algorithm::{
        Algorithm, Policy, SECOND,
        tests::{START, limit},
    },
    store::memory::Memory,
    unit::Unit,
};

const LIMIT: u64 = 10;
const INTERVAL: Duration = Duration::from_millis(250);
const ALGORITHMS: [Algorithm; 2] = [
    Algorithm::FixedWindow,
    Algorithm::SlidingWindow { slices: 12 },
];

struct Fleet {
    shared: Arc<Memory>,
    replicas: [Arc<LocalFirst>; 3],
    policy: Arc<Policy>,
    clock: Clock,
}

impl Fleet {
    fn new(algorithm: Algorithm, max_keys: usize) -> Self {
        let (shared, clock) = (Arc::new(Memory::new(100)), Clock::fake(START));
        let policy = Arc::new(Policy::new(
            [limit(algorithm, LIMIT, Unit::Hour)],
            Some(INTERVAL),
        ));
        Self {
            replicas: [(); 3].map(|()| LocalFirst::start(shared.clone(), max_keys, clock.clone())),
            shared,
            policy,
            clock,
        }
    }

    async fn send(&self, store: &dyn Store, key: &'static str, op: Op) -> Charge {
        let mut charges = [Charge::new(
            key.into(),
            self.policy.clone(),
            op,
            self.clock.now(),
        )];
        store.settle(&mut charges).await;
        let [charge] = charges;
        charge
    }

    async fn admitted(&self, replica: usize, hits: u64) -> u64 {
        let mut admitted = 0;
        for _ in 0..hits {
            admitted += u64::from(
                !self
                    .send(&*self.replicas[replica], "key", Op::Hit(1))
                    .await
                    .is_over(),
            );
        }
        admitted
    }

    async fn shared_count(&self, key: &'static str) -> u64 {
        self.send(&*self.shared, key, Op::LOOK)
            .await
            .tally()
            .unwrap()[0]
            .used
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
            assert_eq!(fleet.admitted(replica, 2 * LIMIT).await, LIMIT);
        }
        assert_eq!(fleet.shared_count("key").await, 0);
        fleet.pass(3 * INTERVAL).await;
        assert!(fleet.shared_count("key").await >= 3 * LIMIT);
        assert_eq!(fleet.admitted(0, 1).await, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn replicas_learn_of_each_others_hits() {
    for fleet in ALGORITHMS.map(|algorithm| Fleet::new(algorithm, 10)) {
        for replica in 0..3 {
            fleet.admitted(replica, 3).await;
        }
        fleet.pass(3 * INTERVAL).await;
        assert_eq!(fleet.shared_count("key").await, 9);
        assert_eq!(fleet.admitted(1, 5).await, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_reset_elsewhere_reaches_an_idle_replica_within_five_seconds() {
    for fleet in ALGORITHMS.map(|algorithm| Fleet::new(algorithm, 10)) {
        fleet.admitted(0, 2 * LIMIT).await;
        fleet.pass(2 * FORGET_AFTER).await;
        assert_eq!(fleet.admitted(0, 1).await, 0);
        fleet.pass(2 * RECENT).await;
        fleet.send(&*fleet.shared, "key", Op::Reset).await;
        fleet.pass(Duration::from_secs(5)).await;
        assert_eq!(fleet.admitted(0, 2 * LIMIT).await, LIMIT);
    }
}

#[tokio::test(start_paused = true)]
async fn a_flush_sends_hits_and_refunds_once() {
    for fleet in ALGORITHMS.map(|algorithm| Fleet::new(algorithm, 10)) {
        fleet.admitted(0, 5).await;
        fleet.send(&*fleet.replicas[0], "key", Op::Refund(2)).await;
        fleet.replicas[0].flush().await;
        assert_eq!(fleet.shared_count("key").await, 3);
        fleet.pass(3 * INTERVAL).await;
        assert_eq!(fleet.shared_count("key").await, 3);
    }
}

#[tokio::test(start_paused = true)]
async fn past_the_cap_hits_go_to_the_store_until_a_window_ends() {
    let fleet = Fleet::new(Algorithm::FixedWindow, 1);
    fleet.admitted(0, 1).await;
    fleet.send(&*fleet.replicas[0], "other", Op::Hit(1)).await;
    assert_eq!(
        (
            fleet.shared_count("key").await,
            fleet.shared_count("other").await
        ),
        (0, 1)
    );
    fleet.clock.advance(3_600 * SECOND);
    fleet.pass(2 * RECHECK).await;
    assert_eq!(fleet.replicas[0].len.load(Relaxed), 0);
}

#[tokio::test(start_paused = true)]
async fn a_sliding_windows_refusal_learns_its_true_wait() {
    let fleet = Fleet::new(Algorithm::SlidingWindow { slices: 12 }, 10);
    for _ in 0..2 {
        fleet.admitted(0, LIMIT / 2).await;
        fleet.pass(Duration::from_secs(30)).await;
        fleet.clock.advance(1_200 * SECOND);
    }
    assert_eq!(fleet.admitted(0, 1).await, 0);
    fleet.pass(2 * INTERVAL).await;
    let (local, shared) = (
        fleet.send(&*fleet.replicas[0], "key", Op::Hit(1)).await,
        fleet.send(&*fleet.shared, "key", Op::Hit(1)).await,
    );
    assert_eq!(local.tally(), shared.tally());
}

#[tokio::test(start_paused = true)]
async fn a_window_turns_over_while_no_exchange_ends() {
    for fleet in ALGORITHMS.map(|algorithm| Fleet::new(algorithm, 10)) {
        for _ in 0..5 * LIMIT {
            assert_eq!(fleet.admitted(0, 1).await, 1);
            fleet.clock.advance(2 * 3_600 * SECOND / LIMIT);
        }
    }
}
