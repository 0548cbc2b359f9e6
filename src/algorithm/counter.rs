//! The state behind one key: a bare integer, or the meters of a rule's limits.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::{
    Answer, Commit, Limit, Op, Policy, add,
    meters::{CLOCK_STEP, Meters},
    step::Step,
};
use crate::model::Micros;

/// Everything that a store keeps under one key. A new key starts from the default.
///
/// It can be serialized, for a [`Store`](crate::Store) that keeps its counters elsewhere.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Counter {
    pub(super) expires: Micros,
    pub(super) state: State,
}

#[derive(Clone, Debug)]
pub(super) enum State {
    Plain(u64),
    Metered(Box<Meters>),
}

impl Default for State {
    fn default() -> Self {
        Self::Plain(0)
    }
}

impl Counter {
    /// When the counter holds nothing any more, and can be dropped.
    pub fn expires_at(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.expires)
    }

    pub(crate) fn is_expired(&self, clock: Micros) -> bool {
        self.expires <= clock
    }

    pub(crate) fn holds_leases(&self, clock: Micros) -> bool {
        let State::Metered(meters) = &self.state else {
            return false;
        };
        let guards = meters.guards.as_ref();
        guards.is_some_and(|guards| guards.leases.until_last_expiry(clock + meters.skew) > 0)
    }

    /// For a key that names its window, and holds nothing but that window's count.
    pub(crate) fn apply_plain(
        &mut self,
        limit: &Limit,
        op: Op,
        commit: Commit,
        clock: Micros,
    ) -> Answer {
        let count = match self.state {
            State::Plain(count) if op != Op::Reset && !self.is_expired(clock) => count,
            _ => 0,
        };
        let end = limit.window_at(clock).end;
        let used = count.saturating_sub(op.subtrahend(commit));
        let count = add(used, op.addend(commit));
        self.state = State::Plain(count);
        // Windows that start together share a key, which must outlast the longest. And a caller
        // that read the clock just before the end may still be on its way.
        self.expires = match count {
            0 => 0,
            _ => self.expires.max(end + CLOCK_STEP),
        };
        Answer::of_integer(limit, used, op, commit, end - clock)
    }

    pub(crate) fn apply(
        &mut self,
        policy: &Policy,
        op: Op,
        commit: Commit,
        clock: Micros,
    ) -> Answer {
        if op == Op::Reset || self.is_expired(clock) {
            *self = Self::default();
        }
        let mut meters = match std::mem::take(&mut self.state) {
            State::Metered(meters) => meters,
            State::Plain(_) => Box::default(),
        };
        let (mut answer, life) = Step::new(&mut meters, policy, op, commit, clock).run();
        if op == Op::Snapshot {
            answer.snapshot = Some(meters.clone());
        }
        if life > 0 {
            self.expires = self.expires.max(meters.clock() + life);
        }
        // A peek at an unused key leaves nothing behind.
        if !self.is_expired(clock) {
            self.state = State::Metered(meters);
        }
        answer
    }
}
