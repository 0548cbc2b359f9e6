//! Keeps a client refused for a set time, once a limit has refused it.

use serde::{Deserialize, Serialize};

use crate::model::Micros;

/// Each method takes `lengths`, the limit's `block_for`, which is never empty.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Block {
    /// The end of the latest block.
    until: Micros,
    /// How many blocks have followed each other, up to the number of lengths.
    streak: usize,
}

fn longest(lengths: &[Micros]) -> Micros {
    lengths.iter().copied().max().unwrap_or(0)
}

impl Block {
    /// An edit that shortens the blocks shortens the one in force too.
    pub fn advance(&mut self, lengths: &[Micros], now: Micros) {
        self.until = self.until.min(now + self.length(lengths));
        if now >= self.until + longest(lengths) {
            self.streak = 0;
        }
    }

    pub fn left(&self, now: Micros) -> Micros {
        self.until.saturating_sub(now)
    }

    pub fn start(&mut self, lengths: &[Micros], now: Micros) {
        self.streak = lengths.len().min(self.streak + 1);
        self.until = now + self.length(lengths);
    }

    /// The length of the latest block.
    fn length(&self, lengths: &[Micros]) -> Micros {
        let length = lengths.iter().take(self.streak.max(1)).next_back();
        length.copied().unwrap_or(0)
    }

    /// How much longer it needs its key. A streak matters only if there are several lengths.
    pub fn life(&self, lengths: &[Micros], now: Micros) -> Micros {
        if lengths.len() > 1 && self.streak > 0 {
            (self.until + longest(lengths)).saturating_sub(now)
        } else {
            self.left(now)
        }
    }
}
