//! The limiter in process, first on its own store and then on one that this program supplies.
//!
//!     cargo run --example library

use std::{
    collections::HashMap,
    error::Error,
    sync::{Arc, Mutex},
    time::SystemTime,
};

use headgate::{Charge, Counter, Descriptor, Limiter, Request, Rules, Settling, Store};

const RULES: &str = "
domain: jobs
descriptors:
  - key: tenant
    rate_limit: {unit: hour, requests_per_unit: 10, algorithm: gcra}
";

/// A store maps keys to counters. The arithmetic of every algorithm comes with the charge.
///
/// A `Counter` can be serialized, so the map could as well be a table, with a transaction for the
/// lock.
#[derive(Clone, Default)]
struct SharedMap(Arc<Mutex<HashMap<Vec<u8>, Counter>>>);

impl SharedMap {
    /// A long-running program calls this now and then. Returns how many counters are left.
    fn sweep(&self) -> usize {
        let Ok(mut counters) = self.0.lock() else {
            return 0;
        };
        let now = SystemTime::now();
        counters.retain(|_, counter| counter.expires_at() > now);
        counters.len()
    }
}

impl Store for SharedMap {
    fn settle<'a>(&'a self, charges: &'a mut [Charge]) -> Settling<'a> {
        Box::pin(async move {
            for charge in charges {
                match self.0.lock() {
                    Ok(mut counters) => {
                        charge.apply_to(counters.entry(charge.key().to_vec()).or_default())
                    }
                    Err(poisoned) => charge.fail(poisoned),
                }
            }
        })
    }
}

async fn submit(limiter: &Limiter, jobs: u64) -> Result<(), headgate::Error> {
    let request = Request::new("jobs", [Descriptor::new([("tenant", "acme")]).hits(jobs)]);
    let decision = limiter.decide(&request).await?;
    match decision.retry_after() {
        Some(wait) => println!("  {jobs} refused, retry in {} s", wait.as_secs()),
        None => println!(
            "  {jobs} admitted, {} left",
            decision.statuses()[0].remaining().unwrap_or_default()
        ),
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    println!("One limiter, on the built-in store:");
    let limiter = Limiter::new(Rules::from_yaml(RULES)?);
    for jobs in [1, 2, 7, 1] {
        submit(&limiter, jobs).await?;
    }

    println!("Two limiters, on one store of our own:");
    let store = SharedMap::default();
    let first = Limiter::with_store(Rules::from_yaml(RULES)?, store.clone());
    let second = Limiter::with_store(Rules::from_yaml(RULES)?, store.clone());
    submit(&first, 6).await?;
    submit(&second, 6).await?;
    submit(&second, 4).await?;
    println!("Counters in the store: {}", store.sweep());
    Ok(())
}
