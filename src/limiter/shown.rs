//! Chooses the one limit of a rule that its status shows.

use std::cmp::Reverse;

use crate::{
    algorithm::{Limit, Reading},
    model::Micros,
    store::Part,
};

#[derive(Clone, Copy)]
pub(super) struct Shown<'a> {
    /// The limit's place in its rule.
    pub index: usize,
    /// As it was enforced.
    pub limit: &'a Limit,
    pub reading: &'a Reading,
    pub remaining: u64,
    /// The wait of a refusal, or else the time until the allowance is whole.
    pub wait: Micros,
}

impl<'a> Shown<'a> {
    pub fn of(part: &'a Part) -> Option<Self> {
        let (answer, op) = (part.answer()?, part.charge.op);
        let limits = part.charge.policy.limits.iter().zip(&answer.readings);
        let all = limits.enumerate().map(|(index, (limit, reading))| Self {
            index,
            limit,
            reading,
            remaining: limit.capacity().saturating_sub(reading.used_after()),
            wait: reading.reset,
        });
        if !answer.is_over() {
            // An ordinary hit takes no place in flight, so it is shown a limit that it does use.
            let is_unused = |it: &Self| it.limit.asked(op).is_none() && op.asked().is_some();
            return all.min_by_key(|it| (is_unused(it), it.remaining));
        }
        // It may be a limit that had room, and that the refused hit has filled.
        let longest = all.min_by_key(|it| Reverse((it.reading.retry, it.reading.refuses)))?;
        Some(Self {
            // Envoy's headers describe the status with the least left, which must be this one.
            remaining: 0,
            wait: longest.reading.retry.max(1),
            ..longest
        })
    }
}
