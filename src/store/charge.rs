//! One operation on one counter.

use std::{fmt, sync::Arc};

use super::{Key, StoreError};
use crate::{
    algorithm::{Answer, Commit, Counter, Limit, Op, Policy, Window},
    model::{Clock, Micros},
};

pub(crate) type Outcome = Result<Answer, StoreError>;

/// How a descriptor's verdict bears on its request's.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Role {
    pub quota: bool,
    pub shadow: bool,
}

/// Which limits count a charge only if its whole request is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Hold {
    Nothing,
    /// Those with `charge: served`.
    Served,
    /// All of them, as for a take and under stop increment.
    Everything,
}

/// A hit, a peek, a refund or a reset, for a [`Store`](crate::Store) to settle.
#[derive(Clone, Debug)]
pub struct Charge {
    pub(crate) key: Key,
    pub(crate) policy: Arc<Policy>,
    pub(crate) op: Op,
    pub(crate) commit: Commit,
    pub(crate) role: Role,
    pub(crate) hold: Hold,
    /// Another charge of its request has the same key. Set only for a rule with blocks.
    pub(crate) shares_key: bool,
    /// When it was asked. This chooses the window of a counter that is a bare integer.
    pub(crate) now: Micros,
    pub(crate) clock: Clock,
    /// Where a library user's own store leaves its answer.
    pub(super) settled: Option<Box<Outcome>>,
}

impl Charge {
    pub(crate) fn new(key: Key, policy: Arc<Policy>, op: Op, now: Micros) -> Self {
        Self {
            key,
            policy,
            op,
            commit: Commit::Alone,
            role: Role::default(),
            hold: Hold::Nothing,
            shares_key: false,
            now,
            clock: Clock::System,
            settled: None,
        }
    }

    /// Another operation on the same counter, which stands alone.
    pub(crate) fn with_op(&self, op: Op) -> Self {
        self.with(self.policy.clone(), op)
    }

    /// Likewise, under other limits.
    pub(crate) fn with(&self, policy: Arc<Policy>, op: Op) -> Self {
        Self {
            role: self.role,
            clock: self.clock.clone(),
            ..Self::new(self.key.clone(), policy, op, self.now)
        }
    }

    pub(crate) fn into_dry_run(self) -> Self {
        Self {
            commit: Commit::DryRun,
            ..self
        }
    }

    /// The undo of a take.
    pub(crate) fn undo(&self) -> Option<Self> {
        let Op::Take { lease, call, .. } = self.op else {
            return None;
        };
        let call = Some(call);
        Some(self.with_op(Op::Undo { lease, call }))
    }

    /// The counter that this charge is for.
    pub fn key(&self) -> &[u8] {
        &self.key.name
    }

    /// Settles the charge against its counter, which the store must then keep.
    pub fn apply_to(&mut self, counter: &mut Counter) {
        self.settled = Some(Box::new(Ok(self.apply(counter))));
    }

    /// Settles the charge as failed. The failure mode then decides.
    pub fn fail(&mut self, cause: impl fmt::Display) {
        let error = StoreError::maybe_counted(cause.to_string());
        self.settled = Some(Box::new(Err(error)));
    }

    pub(crate) fn apply(&self, counter: &mut Counter) -> Answer {
        // The clock is read now, or a charge that has waited would pass for a step of the clock.
        self.apply_at(counter, || self.clock.now())
    }

    /// A plain key names its window, and so needs no `clock`.
    pub(crate) fn apply_at(&self, counter: &mut Counter, clock: impl FnOnce() -> Micros) -> Answer {
        match self.plain_limit() {
            Some(limit) => counter.apply_plain(limit, self.op, self.commit, self.now),
            None => counter.apply(&self.policy, self.op, self.commit, clock()),
        }
    }

    /// Its one limit, if its key is plain.
    pub(crate) fn plain_limit(&self) -> Option<&Limit> {
        self.policy.limits.first().filter(|_| self.key.is_plain)
    }

    /// The window of a charge that one integer counts.
    pub(crate) fn window(&self) -> Window {
        let limit = self.policy.limits.first();
        limit.map_or_else(Window::default, |limit| limit.window_at(self.now))
    }

    /// The answer to a charge that one integer counts, and that found `used` in it.
    pub(crate) fn counted(&self, used: u64, commit: Commit) -> Answer {
        let Some(limit) = self.policy.limits.first() else {
            return Answer::default();
        };
        let until_end = limit.window_at(self.now).end.saturating_sub(self.now);
        Answer::of_integer(limit, used, self.op, commit, until_end)
    }
}
