//! Chooses the one limit of a rule that its status shows.

use std::cmp::Reverse;

use crate::{algorithm::Reading, counting::Count, model::Micros};

#[derive(Clone, Copy)]
pub(super) struct Shown {
    /// The limit's place in its rule.
    pub index: usize,
    pub reading: Reading,
    pub remaining: u64,
    /// The wait of a refusal, or else the time until the allowance is whole.
    pub wait: Micros,
}

impl Shown {
    pub fn of(count: &Count) -> Option<Self> {
        if count.is_over {
            Self::longest_wait(count)
        } else {
            Self::least_left(count)
        }
    }

    /// It may be a limit that had room, and that the refused hit has filled.
    fn longest_wait(count: &Count) -> Option<Self> {
        let readings = count.tally.iter().zip(&count.policy.limits).enumerate();
        let (index, (reading, _)) = readings.min_by_key(|(_, (reading, limit))| {
            Reverse((reading.retry, limit.refuses(reading, count.op)))
        })?;
        Some(Self {
            index,
            reading: *reading,
            // Envoy's headers describe the status with the least left, which must be this one.
            remaining: 0,
            wait: reading.retry.max(1),
        })
    }

    fn least_left(count: &Count) -> Option<Self> {
        let used = count.policy.used_after(&count.tally, count.op);
        let limits = count.policy.limits.iter().zip(used);
        let left = limits.map(|(limit, used)| {
            // An ordinary hit takes no place in flight, so it is shown a limit that it does use.
            let is_unused = limit.asked(count.op).is_none() && count.op.asked().is_some();
            (is_unused, limit.capacity().saturating_sub(used))
        });
        let (index, (_, remaining)) = left.enumerate().min_by_key(|(_, left)| *left)?;
        let reading = *count.tally.get(index)?;
        Some(Self {
            index,
            reading,
            remaining,
            wait: reading.reset,
        })
    }
}
