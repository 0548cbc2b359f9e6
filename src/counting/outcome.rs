//! What counting made of one charge, and how charges combine into a request's verdict.

use std::sync::Arc;

use crate::{
    algorithm::{Op, Policy, Tally},
    store::{Charge, StoreError},
};

/// How a descriptor's verdict bears on its request's.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Role {
    pub quota: bool,
    pub shadow: bool,
}

/// A request is refused if any ordinary rule is over, or if it has quotas and all of them are.
/// A shadow rule is never over.
pub(crate) fn refuses_request(verdicts: impl IntoIterator<Item = (Role, bool)>) -> bool {
    let mut has_quota = false;
    let mut has_quota_with_room = false;
    for (role, is_over) in verdicts {
        let refuses = is_over && !role.shadow;
        if role.quota {
            has_quota = true;
            has_quota_with_room |= !refuses;
        } else if refuses {
            return true;
        }
    }
    has_quota && !has_quota_with_room
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Store,
    Cache,
    /// The client is exempt or banned, so no counter was asked.
    Exception,
}

#[derive(Clone, Debug)]
pub(crate) struct Count {
    /// As it was enforced. The `local` failure mode enforces a share of the rule's.
    pub policy: Arc<Policy>,
    /// What was done to the counter. A hit that stop increment held back is a trial.
    pub op: Op,
    pub tally: Tally,
    pub is_over: bool,
    pub source: Source,
}

pub(crate) type Outcome = Result<Count, StoreError>;

impl Count {
    pub fn new(charge: &Charge, op: Op, tally: Tally, source: Source) -> Self {
        // Room may have opened since a hit was refused. It stays refused, as it was not charged.
        let is_over = matches!(op, Op::Refused(_)) || charge.policy.refuses(&tally, op);
        Self {
            policy: charge.policy.clone(),
            op,
            tally,
            is_over,
            source,
        }
    }

    /// The store's answer to a charge, if it has given one.
    pub(super) fn answered(charge: &Charge) -> Option<Self> {
        let tally = charge.tally()?.clone();
        Some(Self::new(charge, charge.op, tally, Source::Store))
    }
}
