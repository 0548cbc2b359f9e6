//! The policy that a rule's limits form together.

use std::time::Duration;

use smallvec::SmallVec;

use super::{Charging, Limit, Op, Reading, add};
use crate::unit::Unit;

/// The limits of one rule, which share a counter and are decided together.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Policy {
    /// Never empty.
    pub limits: SmallVec<[Limit; 1]>,
    /// Counted as the reference does: an integer, under a key that names its window.
    pub plain: bool,
    /// Every limit has the unit `second`, so the counter belongs on the per-second Redis.
    pub per_second: bool,
    pub sync_interval: Option<Duration>,
}

impl Policy {
    pub fn new(limits: impl IntoIterator<Item = Limit>, sync_interval: Option<Duration>) -> Self {
        let limits: SmallVec<[Limit; 1]> = limits.into_iter().collect();
        let plain = matches!(&limits[..], [only] if only.is_simple_count() && only.multiplier == 1);
        let per_second = limits.iter().all(|limit| limit.unit == Unit::Second);
        Self {
            limits,
            plain,
            per_second,
            sync_interval,
        }
    }

    /// Other limits over the same counter.
    pub fn with_limits(&self, limits: impl IntoIterator<Item = Limit>) -> Self {
        Self {
            limits: limits.into_iter().collect(),
            ..*self
        }
    }

    pub fn scaled(&self, share: f64) -> Self {
        self.with_limits(self.limits.iter().map(|limit| limit.scaled(share)))
    }

    /// The one limit, if a single integer for each window can count this policy.
    pub fn simple_count(&self) -> Option<&Limit> {
        match &self.limits[..] {
            [only] if only.is_simple_count() => Some(only),
            _ => None,
        }
    }

    /// Whether any limit counts the hits that it refuses.
    pub fn counts_refusals(&self) -> bool {
        let mut limits = self.limits.iter();
        limits.any(|limit| limit.charging == Charging::Always)
    }

    pub fn refuses(&self, tally: &[Reading], op: Op) -> bool {
        let mut readings = self.limits.iter().zip(tally);
        readings.any(|(limit, reading)| limit.refuses(reading.used, op))
    }

    /// What `op` added to each limit, given the readings that it got.
    pub fn added(&self, tally: &[Reading], op: Op) -> impl Iterator<Item = u64> + use<'_> {
        let fits = !self.refuses(tally, op);
        let limits = self.limits.iter();
        limits.map(move |limit| op.added(limit.charging, fits))
    }

    /// What each limit has in use after `op`, given the readings that it got.
    pub fn used_after(&self, tally: &[Reading], op: Op) -> impl Iterator<Item = u64> {
        let readings = tally.iter().zip(self.added(tally, op));
        readings.map(|(reading, added)| add(reading.used, added))
    }
}
