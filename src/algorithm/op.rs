//! What can be asked of a counter, and what it answers.

use smallvec::SmallVec;

use super::Charging;
use crate::model::{LeaseId, Micros};

/// What a request does to a counter. Amounts are at most [`CEILING`](super::CEILING).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Hit(u64),
    /// Is judged as a hit, and charges nothing.
    Trial(u64),
    /// A hit that is known to be refused, so it counts only under `charge: always`.
    Refused(u64),
    /// As many of these hits as there is room for. It is refused if that is none.
    UpTo(u64),
    /// Holds a place in flight and `hits` of every other limit, if all have room.
    Take {
        lease: LeaseId,
        hits: u64,
        call: u32,
    },
    Release(LeaseId),
    /// Removes a lease if this call made it. Only a store in this process is asked without a call.
    Undo {
        lease: LeaseId,
        call: Option<u32>,
    },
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
            Self::Take { hits, .. } => Some(hits),
            Self::UpTo(hits) => Some(hits.min(1)),
            _ => None,
        }
    }

    /// Whether its refusal is one that the client gets.
    pub fn starts_blocks(self) -> bool {
        !matches!(self, Self::Trial(_))
    }

    pub fn only_reads(self) -> bool {
        matches!(self, Self::PEEK | Self::Trial(_) | Self::Snapshot)
    }

    /// What it adds to a limit's hits, unless that depends on the room. `fits` says whether every limit of the rule has room.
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
    /// The part of `used` that leases hold.
    pub held: u64,
    /// What is left of the limit's block, after the operation.
    pub block: Micros,
    /// In a tally's first reading, the leases that were found to have expired.
    pub expired: u32,
    pub ruling: Ruling,
}

/// What decides a limit's verdict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Ruling {
    #[default]
    ByCount,
    /// It refuses, and nothing counts: a block is in force, or the key can hold no more leases.
    Barred,
    /// It admits a take, as that lease is held already.
    AlreadyHeld,
}

/// One reading for each limit of a policy, in order.
pub(crate) type Tally = SmallVec<[Reading; 1]>;
