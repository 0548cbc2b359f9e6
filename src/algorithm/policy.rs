//! The policy that a rule's limits form together.

use std::time::Duration;

use smallvec::SmallVec;

use super::{Algorithm, Charging, Leasing, Limit};
use crate::model::Unit;

/// The limits of one rule, which share a counter and are decided together.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Policy {
    /// Never empty.
    pub limits: SmallVec<[Limit; 1]>,
    pub sync_interval: Option<Duration>,
    pub leasing: Option<Leasing>,
}

impl Policy {
    pub fn new(limits: impl IntoIterator<Item = Limit>, sync_interval: Option<Duration>) -> Self {
        Self {
            limits: limits.into_iter().collect(),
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

    /// The one limit, if an integer for each window can count it. Such an integer counts every hit,
    /// so under `charge: served` some must be given back.
    pub fn integer_limit(&self) -> Option<&Limit> {
        let [only] = &self.limits[..] else {
            return None;
        };
        let fits = only.is_fixed() && only.charging != Charging::Admitted && !self.has_guards();
        fits.then_some(only)
    }

    /// Whether it is counted as the reference counts: in an integer whose key names its window.
    pub fn is_plain(&self) -> bool {
        let limit = self.integer_limit();
        limit.is_some_and(|limit| limit.multiplier == 1 && limit.charging == Charging::Always)
    }

    /// Whether it belongs on the Redis for limits by the second.
    pub fn is_per_second(&self) -> bool {
        self.leasing.is_none() && self.limits.iter().all(|limit| limit.unit == Unit::Second)
    }

    /// Whether it can grant some of the hits that are asked for.
    pub fn grants_in_part(&self) -> bool {
        let is_gcra = |limit: &Limit| matches!(limit.algorithm, Algorithm::Gcra { .. });
        matches!(&self.limits[..], [only] if is_gcra(only)) && self.leasing.is_none()
    }

    pub fn has_charging(&self, charging: Charging) -> bool {
        self.limits.iter().any(|limit| limit.charging == charging)
    }

    pub fn has_blocks(&self) -> bool {
        self.limits.iter().any(|limit| limit.blocks.is_some())
    }

    /// Whether its readings depend on more than its counts.
    pub fn has_guards(&self) -> bool {
        self.leasing.is_some() || self.has_blocks()
    }
}
