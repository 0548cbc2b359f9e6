//! What can be asked of a counter, and what it answers.

use smallvec::SmallVec;

use super::Charging;
use crate::clock::Micros;

/// What a request does to a counter. Amounts are at most [`CEILING`](super::CEILING).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Hit(u64),
    /// Is judged as a hit, and charges nothing.
    Trial(u64),
    /// A hit that is known to be refused, so it counts only under `charge: always`.
    Refused(u64),
    Refund(u64),
    Reset,
    /// Hits that a replica decided by itself, `age` ago. They count whatever the limit.
    Late {
        hits: u64,
        age: Micros,
    },
    /// A peek that also returns the counter's state.
    Snapshot,
}

impl Op {
    /// Reads a counter and charges nothing.
    pub const PEEK: Self = Self::Hit(0);

    /// The hits that ask to be admitted, if this operation can be refused at all.
    pub fn asked(self) -> Option<u64> {
        match self {
            Self::Hit(hits) | Self::Trial(hits) | Self::Refused(hits) => Some(hits),
            Self::Refund(_) | Self::Reset | Self::Late { .. } | Self::Snapshot => None,
        }
    }

    pub fn only_reads(self) -> bool {
        matches!(self, Self::PEEK | Self::Trial(_) | Self::Snapshot)
    }

    /// What it adds to a limit. `fits` says whether every limit of the rule has room.
    pub fn added(self, charging: Charging, fits: bool) -> u64 {
        let always = charging == Charging::Always;
        match self {
            Self::Hit(hits) if always || fits => hits,
            Self::Refused(hits) if always => hits,
            Self::Late { hits, .. } => hits,
            _ => 0,
        }
    }

    /// What it adds to a bare integer, which counts every hit.
    pub fn addend(self) -> u64 {
        self.added(Charging::Always, true)
    }
}

/// What one limit's counter held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Reading {
    /// The allowance in use: before a hit, or after a refund or a reset.
    pub used: u64,
    /// The time until the allowance is whole again. A fixed window always gives its end.
    pub reset: Micros,
    /// The time until the same hits would fit, now that these have been counted or not.
    pub retry: Micros,
}

/// One reading for each limit of a policy, in order.
pub(crate) type Tally = SmallVec<[Reading; 1]>;
