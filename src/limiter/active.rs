//! The rules in force, with what is kept for each.

use std::sync::{
    OnceLock,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use arc_swap::ArcSwapOption;
use foldhash::HashMap;
use metrics::Counter;

use super::{exceptions::Index, rule_stats::RuleTotals};
use crate::rules::{NodeId, Rules};

pub(crate) struct Active {
    /// Counts the sets of rules, from 1. A `NodeId` holds within one.
    pub generation: u64,
    pub rules: Rules,
    pub(super) totals: Box<[RuleTotals]>,
    pub(super) trials: HashMap<NodeId, TrialTotals>,
    /// `None` while there is no exception.
    pub exceptions: ArcSwapOption<Index>,
    pub(super) digest: OnceLock<String>,
}

/// What is kept for each rule that has a trial.
pub(super) struct TrialTotals {
    /// Since the rules loaded.
    pub refusals: AtomicU64,
    pub metric: Counter,
}

impl Active {
    /// The first call takes long.
    pub fn rules_hash(&self) -> &str {
        self.digest.get_or_init(|| self.rules.digest())
    }

    pub fn totals(&self, id: NodeId) -> &RuleTotals {
        &self.totals[id.0]
    }

    /// For a rule with a trial, the requests that were served and that it would have refused.
    pub fn trial_refusals(&self, id: NodeId) -> Option<u64> {
        Some(self.trials.get(&id)?.refusals.load(Relaxed))
    }

    pub fn all_trial_refusals(&self) -> u64 {
        let totals = self.trials.values();
        totals.map(|it| it.refusals.load(Relaxed)).sum()
    }
}
