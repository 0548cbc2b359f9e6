//! One descriptor's operation on one counter.

use std::{fmt, sync::Arc};

use bytes::Bytes;
use smallvec::smallvec;

use super::StoreError;
use crate::algorithm::{Counter, Micros, Op, Policy, Reading, Tally, Window};

/// How a descriptor's verdict bears on its request's.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Role {
    pub quota: bool,
    pub shadow: bool,
}

/// A request is refused if any ordinary rule is over, or if it has quotas and all of them are.
/// A shadow rule is never over.
pub(crate) fn refuses_request(verdicts: impl IntoIterator<Item = (Role, bool)>) -> bool {
    let mut quotas_spent = None;
    for (role, over) in verdicts {
        let over = over && !role.shadow;
        if role.quota {
            *quotas_spent.get_or_insert(true) &= over;
        } else if over {
            return true;
        }
    }
    quotas_spent == Some(true)
}

/// A hit, a look, a refund or a reset, for a [`Store`](crate::Store) to settle.
#[derive(Clone, Debug)]
pub struct Charge {
    pub(crate) key: Bytes,
    pub(crate) policy: Arc<Policy>,
    pub(crate) op: Op,
    pub(crate) role: Role,
    pub(crate) now: Micros,
    pub(crate) calendar_months: bool,
    /// Ask the shared store even under `sync_interval`.
    pub(crate) must_ask: bool,
    pub(crate) outcome: Option<Result<Tally, StoreError>>,
}

impl Charge {
    pub(crate) fn new(key: Bytes, policy: Arc<Policy>, op: Op, now: Micros) -> Self {
        Self {
            key,
            policy,
            op,
            role: Role::default(),
            now,
            calendar_months: false,
            must_ask: false,
            outcome: None,
        }
    }

    /// The same counter, with another operation.
    pub(crate) fn with_op(&self, op: Op) -> Self {
        Self {
            op,
            outcome: None,
            ..self.clone()
        }
    }

    /// The counter that this charge is for.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// Settles the charge against its counter, which the store must then keep.
    pub fn apply_to(&mut self, counter: &mut Counter) {
        self.outcome = Some(Ok(counter.apply(
            &self.policy,
            self.op,
            self.now,
            self.calendar_months,
        )));
    }

    /// Settles the charge as failed. The decision then fails with this cause.
    pub fn fail(&mut self, cause: impl fmt::Display) {
        self.outcome = Some(Err(StoreError::maybe_counted(cause.to_string())));
    }

    pub(crate) fn tally(&self) -> Option<&Tally> {
        self.outcome.as_ref()?.as_ref().ok()
    }

    /// Whether the store has answered, and a limit refuses.
    pub(crate) fn is_over(&self) -> bool {
        self.tally()
            .is_some_and(|tally| self.policy.refuses(tally, self.op))
    }

    /// The present window of the first limit, for a charge that one integer counts.
    pub(crate) fn window(&self) -> Window {
        self.policy
            .limits
            .first()
            .map(|limit| Window::containing(self.now, limit, self.calendar_months))
            .unwrap_or_default()
    }

    /// The tally of a charge that one integer counts.
    pub(crate) fn counted(&self, used: u64) -> Tally {
        smallvec![Reading {
            used,
            wait: self.window().end.saturating_sub(self.now)
        }]
    }
}
