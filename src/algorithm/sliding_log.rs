//! An exact log of the hits in the last window.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{
    CEILING, Limit, add,
    meter::{Meter, Time},
};
use crate::model::Micros;

/// Folded hits age out at most one such part of a window late.
const FOLDS_PER_WINDOW: u64 = 12;

/// A time, and the hits made then.
pub(super) type Logged = (Micros, u64);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct SlidingLog {
    /// Oldest first.
    pub entries: VecDeque<Logged>,
    /// The hits in `entries`.
    pub total: u64,
    /// Older hits, which change no verdict while the newer ones exceed the limit without them.
    /// Only a refund or a raised limit needs them, so those close in time share an entry.
    pub folded: Vec<Logged>,
}

impl SlidingLog {
    /// Keeps the entries bounded under `charge: always`.
    fn fold_before_adding(&mut self, limit: &Limit, added: u64) {
        let length = limit.window() / FOLDS_PER_WINDOW;
        while let Some(&(time, hits)) = self.entries.front()
            && self.total - hits + added > limit.requests
        {
            self.entries.pop_front();
            self.total -= hits;
            match self.folded.last_mut() {
                Some(last) if last.0 / length == time / length => *last = (time, add(last.1, hits)),
                _ => self.folded.push((time, hits)),
            }
        }
    }
}

/// Takes up to `amount` from an entry, and returns what it took.
fn take(entry: &mut Logged, amount: u64) -> u64 {
    let taken = amount.min(entry.1);
    entry.1 -= taken;
    taken
}

impl Meter for SlidingLog {
    fn advance(&mut self, limit: &Limit, time: Time) {
        let is_live = |entry: &Logged| entry.0 + limit.window() > time.now;
        self.folded.retain(is_live);
        while let Some((_, hits)) = self.entries.pop_front_if(|entry| !is_live(entry)) {
            self.total -= hits;
        }
    }

    fn used(&self, _: &Limit, _: Time) -> u64 {
        let folded = self.folded.iter().map(|(_, hits)| *hits);
        folded.fold(self.total, add)
    }

    fn charge(&mut self, limit: &Limit, time: Time, hits: u64, _: Micros) {
        self.fold_before_adding(limit, hits);
        if let Some(oldest) = self.entries.front_mut() {
            let past_ceiling = (self.total + hits).saturating_sub(CEILING);
            self.total -= take(oldest, past_ceiling);
        }
        self.entries.push_back((time.now, hits));
        self.total += hits;
    }

    fn refund(&mut self, mut amount: u64) {
        while amount > 0
            && let Some(newest) = self.entries.back_mut()
        {
            let taken = take(newest, amount);
            self.total -= taken;
            amount -= taken;
            self.entries.pop_back_if(|(_, hits)| *hits == 0);
        }
        for entry in self.folded.iter_mut().rev() {
            amount -= take(entry, amount);
        }
        self.folded.retain(|(_, hits)| *hits > 0);
    }

    fn give_back(&mut self, _: &Limit, _: Time, hits: u64, _: Micros) {
        self.refund(hits);
    }

    fn wait(&self, limit: &Limit, time: Time, target: u64) -> Micros {
        let until_gone = |entry: &Logged| (entry.0 + limit.window()).saturating_sub(time.now);
        if let Some(mut room) = target.checked_sub(self.total) {
            for entry in self.folded.iter().rev() {
                if entry.1 > room {
                    return until_gone(entry);
                }
                room -= entry.1;
            }
            return 0;
        }
        if target == 0 {
            return self.entries.back().map_or(0, until_gone);
        }
        let mut left = self.total;
        for entry in &self.entries {
            left -= entry.1;
            if left <= target {
                return until_gone(entry);
            }
        }
        0
    }
}
