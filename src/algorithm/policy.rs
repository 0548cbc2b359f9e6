//! The policy that a rule's limits form together.

use std::time::Duration;

use smallvec::SmallVec;

use super::{Algorithm, Charging, Leasing, Limit, Op, Reading, Ruling, add};
use crate::model::Unit;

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
    pub leasing: Option<Leasing>,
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
            leasing: None,
        }
    }

    /// A hit on a rule with leases is a cost that has been spent, so it always counts.
    pub fn leased(limits: impl IntoIterator<Item = Limit>, leasing: Leasing) -> Self {
        let always = |limit| Limit {
            charging: Charging::Always,
            ..limit
        };
        Self {
            limits: limits.into_iter().map(always).collect(),
            plain: false,
            per_second: false,
            sync_interval: None,
            leasing: Some(leasing),
        }
    }

    /// Other limits over the same counter.
    pub fn with_limits(&self, limits: impl IntoIterator<Item = Limit>) -> Self {
        Self {
            limits: limits.into_iter().collect(),
            leasing: self.leasing.clone(),
            ..*self
        }
    }

    pub fn scaled(&self, share: f64) -> Self {
        self.with_limits(self.limits.iter().map(|limit| limit.scaled(share)))
    }

    /// The one limit, if a single integer for each window can count this policy.
    pub fn simple_count(&self) -> Option<&Limit> {
        match &self.limits[..] {
            [only] if only.is_simple_count() && self.leasing.is_none() => Some(only),
            _ => None,
        }
    }

    /// Whether a refusal changes anything: it may count, or start a block.
    pub fn notes_refusals(&self) -> bool {
        let mut limits = self.limits.iter();
        limits.any(|limit| limit.charging == Charging::Always || limit.blocks.is_some())
    }

    /// Whether its readings depend on more than its counts.
    pub fn has_guards(&self) -> bool {
        self.leasing.is_some() || self.limits.iter().any(|limit| limit.blocks.is_some())
    }

    pub fn is_barred(&self, tally: &[Reading]) -> bool {
        tally.iter().any(|reading| reading.ruling == Ruling::Barred)
    }

    pub fn refuses(&self, tally: &[Reading], op: Op) -> bool {
        let mut readings = self.limits.iter().zip(tally);
        readings.any(|(limit, reading)| limit.refuses(reading, op))
    }

    /// What `op` added to each limit, given the readings that it got.
    pub fn added(&self, tally: &[Reading], op: Op) -> impl Iterator<Item = u64> + use<'_> {
        let fits = !self.refuses(tally, op);
        let is_barred = self.is_barred(tally);
        let readings = self.limits.iter().zip(tally);
        let rooms = readings.map(|(limit, reading)| limit.capacity().saturating_sub(reading.used));
        let room = rooms.min().unwrap_or(0);
        self.limits.iter().map(move |limit| match op {
            _ if is_barred => 0,
            Op::UpTo(hits) => hits.min(room),
            Op::Take { .. } if fits => limit.asked(op).unwrap_or(0),
            _ if limit.algorithm == Algorithm::InFlight => 0,
            _ => op.added(limit.charging, fits),
        })
    }

    /// What each limit has in use after `op`, given the readings that it got.
    pub fn used_after(&self, tally: &[Reading], op: Op) -> impl Iterator<Item = u64> {
        let readings = tally.iter().zip(self.added(tally, op));
        readings.map(|(reading, added)| add(reading.used, added))
    }
}
