//! The state behind one key: a bare integer, or the meters of a rule's limits.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use smallvec::smallvec;

use super::{
    Limit, Op, Policy, Reading, Tally, Window, add,
    meters::{CLOCK_STEP, Meters},
    stored::StoredState,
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

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "StoredState", into = "StoredState")]
pub(super) enum State {
    Plain(u64),
    Metered(Box<Meters>),
}

impl Default for State {
    fn default() -> Self {
        Self::Plain(0)
    }
}

impl Reading {
    /// The reading of a fixed window that one integer counts, and that held `used`.
    pub(crate) fn of_integer(limit: &Limit, used: u64, op: Op, until_end: Micros) -> Self {
        let is_full = limit.lacks_room(add(used, op.addend()), op);
        Self {
            used,
            reset: until_end,
            retry: if is_full { until_end } else { 0 },
            ..Self::default()
        }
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

    pub(crate) fn apply(
        &mut self,
        policy: &Policy,
        op: Op,
        clock: Micros,
        calendar_months: bool,
    ) -> Tally {
        if op == Op::Reset || self.is_expired(clock) {
            *self = Self::default();
        }
        match (&mut self.state, policy.simple_count()) {
            (State::Plain(count), Some(limit)) if policy.plain => {
                let end = Window::containing(clock, limit, calendar_months).end;
                let used = match op {
                    Op::Refund(amount) => count.saturating_sub(amount),
                    _ => *count,
                };
                *count = add(used, op.addend());
                // Windows that start together share a key, which must outlast the longest. And a
                // caller that read the clock just before the end may still be on its way.
                self.expires = match *count {
                    0 => 0,
                    _ => self.expires.max(end + CLOCK_STEP),
                };
                smallvec![Reading::of_integer(limit, used, op, end - clock)]
            }
            (State::Metered(meters), _) => {
                let applied = meters.apply(policy, op, clock, calendar_months);
                if applied.life > 0 {
                    // The meters are ahead of the clock while they wait out a small step back.
                    let present = meters.latest.saturating_sub(meters.skew);
                    self.expires = self.expires.max(present + applied.life);
                }
                applied.tally
            }
            (State::Plain(_), _) => {
                let mut meters = Box::<Meters>::default();
                let applied = meters.apply(policy, op, clock, calendar_months);
                // A peek at an unused key leaves nothing behind.
                if applied.life > 0 {
                    self.expires = clock + applied.life;
                    self.state = State::Metered(meters);
                }
                applied.tally
            }
        }
    }
}
