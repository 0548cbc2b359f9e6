//! Gets each charge of a request its count, and decides when the store is asked for that.
//!
//! | File | Its job |
//! |---|---|
//! | `call` | One request's charges, and what is known of each so far |
//! | `cache` | Answers a client that is known to be over its limit |
//! | `stop_increment` | Reads first, so that a refused request charges nothing else |
//! | `local_first` | Decides a rule with `sync_interval` here, and exchanges its counts later |
//! | `failure` | Decides what the store has failed |
//! | `leases` | Undoes the takes that nobody will release, and finishes releases |
//! | `unfinished` | Carries on with a call whose caller has its verdict, or has left |
//!
//! None of them changes a charge, or does an algorithm's arithmetic.

mod cache;
mod call;
mod failure;
mod leases;
mod ledger;
#[cfg(feature = "redis")]
pub(crate) mod local_first;
mod outcome;
mod stop_increment;
#[cfg(all(test, feature = "server"))]
mod tests;
mod unfinished;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

pub(crate) use cache::RefusalCache;
pub(crate) use call::Call;
pub use failure::FailureMode;
pub(crate) use failure::Fallback;
pub(crate) use leases::Leases;
pub(crate) use outcome::{Count, Outcome, Role, Source, refuses_request};
use parking_lot::Mutex;
use smallvec::SmallVec;
pub(crate) use unfinished::Background;

use self::{ledger::Ledger, unfinished::Unfinished};
use crate::{
    algorithm::Op,
    store::{Backend, Charge, Settling, StoreError},
    telemetry::throttled,
};

/// A store, with the way that requests are charged to it.
pub(crate) struct Counters {
    store: Arc<dyn Backend>,
    /// Only under stop increment.
    ledger: Option<Ledger>,
}

impl Counters {
    pub fn new(store: Arc<dyn Backend>, stop_increment: bool) -> Self {
        Self {
            store,
            ledger: stop_increment.then(Ledger::default),
        }
    }

    /// Asks the store about each charge that is still undecided.
    async fn settle(&self, call: &Call) {
        if let Some(ledger) = &self.ledger {
            // The rarer paths are boxed, which keeps every call's future small.
            return Box::pin(stop_increment::settle(&*self.store, ledger, call)).await;
        }
        let charges: SmallVec<[&Charge; 4]> = call.undecided().map(|slot| &slot.charge).collect();
        if !charges.is_empty() {
            self.store.settle(&charges).await;
        }
    }
}

pub(crate) struct Counting {
    pub counters: Counters,
    pub cache: Option<Arc<RefusalCache>>,
    pub fallback: Fallback,
    /// Only for a store on the network.
    pub background: Option<Background>,
    /// Ends of leases that have no background to finish in, and wait for the next call.
    pub left_over: Mutex<Vec<Settling<'static>>>,
    pub has_left_over: AtomicBool,
    /// The same store as in `counters`, if it keeps counts of its own.
    #[cfg(feature = "redis")]
    pub local_first: Option<Arc<local_first::LocalFirst>>,
}

pub(crate) struct Settled {
    /// One for each charge, in order.
    pub outcomes: SmallVec<[Outcome; 1]>,
    /// Why the store failed, if it did for any charge.
    pub failure: Option<StoreError>,
    pub leases: Option<Arc<Leases>>,
}

impl Counting {
    /// What the store has not answered when `deadline` resolves is left to the failure mode.
    ///
    /// The charges go on to the store after that, and after this future is dropped. `held` is
    /// dropped when they are settled.
    pub async fn settle(
        self: &Arc<Self>,
        call: Call,
        deadline: impl Future<Output = ()>,
        held: impl Send + 'static,
    ) -> Settled {
        if self.has_left_over.load(Relaxed) {
            Box::pin(self.finish_left_over()).await;
        }
        let call = Arc::new(call);
        let leases = Leases::of(self, &call);
        let held = (held, leases.clone());
        let work = self.clone().ask_store(call.clone());
        let mut work = Unfinished::new(work, held, &call, self.background.as_ref());
        work.run_until(deadline).await;

        let outcomes = call.slots().map(|slot| slot.outcome()).collect();
        let mut settled = Settled {
            outcomes,
            failure: None,
            leases,
        };
        if settled.outcomes.iter().any(Result::is_err) {
            self.decide_failed(&call, &mut settled);
        }
        settled
    }

    async fn ask_store(self: Arc<Self>, call: Arc<Call>) {
        let Some(cache) = &self.cache else {
            return self.counters.settle(&call).await;
        };
        let consulted = Box::pin(cache.consult(&*self.counters.store, &call)).await;
        self.counters.settle(&call).await;
        cache.learn(&call, consulted);
    }

    fn decide_failed(&self, call: &Call, settled: &mut Settled) {
        for (slot, outcome) in call.slots().zip(&mut settled.outcomes) {
            let Err(cause) = &*outcome else { continue };
            throttled!(error, "the store failed a call: {cause}");
            let cache = self.cache.as_ref();
            match cache.and_then(|cache| cache.standing_refusal(&slot.charge)) {
                Some(refusal) => *outcome = Ok(refusal),
                None => _ = settled.failure.get_or_insert(cause.clone()),
            }
        }
        if settled.failure.is_some() {
            self.fallback.decide(call, &mut settled.outcomes);
        }
    }

    /// An operator's peeks and resets, which go to the store whatever this process remembers.
    pub async fn settle_directly(&self, charges: &[&Charge]) {
        #[cfg(feature = "redis")]
        if let Some(local_first) = &self.local_first {
            local_first.settle_directly(charges).await;
        } else {
            self.counters.store.settle(charges).await;
        }
        #[cfg(not(feature = "redis"))]
        self.counters.store.settle(charges).await;

        charges.iter().copied().for_each(leases::count_expired);
        for reset in charges.iter().filter(|charge| charge.op == Op::Reset) {
            if let Some(cache) = &self.cache {
                cache.forget(reset);
            }
            self.fallback.apply_locally(reset);
        }
    }

    /// Waits for the calls whose callers have left, and sends the unsent hits of synced rules.
    pub async fn flush(&self) {
        self.finish_left_over().await;
        if let Some(background) = &self.background {
            background.drain().await;
        }
        #[cfg(feature = "redis")]
        if let Some(local_first) = &self.local_first {
            local_first.flush().await;
        }
    }
}
