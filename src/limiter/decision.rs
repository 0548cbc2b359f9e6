//! What a caller is told.

use std::{cmp::Reverse, time::Duration};

use serde_json::{Map, Value};
use smallvec::SmallVec;

use crate::{
    algorithm::{Limit, Reading, SECOND},
    store::Charge,
    unit::Unit,
};

/// The verdict on a request.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Decision {
    pub(crate) over_limit: bool,
    pub(crate) statuses: SmallVec<[Status; 2]>,
    /// The status that the rate-limit headers report.
    pub(crate) headline: Option<usize>,
    pub(crate) metadata: Option<Map<String, Value>>,
}

impl Decision {
    /// Whether the request is to be refused.
    pub fn is_over_limit(&self) -> bool {
        self.over_limit
    }

    /// One status for each descriptor, in order.
    pub fn statuses(&self) -> &[Status] {
        &self.statuses
    }

    /// For a refused request, how long until it would pass.
    pub fn retry_after(&self) -> Option<Duration> {
        let refusing = |quota: bool| {
            self.statuses
                .iter()
                .filter(move |status| status.over_limit && status.quota == quota)
                .filter_map(Status::reset)
        };
        // One quota with room is enough, but every ordinary rule must have it.
        let quotas_spent = self
            .statuses
            .iter()
            .all(|status| !status.quota || status.over_limit);
        refusing(false)
            .max()
            .max(refusing(true).min().filter(|_| quotas_spent))
            .filter(|_| self.over_limit)
    }
}

/// The verdict on one descriptor.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Status {
    pub(crate) over_limit: bool,
    pub(crate) quota: bool,
    pub(crate) limit: Option<Limit>,
    pub(crate) remaining: u64,
    pub(crate) reset_seconds: u64,
}

impl Status {
    /// Whether the descriptor's rule refuses. A shadow rule never does.
    pub fn is_over_limit(&self) -> bool {
        self.over_limit
    }

    /// The hits allowed in a window, and that window's unit and its number of units. `None` without a limit.
    pub fn limit(&self) -> Option<(u64, Unit, u32)> {
        self.limit
            .as_ref()
            .map(|limit| (limit.requests, limit.unit, limit.multiplier))
    }

    /// The hits that would still be admitted now. `None` without a limit.
    pub fn remaining(&self) -> Option<u64> {
        self.limit.as_ref().map(|_| self.remaining)
    }

    /// In whole seconds: the end of a fixed window; otherwise the wait until a refused request would
    /// pass, or until an admitted one's allowance is whole again. `None` without a limit.
    pub fn reset(&self) -> Option<Duration> {
        self.limit
            .as_ref()
            .map(|_| Duration::from_secs(self.reset_seconds))
    }

    pub(super) fn unlimited() -> Self {
        Self {
            remaining: u64::MAX,
            ..Self::default()
        }
    }
}

/// The one limit of a rule that its status shows.
#[derive(Clone, Copy)]
pub(super) struct Shown {
    pub index: usize,
    pub reading: Reading,
    pub refuses: bool,
    pub remaining: u64,
}

impl Shown {
    /// The refusing limit with the longest wait, else the one with the least left.
    pub fn of(charge: &Charge) -> Option<Self> {
        let tally = charge.tally()?;
        let limits = charge
            .policy
            .limits
            .iter()
            .zip(tally)
            .zip(charge.policy.used_after(tally, charge.op));
        let candidates = limits
            .enumerate()
            .map(|(index, ((limit, reading), used))| Self {
                index,
                reading: *reading,
                refuses: limit.refuses(reading.used, charge.op),
                remaining: limit.capacity().saturating_sub(used),
            });
        candidates.min_by_key(|shown| {
            if shown.refuses {
                (0, Reverse(shown.reading.wait))
            } else {
                (1 + shown.remaining, Reverse(0))
            }
        })
    }

    pub fn reset_seconds(&self) -> u64 {
        self.reading.wait.div_ceil(SECOND)
    }
}

/// The refusing ordinary rule with the longest wait, and the last among equals. Else the first with the least left.
pub(super) fn headline(statuses: &[Status]) -> Option<usize> {
    let limited = || {
        statuses
            .iter()
            .enumerate()
            .filter(|(_, status)| status.limit.is_some())
    };
    let refusing = limited()
        .filter(|(_, status)| status.over_limit && !status.quota)
        .max_by_key(|(_, status)| status.reset_seconds);
    refusing
        .or_else(|| limited().min_by_key(|(_, status)| status.remaining))
        .map(|(index, _)| index)
}
