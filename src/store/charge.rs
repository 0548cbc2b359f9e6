//! One operation on one counter, and the answer to it.

use std::{
    fmt,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;

use super::StoreError;
use crate::{
    algorithm::{Counter, Op, Policy, Reading, Snapshot, Tally, Window},
    model::{Clock, Micros},
};

#[derive(Clone, Debug, Default)]
pub(crate) struct Answer {
    pub tally: Tally,
    /// Only for [`Op::Snapshot`], and not from a store that keeps a bare integer.
    pub snapshot: Option<Box<Snapshot>>,
}

impl From<Tally> for Answer {
    fn from(tally: Tally) -> Self {
        Self {
            tally,
            snapshot: None,
        }
    }
}

/// A hit, a peek, a refund or a reset, for a [`Store`](crate::Store) to settle.
#[derive(Clone, Debug)]
pub struct Charge {
    pub(crate) key: Bytes,
    pub(crate) policy: Arc<Policy>,
    pub(crate) op: Op,
    /// When it was asked. This chooses the window of a counter that is a bare integer.
    pub(crate) now: Micros,
    pub(crate) clock: Clock,
    pub(crate) calendar_months: bool,
    /// Nobody gets past a limit if its counter is lost, so a full store may evict it.
    pub(crate) is_expendable: bool,
    /// What is asked never changes. This is set once, by whoever answers.
    answer: OnceLock<Result<Answer, StoreError>>,
}

impl Charge {
    pub(crate) fn new(key: Bytes, policy: Arc<Policy>, op: Op, now: Micros) -> Self {
        Self {
            key,
            policy,
            op,
            now,
            clock: Clock::System,
            calendar_months: false,
            is_expendable: false,
            answer: OnceLock::new(),
        }
    }

    /// Another operation on the same counter.
    pub(crate) fn with_op(&self, op: Op) -> Self {
        self.with(self.policy.clone(), op)
    }

    /// Another operation on the same key, under other limits.
    pub(crate) fn with(&self, policy: Arc<Policy>, op: Op) -> Self {
        Self {
            key: self.key.clone(),
            policy,
            op,
            clock: self.clock.clone(),
            answer: OnceLock::new(),
            ..*self
        }
    }

    /// The counter that this charge is for.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// Settles the charge against its counter, which the store must then keep.
    pub fn apply_to(&mut self, counter: &mut Counter) {
        self.answer = OnceLock::from(Ok(self.apply(counter)));
    }

    /// Settles the charge as failed. The failure mode then decides.
    pub fn fail(&mut self, cause: impl fmt::Display) {
        self.answer = OnceLock::from(Err(StoreError::maybe_counted(cause.to_string())));
    }

    pub(crate) fn apply(&self, counter: &mut Counter) -> Answer {
        // A plain key names its window. Any other counter reads the clock now, as it would take
        // the time of a charge that had waited for a step of the clock.
        let clock = if self.policy.plain {
            self.now
        } else {
            self.clock.now()
        };
        self.apply_at(counter, clock)
    }

    pub(crate) fn apply_at(&self, counter: &mut Counter, clock: Micros) -> Answer {
        let tally = counter.apply(&self.policy, self.op, clock, self.calendar_months);
        let has_snapshot = self.op == Op::Snapshot && !self.policy.plain;
        let snapshot = has_snapshot.then(|| {
            let counter = counter.clone();
            Box::new(Snapshot { counter, clock })
        });
        Answer { tally, snapshot }
    }

    /// The first answer stands.
    pub(crate) fn set_answer(&self, answer: Result<Answer, StoreError>) {
        self.answer.set(answer).ok();
    }

    pub(crate) fn answer(&self) -> Option<&Result<Answer, StoreError>> {
        self.answer.get()
    }

    pub(crate) fn into_answer(self) -> Option<Result<Answer, StoreError>> {
        self.answer.into_inner()
    }

    pub(crate) fn tally(&self) -> Option<&Tally> {
        let answer = self.answer()?.as_ref().ok()?;
        Some(&answer.tally)
    }

    /// The window of the first limit, for a charge that one integer counts.
    pub(crate) fn window(&self) -> Window {
        let limit = self.policy.limits.first();
        limit.map_or_else(Window::default, |limit| {
            Window::containing(self.now, limit, self.calendar_months)
        })
    }

    /// The tally of a charge that one integer counts, and that found `used` in it.
    pub(crate) fn counted(&self, used: u64) -> Tally {
        let until_end = self.window().end.saturating_sub(self.now);
        let limits = self.policy.limits.iter();
        limits
            .map(|limit| Reading::of_integer(limit, used, self.op, until_end))
            .collect()
    }
}
