//! Decides the descriptors that the store has failed.

use std::sync::Arc;

use super::{
    cache::RefusalCache,
    row::{Row, Source},
};
use crate::{
    algorithm::Op,
    store::{Charge, Part, StoreError, Terms, Transaction, Votes, memory::Memory},
    telemetry::{Count, throttled},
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

pub(super) struct Fallback {
    pub mode: FailureMode,
    /// How many descriptors it has decided.
    pub decisions: Count,
    /// Only under [`FailureMode::Local`].
    local: Option<Arc<Memory>>,
}

impl Fallback {
    pub fn new(mode: FailureMode, memory: impl FnOnce() -> Arc<Memory>) -> Self {
        Self {
            mode,
            decisions: Count::default(),
            local: matches!(mode, FailureMode::Local { .. }).then(memory),
        }
    }

    /// Returns why the store failed, if it has left any row to the failure mode. Under `allow` and
    /// `deny` those get no answer, since no count is known.
    pub fn decide(&self, rows: &mut [Row], cache: Option<&RefusalCache>) -> Option<StoreError> {
        let (mut failure, mut failed) = (None, 0);
        for row in rows.iter_mut().filter(|row| row.has_failed()) {
            let Some(part) = &row.part else { continue };
            let cause = part.failure();
            throttled!(error, "the store failed a call: {cause}");
            if let Some(refusal) = cache.and_then(|cache| cache.standing_refusal(&part.charge)) {
                let stand_in = Part::answered(part.charge.clone(), Ok(refusal));
                (row.stand_in, row.source) = (Some(Box::new(stand_in)), Source::Cache);
            } else {
                failure.get_or_insert(cause);
                failed += 1;
            }
        }
        if failed > 0 && self.mode != FailureMode::Error {
            self.decisions.add(failed);
            metrics::counter!("headgate_failure_mode_decisions_total").increment(failed);
            self.decide_locally(rows);
        }
        failure
    }

    fn decide_locally(&self, rows: &mut [Row]) {
        let (FailureMode::Local { share }, Some(local)) = (self.mode, &self.local) else {
            return;
        };
        let answered = rows.iter().filter(|row| !row.has_failed());
        let votes =
            Votes::default().with_parts(answered.filter_map(Row::deciding_part), Part::is_over);
        let mut failed = Vec::new();
        for row in rows.iter_mut().filter(|row| row.has_failed()) {
            let Some(mut charge) = row.charge().cloned() else {
                continue;
            };
            charge.policy = Arc::new(charge.policy.scaled(share));
            if row.source == Source::Peek {
                charge.op = Op::PEEK;
            }
            failed.push((row, charge));
        }
        failed.sort_by_key(|(_, charge)| !matches!(charge.op, Op::Release(_)));
        let outcomes = local.apply_transaction(Transaction {
            charges: failed.iter().map(|(_, charge)| charge.clone()).collect(),
            terms: Terms {
                votes,
                may_retry: false,
            },
        });
        for ((row, charge), outcome) in failed.into_iter().zip(outcomes) {
            row.stand_in = Some(Box::new(Part::answered(charge, outcome)));
        }
    }

    /// Frees the lease that a charge names, in case it was taken during an outage.
    pub fn end_lease(&self, charge: &Charge) {
        if let Op::Take { lease, .. } | Op::Undo { lease, .. } | Op::Release(lease) = charge.op
            && self.local.is_some()
        {
            self.apply_locally(&charge.with_op(Op::Undo { lease, call: None }));
        }
    }

    /// For a charge that frees room, and so cannot fail for the lack of it.
    pub fn apply_locally(&self, charge: &Charge) {
        if let Some(local) = &self.local {
            _ = local.apply(charge);
        }
    }
}
