//! Gets each charge an answer: from the local cache, from the store, or from the failure mode.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};
use tokio::time::Instant;

use super::refusals::{Lookup, RefusalCache};
use crate::{
    algorithm::Op,
    store::{Charge, Store, refuses_request},
    telemetry::throttled,
};

/// What decides a descriptor that the store fails.
#[derive(Clone, Default)]
pub(crate) enum FailureMode {
    /// The call fails, which leaves the choice to Envoy.
    #[default]
    Error,
    Allow,
    Deny,
    /// Counters in this process, at a share of each limit.
    Local {
        store: Arc<dyn Store>,
        share: f64,
    },
}

/// Who was last to be asked about a charge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Answerer {
    Store,
    Cache,
    LocalFallback,
}

pub(super) struct Answers {
    pub by: SmallVec<[Answerer; 8]>,
    /// Why the store failed, if it did for any charge.
    pub failure: Option<String>,
}

pub(crate) struct Counting {
    pub store: Arc<dyn Store>,
    pub refusals: Option<Arc<RefusalCache>>,
    pub stop_increment: bool,
    pub failure_mode: FailureMode,
}

pub(super) async fn settle_by(
    store: &dyn Store,
    charges: &mut [Charge],
    deadline: Option<Instant>,
) {
    match deadline {
        Some(deadline) => _ = tokio::time::timeout_at(deadline, store.settle(charges)).await,
        None => store.settle(charges).await,
    }
}

/// Why a charge has no tally.
pub(super) fn failure_of(charge: &Charge) -> Option<String> {
    match &charge.outcome {
        Some(Ok(_)) => None,
        Some(Err(error)) => Some(error.to_string()),
        None => Some("the store did not answer before the deadline".into()),
    }
}

/// Settles the charges that `by` leaves to `answerer`.
async fn settle_some(
    store: &dyn Store,
    charges: &mut [Charge],
    by: &[Answerer],
    answerer: Answerer,
    deadline: Option<Instant>,
) {
    // Once another quota has room, these cannot refuse the request, and stop increment must know it.
    let has_room =
        |charge: &Charge| charge.tally().is_some() && (charge.role.shadow || !charge.is_over());
    let quota_has_room = charges
        .iter()
        .zip(by)
        .any(|(charge, by)| *by != answerer && charge.role.quota && has_room(charge));
    let mut chosen: Vec<_> = charges
        .iter_mut()
        .zip(by)
        .filter(|(_, by)| **by == answerer)
        .map(|(charge, _)| charge)
        .collect();
    let mut copies: Vec<_> = chosen
        .iter()
        .map(|charge| charge.with_op(charge.op))
        .collect();
    copies
        .iter_mut()
        .for_each(|copy| copy.role.shadow |= copy.role.quota && quota_has_room);
    if !copies.is_empty() {
        settle_by(store, &mut copies, deadline).await;
    }
    chosen
        .iter_mut()
        .zip(copies)
        .for_each(|(charge, copy)| (charge.op, charge.outcome) = (copy.op, copy.outcome));
}

impl Counting {
    /// A charge that stop increment holds back comes out as a look.
    pub(super) async fn settle(
        &self,
        charges: &mut [Charge],
        deadline: Option<Instant>,
    ) -> Answers {
        let mut by: SmallVec<[Answerer; 8]> = smallvec![Answerer::Store; charges.len()];
        // The rarer paths are boxed, which keeps every call's future small.
        match &self.refusals {
            _ if charges.is_empty() => {}
            None => settle_by(&*self.store, charges, deadline).await,
            Some(refusals) => {
                Box::pin(self.settle_with_cache(refusals, charges, &mut by, deadline)).await
            }
        }
        let failure = charges.iter().find_map(failure_of);
        if let Some(cause) = &failure {
            throttled!(error, "the store failed a call: {cause}");
            Box::pin(self.fall_back(charges, &mut by)).await;
        }
        Answers { by, failure }
    }

    async fn settle_with_cache(
        &self,
        refusals: &RefusalCache,
        charges: &mut [Charge],
        by: &mut [Answerer],
        deadline: Option<Instant>,
    ) {
        // A synced rule is decided in this process anyway.
        let is_cached = |charge: &Charge| charge.policy.sync_interval.is_none();
        let (mut ageing, mut looks) = (Vec::new(), Vec::new());
        for (index, charge) in charges
            .iter_mut()
            .enumerate()
            .filter(|(_, charge)| is_cached(charge))
        {
            let tally = match refusals.look_up(charge) {
                Lookup::Miss => continue,
                Lookup::Refused(tally) => tally,
                Lookup::Ageing(tally) => {
                    ageing.push(index);
                    looks.push(charge.with_op(Op::LOOK));
                    tally
                }
            };
            (charge.outcome, by[index]) = (Some(Ok(tally)), Answerer::Cache);
        }

        if !looks.is_empty() {
            settle_by(&*self.store, &mut looks, deadline).await;
        }
        // A look that fails leaves the refusal standing.
        for (index, look) in ageing.into_iter().zip(looks) {
            let charge = &mut charges[index];
            if look
                .tally()
                .is_some_and(|tally| !charge.policy.refuses(tally, charge.op))
            {
                refusals.forget(charge);
                (charge.outcome, by[index]) = (None, Answerer::Store);
            } else {
                refusals.refresh(&look);
            }
        }

        if self.stop_increment
            && refuses_request(charges.iter().map(|charge| (charge.role, charge.is_over())))
        {
            for charge in charges
                .iter_mut()
                .filter(|charge| charge.outcome.is_none() && matches!(charge.op, Op::Hit(_)))
            {
                charge.op = Op::LOOK;
            }
        }
        settle_some(&*self.store, charges, by, Answerer::Store, deadline).await;
        for (charge, _) in charges
            .iter()
            .zip(&*by)
            .filter(|(charge, by)| **by == Answerer::Store && is_cached(charge))
        {
            refusals.learn(charge);
        }
    }

    async fn fall_back(&self, charges: &mut [Charge], by: &mut [Answerer]) {
        let failed = charges
            .iter_mut()
            .zip(&mut *by)
            .filter(|(charge, _)| charge.tally().is_none());
        let mut decided = 0;
        for (charge, by) in failed {
            decided += 1;
            if let FailureMode::Local { share, .. } = &self.failure_mode {
                (charge.policy, *by) = (
                    Arc::new(charge.policy.scaled(*share)),
                    Answerer::LocalFallback,
                );
            }
        }
        match &self.failure_mode {
            FailureMode::Error => return,
            FailureMode::Local { store, .. } => {
                settle_some(&**store, charges, by, Answerer::LocalFallback, None).await
            }
            FailureMode::Allow | FailureMode::Deny => {}
        }
        metrics::counter!("headgate_failure_mode_decisions_total").increment(decided);
    }
}
