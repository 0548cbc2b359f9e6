//! `Limiter::lease`, in memory and on a store of the user's own.

use std::{collections::HashMap, sync::Mutex};

use futures_util::FutureExt;
use headgate::{Charge, Counter, Error, Limiter, Rules, Settling, Store};

use crate::support::{alice, request};

fn leased(limit: &str) -> Rules {
    let rule = format!("{{key: user, lease_key: job, rate_limit: {{{limit}}}}}");
    Rules::from_yaml(&format!("{{domain: shop, descriptors: [{rule}]}}")).unwrap()
}

/// It never answers at once.
#[derive(Default)]
struct Slow(Mutex<HashMap<Vec<u8>, Counter>>);

impl Store for Slow {
    fn settle<'a>(&'a self, charges: &'a mut [Charge]) -> Settling<'a> {
        Box::pin(async move {
            for _ in 0..3 {
                tokio::task::yield_now().await;
            }
            let mut counters = self.0.lock().unwrap();
            for charge in charges {
                charge.apply_to(counters.entry(charge.key().into()).or_default());
            }
        })
    }
}

#[tokio::test]
async fn a_limit_in_flight_has_no_window() {
    let limiter = Limiter::new(leased("in_flight: 5"));
    let lease = limiter.lease(&request(alice())).await.unwrap();
    let status = &lease.decision().statuses()[0];
    assert_eq!((status.limit(), status.remaining()), (None, Some(4)));
}

#[tokio::test]
async fn a_partial_grant_cannot_be_leased() {
    let limiter = Limiter::new(leased("unit: day, requests_per_unit: 9, algorithm: gcra"));
    let refusal = limiter.lease(&request(alice().up_to(5))).await;
    assert!(matches!(refusal, Err(Error::BadRequest(cause)) if cause.contains("`up_to`")));
}

#[tokio::test]
async fn a_dropped_lease_is_freed_even_if_the_next_call_is_cancelled() {
    let limiter = Limiter::with_store(leased("in_flight: 1"), Slow::default());
    let request = request(alice());
    drop(limiter.lease(&request).await.unwrap());

    assert!(limiter.lease(&request).now_or_never().is_none());

    assert!(
        !limiter
            .lease(&request)
            .await
            .unwrap()
            .decision()
            .is_over_limit()
    );
}
