//! The rules in force, with what is kept for each.

use arc_swap::ArcSwapOption;

use super::{exceptions::Index, rule_stats::RuleTotals};
use crate::rules::{NodeId, Rules};

pub(crate) struct Active {
    /// Counts the sets of rules, from 1. A `NodeId` holds within one.
    pub generation: u64,
    pub rules: Rules,
    pub(super) totals: Box<[RuleTotals]>,
    /// `None` while there is no exception.
    pub exceptions: ArcSwapOption<Index>,
}

impl Active {
    pub fn totals(&self, id: NodeId) -> &RuleTotals {
        &self.totals[id.0]
    }
}
