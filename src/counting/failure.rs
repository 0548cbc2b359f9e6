//! Decides the descriptors that the store has failed.

use std::sync::Arc;

use futures_util::FutureExt;

use super::{Call, Counters, Outcome};
use crate::{
    store::{Backend, Charge},
    telemetry::Count,
};

/// What decides a descriptor when the store fails, or answers too late.
///
/// ```
/// use headgate::{FailureMode, Limiter, Rules};
///
/// # fn main() -> Result<(), headgate::RuleError> {
/// // Each of four processes keeps a quarter of every limit through an outage.
/// let limiter = Limiter::builder(Rules::from_yaml("domain: shop")?)
///     .failure_mode(FailureMode::Local { share: 0.25 })
///     .build();
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum FailureMode {
    /// The decision fails with [`Error::Store`](crate::Error::Store).
    #[default]
    Error,
    /// The descriptor is admitted.
    Allow,
    /// The descriptor is refused, unless its rule is in shadow mode.
    Deny,
    /// Counters in this process decide.
    Local {
        /// The part of each limit that they enforce, from 0 to 1. No limit shrinks below 1.
        share: f64,
    },
}

pub(crate) struct Fallback {
    pub mode: FailureMode,
    /// How many descriptors it has decided.
    pub decisions: Count,
    /// Only under [`FailureMode::Local`]. Its store answers at once.
    local: Option<Counters>,
}

impl Fallback {
    pub fn new(
        mode: FailureMode,
        stop_increment: bool,
        memory: impl FnOnce() -> Arc<dyn Backend>,
    ) -> Self {
        let is_local = matches!(mode, FailureMode::Local { .. });
        Self {
            mode,
            decisions: Count::default(),
            local: is_local.then(|| Counters::new(memory(), stop_increment)),
        }
    }

    /// Under `allow` and `deny` the failures stay as they are, since no count is known.
    pub(super) fn decide(&self, call: &Call, outcomes: &mut [Outcome]) {
        if self.mode == FailureMode::Error {
            return;
        }
        let failed = outcomes.iter().filter(|outcome| outcome.is_err()).count();
        self.decisions.add(failed as u64);
        metrics::counter!("headgate_failure_mode_decisions_total").increment(failed as u64);
        let (FailureMode::Local { share }, Some(local)) = (self.mode, &self.local) else {
            return;
        };

        // The whole request is played again, so that stop increment sees the store's verdicts too.
        let mut again = Call::new(call.began());
        for slot in call.slots() {
            let policy = Arc::new(slot.charge.policy.scaled(share));
            again.push(slot.charge.with(policy, slot.charge.op), slot.role);
        }
        for (slot, outcome) in again.slots().zip(&*outcomes) {
            if let Ok(count) = outcome {
                slot.decide(count.clone());
            }
        }
        local.settle(&again).now_or_never();
        for (slot, outcome) in again.slots().zip(outcomes) {
            *outcome = slot.outcome();
        }
    }

    /// Passes on a reset, or the end of a lease, to the counters of the `local` mode.
    pub(super) fn apply_locally(&self, charge: &Charge) {
        if let Some(local) = &self.local {
            local
                .store
                .settle(&[&charge.with_op(charge.op)])
                .now_or_never();
        }
    }
}
