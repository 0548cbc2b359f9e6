//! Sees a call's leases through: undoes the takes that nobody will release, and finishes releases.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use futures_util::FutureExt;

use super::{Call, Counting};
use crate::{
    algorithm::Op,
    store::{Charge, Settling},
};

/// So many undos may wait for the next call, in a store that has no runtime to finish them on.
const MOST_LEFT_OVER: usize = 10_000;

/// Shared by the call's work with the store, and by whoever has its verdict. The last to let go
/// ends what is to be ended, so an undo never overtakes its take.
pub(crate) struct Leases {
    counting: Arc<Counting>,
    call: Arc<Call>,
    are_kept: AtomicBool,
}

impl Leases {
    /// `None` for a call that has no rule with leases.
    pub(super) fn of(counting: &Arc<Counting>, call: &Arc<Call>) -> Option<Arc<Self>> {
        let has_leases = call
            .slots()
            .any(|slot| slot.charge.policy.leasing.is_some());
        has_leases.then(|| {
            Arc::new(Self {
                counting: counting.clone(),
                call: call.clone(),
                are_kept: AtomicBool::new(false),
            })
        })
    }

    /// Takes are undone unless they are kept. Keep them if the caller learns that it was admitted.
    pub fn set_kept(&self, are_kept: bool) {
        self.are_kept.store(are_kept, Relaxed);
    }
}

impl Drop for Leases {
    fn drop(&mut self) {
        let mut endings = Vec::new();
        for slot in self.call.slots() {
            let charge = &slot.charge;
            count_expired(charge);
            match charge.op {
                Op::Take { lease, call, .. } if !*self.are_kept.get_mut() => {
                    let call = Some(call);
                    let undo = charge.with_op(Op::Undo { lease, call });
                    self.counting.fallback.apply_locally(&undo);
                    if !slot.is_decided() && may_have_taken(charge) {
                        endings.push(undo);
                    }
                }
                Op::Release(lease) => {
                    // The lease may have been taken during an outage.
                    let anywhere = Op::Undo { lease, call: None };
                    self.counting
                        .fallback
                        .apply_locally(&charge.with_op(anywhere));
                    if charge.tally().is_none() {
                        endings.push(charge.with_op(charge.op));
                    }
                }
                _ => {}
            }
        }
        if !endings.is_empty() {
            self.counting.end_leases(endings);
        }
    }
}

fn may_have_taken(take: &Charge) -> bool {
    match take.answer() {
        Some(Ok(answer)) => !take.policy.refuses(&answer.tally, take.op),
        Some(Err(error)) => error.maybe_counted,
        None => true,
    }
}

pub(super) fn count_expired(charge: &Charge) {
    let expired = charge
        .tally()
        .and_then(|tally| tally.first())
        .map_or(0, |first| first.expired);
    if expired > 0 {
        metrics::counter!("headgate_leases_expired_total").increment(expired.into());
    }
}

impl Counting {
    /// Queues releases and undos before it returns, and sends them again if they fail.
    fn end_leases(&self, mut endings: Vec<Charge>) {
        let store = self.counters.store.clone();
        let background = self.background.clone();
        let mut work: Settling<'static> = Box::pin(async move {
            for attempt in 0.. {
                store.settle(&Vec::from_iter(&endings)).await;
                endings.iter().for_each(count_expired);
                let failed = endings.iter().filter(|ending| ending.tally().is_none());
                endings = failed.map(|ending| ending.with_op(ending.op)).collect();
                match &background {
                    Some(background) if !endings.is_empty() && background.pause(attempt).await => {}
                    _ => return,
                }
            }
        });
        if (&mut work).now_or_never().is_some() {
            return;
        }
        if let Some(background) = &self.background {
            return background.run(work);
        }
        let mut left_over = self.left_over.lock();
        if left_over.len() < MOST_LEFT_OVER {
            left_over.push(work);
            self.has_left_over.store(true, Relaxed);
        }
    }

    /// Finishes what a library user's own store could not do at once.
    pub(super) async fn finish_left_over(&self) {
        self.has_left_over.store(false, Relaxed);
        let left_over = std::mem::take(&mut *self.left_over.lock());
        for work in left_over {
            work.await;
        }
    }
}
