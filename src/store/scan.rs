//! A page of the keys that a store holds, and the place from which the next goes on.

use std::{fmt, str::FromStr};

use bytes::Bytes;

/// A page ends once it has this many.
pub(super) const KEYS_PER_PAGE: usize = 5_000;

/// It holds all that a scan has to remember, so that the server keeps nothing between two pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Position {
    /// Stands for the store's parts. The other fields mean nothing once those have changed.
    pub layout: u64,
    /// A master of Redis, or a shard of the memory store.
    pub part: usize,
    pub cursor: u64,
}

#[derive(Default)]
pub(crate) struct KeyPage {
    pub keys: Vec<Bytes>,
    /// They are on the Redis for limits by the second.
    pub is_per_second: bool,
    /// Why keys may be missing.
    pub gaps: Vec<String>,
    pub next: Option<Position>,
}

impl KeyPage {
    /// The end of a scan that cannot go on.
    pub fn failed(cause: impl fmt::Display) -> Self {
        Self {
            gaps: vec![cause.to_string()],
            ..Self::default()
        }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}-{:x}-{:x}", self.layout, self.part, self.cursor)
    }
}

impl FromStr for Position {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let numbers = text.split('-').map(|it| u64::from_str_radix(it, 16).ok());
        let [Some(layout), Some(part), Some(cursor)] = Vec::from_iter(numbers)[..] else {
            return Err(());
        };
        Ok(Self {
            layout,
            part: part.try_into().map_err(drop)?,
            cursor,
        })
    }
}
