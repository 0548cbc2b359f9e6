//! Counts the verdicts of a call's rules, so that each can be told those of the others.

use crate::store::{Hold, Role, Votes};

#[derive(Clone, Copy, Default)]
pub(super) struct Ballot {
    refusals: usize,
    spent_quotas: usize,
    quotas_with_room: usize,
    /// Those that can refuse.
    pub enforcing: usize,
    /// Those of them that count only the requests which are served.
    pub holding: usize,
}

impl Ballot {
    pub fn of(role: Role, hold: Hold, refuses: bool) -> Self {
        Self {
            refusals: usize::from(refuses && !role.quota),
            spent_quotas: usize::from(refuses && role.quota),
            quotas_with_room: usize::from(!refuses && role.quota),
            enforcing: usize::from(!role.shadow),
            holding: usize::from(!role.shadow && hold != Hold::Nothing),
        }
    }

    pub fn with(self, other: Self) -> Self {
        self.combine(other, usize::saturating_add)
    }

    pub fn without(self, other: Self) -> Self {
        self.combine(other, usize::saturating_sub)
    }

    fn combine(self, other: Self, combine: impl Fn(usize, usize) -> usize) -> Self {
        Self {
            refusals: combine(self.refusals, other.refusals),
            spent_quotas: combine(self.spent_quotas, other.spent_quotas),
            quotas_with_room: combine(self.quotas_with_room, other.quotas_with_room),
            enforcing: combine(self.enforcing, other.enforcing),
            holding: combine(self.holding, other.holding),
        }
    }

    pub fn votes(self) -> Votes {
        Votes {
            has_refusal: self.refusals > 0,
            has_quota: self.spent_quotas + self.quotas_with_room > 0,
            has_quota_with_room: self.quotas_with_room > 0,
        }
    }
}
