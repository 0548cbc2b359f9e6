//! What can be asked of a counter.

use crate::model::{LeaseId, Micros};

/// Where counts saturate: one above the largest limit, and still exact in a double.
pub(crate) const CEILING: u64 = 1 << 53;

/// Adds two counts, saturating at [`CEILING`].
pub(crate) fn add(count: u64, addend: u64) -> u64 {
    count.saturating_add(addend).min(CEILING)
}

/// What a request does to a counter. Amounts are at most [`CEILING`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Hit(u64),
    /// As many of these hits as there is room for. It is refused if that is none.
    UpTo(u64),
    /// Holds a place in flight and `hits` of every other limit, if all have room.
    Take {
        lease: LeaseId,
        hits: u64,
        call: u32,
    },
    Release(LeaseId),
    /// Cancels one call's take. Only a store in this process is asked to cancel any call's.
    Undo {
        lease: LeaseId,
        call: Option<u32>,
    },
    Refund(u64),
    /// Cancels the hits of an answer that was given `at`, unless they have aged out.
    GiveBack {
        hits: u64,
        at: Micros,
    },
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
            Self::Hit(hits) | Self::Take { hits, .. } => Some(hits),
            Self::UpTo(hits) => Some(hits.min(1)),
            _ => None,
        }
    }

    pub fn is_take(self) -> bool {
        matches!(self, Self::Take { .. })
    }

    /// What it adds to a bare integer, which counts every hit.
    pub fn addend(self, commit: Commit) -> u64 {
        match self {
            Self::Hit(hits) | Self::Late { hits, .. } if commit != Commit::DryRun => hits,
            _ => 0,
        }
    }

    /// What it takes from a bare integer.
    pub fn subtrahend(self, commit: Commit) -> u64 {
        match self {
            Self::Refund(hits) | Self::GiveBack { hits, .. } if commit != Commit::DryRun => hits,
            _ => 0,
        }
    }
}

/// What is known of an operation's request, which decides what the operation may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Commit {
    /// It is judged and counted by itself.
    Alone,
    /// It is judged, and changes nothing.
    DryRun,
    /// Its dry run was refused. It counts only under `charge: always`, and may start a block.
    Refused,
    /// It had room, but its request is refused. It does not count under `charge: served`.
    Unserved,
    /// It had room, and its request is served. If the room has gone, that may be to a request
    /// which is about to give it back, so no block starts.
    Served,
}

impl Commit {
    pub fn starts_blocks(self) -> bool {
        matches!(self, Self::Alone | Self::Refused)
    }
}
