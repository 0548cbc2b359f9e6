//! The values that go-redis/redis_rate's tests expect, on a real Redis.
//!
//! Those tests allow 10 ms either way. The clock stands still here, so each wait is exact.

use std::time::Duration;

use headgate::{Descriptor, Limiter};

use crate::support::{FakeClock, Redis, alice, decide};

const TEN_A_SECOND: &str = "unit: second, requests_per_unit: 10, algorithm: gcra";

#[derive(Debug, PartialEq)]
struct Answer {
    granted: u64,
    remaining: u64,
    retry_after: Option<Duration>,
    reset_after: Duration,
}

fn admitted(granted: u64, remaining: u64, reset_ms: u64) -> Answer {
    Answer {
        granted,
        remaining,
        retry_after: None,
        reset_after: Duration::from_millis(reset_ms),
    }
}

fn refused(retry_ms: u64, reset_ms: u64) -> Answer {
    Answer {
        retry_after: Some(Duration::from_millis(retry_ms)),
        ..admitted(0, 0, reset_ms)
    }
}

struct Bucket {
    limiter: Limiter,
    clock: FakeClock,
    _redis: Redis,
}

impl Bucket {
    fn new(limit: &str) -> Self {
        let redis = Redis::start(&[]);
        let clock = FakeClock::new();
        Self {
            limiter: redis.builder(limit).clock(clock.reader()).build(),
            clock,
            _redis: redis,
        }
    }

    async fn ask(&self, descriptor: Descriptor) -> Answer {
        let decision = decide(&self.limiter, descriptor).await;
        let status = &decision.statuses()[0];
        assert_eq!(decision.exact_retry_after(), status.retry_after());
        Answer {
            granted: status.granted(),
            remaining: status.remaining().unwrap(),
            retry_after: status.retry_after(),
            reset_after: status.reset_after().unwrap(),
        }
    }

    async fn hits(&self, hits: u64) -> Answer {
        self.ask(alice().hits(hits)).await
    }

    async fn up_to(&self, hits: u64) -> Answer {
        self.ask(alice().up_to(hits)).await
    }
}

#[tokio::test]
async fn hits_are_granted_whole_or_not_at_all() {
    let bucket = Bucket::new(TEN_A_SECOND);

    assert_eq!(bucket.hits(1).await, admitted(1, 9, 100));
    bucket.ask(alice().refund(u64::MAX)).await;
    assert_eq!(bucket.hits(1).await, admitted(1, 9, 100));
    assert_eq!(bucket.hits(2).await, admitted(2, 7, 300));
    assert_eq!(bucket.hits(7).await, admitted(7, 0, 1_000));
    // redis_rate says 100 s, though no wait lets 1,000 hits through a burst of 10.
    assert_eq!(bucket.hits(1_000).await, refused(1_000, 1_000));
}

#[tokio::test]
async fn a_partial_grant_takes_what_is_left() {
    let bucket = Bucket::new(TEN_A_SECOND);

    assert_eq!(bucket.hits(1).await, admitted(1, 9, 100));
    assert_eq!(bucket.up_to(2).await, admitted(2, 7, 300));
    assert_eq!(bucket.hits(0).await, admitted(0, 7, 300));
    assert_eq!(bucket.up_to(10).await, admitted(7, 0, 1_000));
    assert_eq!(bucket.hits(0).await, admitted(0, 0, 1_000));
    assert_eq!(bucket.up_to(1_000).await, refused(100, 1_000));
    // redis_rate says 100 s, as above.
    assert_eq!(bucket.hits(1_000).await, refused(1_000, 1_000));
}

#[tokio::test]
async fn zero_hits_only_peek() {
    for peek in [alice().hits(0), alice().up_to(0)] {
        let bucket = Bucket::new(TEN_A_SECOND);

        assert_eq!(bucket.ask(peek.clone()).await, admitted(0, 10, 0));
        assert_eq!(bucket.hits(1).await, admitted(1, 9, 100));
        assert_eq!(bucket.ask(peek).await, admitted(0, 9, 100));
    }
}

#[tokio::test]
async fn at_one_hit_a_millisecond_no_wait_is_longer() {
    let bucket = Bucket::new("unit: second, requests_per_unit: 1000, algorithm: gcra, burst: 1");

    for step in 0..1_000 {
        let since_grant = step % 4 * 250;
        let wait = (since_grant > 0).then(|| Duration::from_micros(1_000 - since_grant));
        assert_eq!(bucket.hits(1).await.retry_after, wait, "step {step}");
        bucket.clock.advance(Duration::from_micros(250));
    }
}
