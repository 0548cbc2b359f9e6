//! Lists the clients that were refused most.

use crate::limiter::{Frequent, Limiter, Tracked};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refusals {
    Real,
    /// Of requests that were served, and that a trial limit would have refused.
    Trial,
}

impl Refusals {
    pub(super) fn clients(self, limiter: &Limiter) -> Option<&Frequent> {
        match self {
            Self::Real => limiter.reporter.most_refused.as_ref(),
            Self::Trial => limiter.trials.as_ref()?.reporter.most_refused.as_ref(),
        }
    }
}

/// Those of the last few minutes, the most refused first.
pub(crate) fn refused_clients(limiter: &Limiter, kind: Refusals) -> Vec<Tracked> {
    match (kind.clients(limiter), limiter.active.load_full()) {
        (Some(clients), Some(active)) => {
            clients.list(&active.rules, limiter.clock.steady(), |_| true)
        }
        _ => Vec::new(),
    }
}
