//! Replicas that share one store, on a paused clock. The simulation tries far more.

use super::*;
use crate::{
    algorithm::{Algorithm, Policy, tests::limit},
    model::{SECOND, Unit},
    store::memory::Memory,
    testing::FakeClock,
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
        let mut policy = Policy::new([limit(algorithm, LIMIT, Unit::Hour)], Some(INTERVAL));
        // These keys do not name their window.
        policy.plain = false;
        Self {
            replicas: [(); 3].map(|()| LocalFirst::start(shared.clone(), max_keys, clock.clock())),
            shared,
            policy: Arc::new(policy),
            clock,
        }
    }

    async fn send(&self, store: &dyn Backend, key: &'static str, op: Op) -> Tally {
        let clock = self.clock.clock();
        let mut charge = Charge::new(key.into(), self.policy.clone(), op, clock.now());
        charge.clock = clock;
        store.settle(&[&charge]).await;
        charge.tally().unwrap().clone()
    }

    async fn admitted(&self, replica: usize, hits: u64) -> u64 {
        let mut admitted = 0;
        for _ in 0..hits {
            let tally = self.send(&*self.replicas[replica], "key", Op::Hit(1)).await;
            admitted += u64::from(!self.policy.refuses(&tally, Op::Hit(1)));
        }
        admitted
    }

    async fn shared_count(&self, key: &'static str) -> u64 {
        self.send(&*self.shared, key, Op::PEEK).await[0].used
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
async fn a_spent_key_is_kept_and_a_reset_elsewhere_reaches_it_within_five_seconds() {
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
async fn a_refund_counts_at_once_and_a_flush_sends_it_once() {
    for fleet in ALGORITHMS.map(|algorithm| Fleet::new(algorithm, 10)) {
        fleet.admitted(0, 5).await;
        let after_refund = fleet.send(&*fleet.replicas[0], "key", Op::Refund(2)).await;
        assert_eq!(after_refund[0].used, 3);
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
    assert_eq!(fleet.shared_count("key").await, 0);
    assert_eq!(fleet.shared_count("other").await, 1);
    fleet.clock.advance(3_600 * SECOND);
    fleet.pass(2 * RECHECK).await;
    assert_eq!(fleet.replicas[0].len.load(Relaxed), 0);
}

#[tokio::test(start_paused = true)]
async fn a_sliding_windows_first_refusal_has_the_stores_own_wait() {
    let fleet = Fleet::new(SLIDING, 10);
    for _ in 0..2 {
        fleet.admitted(0, LIMIT / 2).await;
        fleet.pass(Duration::from_secs(30)).await;
        fleet.clock.advance(1_200 * SECOND);
    }
    let local = fleet.send(&*fleet.replicas[0], "key", Op::Hit(1)).await;
    assert!(local[0].retry > 0);
    assert_eq!(local, fleet.send(&*fleet.shared, "key", Op::Hit(1)).await);
}

#[tokio::test(start_paused = true)]
async fn a_count_ages_while_no_exchange_ends() {
    for fleet in ALGORITHMS.map(|algorithm| Fleet::new(algorithm, 10)) {
        for _ in 0..5 * LIMIT {
            assert_eq!(fleet.admitted(0, 1).await, 1);
            fleet.clock.advance(2 * 3_600 * SECOND / LIMIT);
        }
    }
}
