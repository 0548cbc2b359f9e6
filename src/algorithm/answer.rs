//! What a counter says that it did.

use smallvec::SmallVec;

use super::{Commit, Limit, Op, meters::Meters, op::add};
use crate::model::Micros;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Answer {
    /// One for each limit of the policy, in order.
    pub readings: SmallVec<[Reading; 1]>,
    /// The counter's own time, by which its hits can be given back.
    pub at: Micros,
    /// The leases that were found to have expired.
    pub expired: u32,
    /// It was only judged, and nothing has changed.
    pub is_dry_run: bool,
    /// Only for [`Op::Snapshot`], and not from a bare integer.
    pub snapshot: Option<Box<Meters>>,
}

/// What an operation found in one limit, and did to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Reading {
    /// The allowance in use: before a hit, or after a refund or a reset.
    pub used: u64,
    /// What the operation has counted, or what its lease holds.
    pub added: u64,
    /// It lacks room, or a block is in force, or the key can hold no more leases.
    pub refuses: bool,
    /// The time until the allowance is whole again. A fixed window always gives its end.
    pub reset: Micros,
    /// The time until the same hits would fit, now that these have been counted or not.
    pub retry: Micros,
    /// The part of `used` that leases hold.
    pub held: u64,
    /// What is left of the limit's block, after the operation.
    pub block: Micros,
}

impl Reading {
    pub fn used_after(&self) -> u64 {
        add(self.used, self.added)
    }
}

impl Answer {
    /// The answer of a fixed window that one integer counts, and that held `used`.
    pub fn of_integer(limit: &Limit, used: u64, op: Op, commit: Commit, until_end: Micros) -> Self {
        let added = op.addend(commit);
        let is_full = limit.lacks_room(add(used, added), op);
        let reading = Reading {
            used,
            added,
            refuses: limit.lacks_room(used, op),
            reset: until_end,
            retry: if is_full { until_end } else { 0 },
            ..Reading::default()
        };
        Self {
            is_dry_run: commit == Commit::DryRun,
            ..Self::of_one(reading)
        }
    }

    /// The answer of a policy that has one limit.
    pub fn of_one(reading: Reading) -> Self {
        Self {
            readings: SmallVec::from_buf([reading]),
            ..Self::default()
        }
    }

    pub fn is_over(&self) -> bool {
        self.readings.iter().any(|reading| reading.refuses)
    }

    /// The most that it added to any limit.
    pub fn added(&self) -> u64 {
        self.readings.iter().map(|it| it.added).max().unwrap_or(0)
    }

    /// The time until the same hits would fit every limit.
    pub fn retry(&self) -> Micros {
        self.readings.iter().map(|it| it.retry).max().unwrap_or(0)
    }

    /// What is left of the longest block.
    pub fn block(&self) -> Micros {
        self.readings.iter().map(|it| it.block).max().unwrap_or(0)
    }
}

impl FromIterator<Reading> for Answer {
    fn from_iter<I: IntoIterator<Item = Reading>>(readings: I) -> Self {
        Self {
            readings: readings.into_iter().collect(),
            ..Self::default()
        }
    }
}
