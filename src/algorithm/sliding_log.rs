//! An exact log of the hits in the last window.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{CEILING, Limit, Meter, Micros};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct SlidingLog {
    /// Each hit's time and addend, oldest first.
    entries: VecDeque<(Micros, u64)>,
    total: u64,
}

impl SlidingLog {
    fn drop_oldest_while(&mut self, unneeded: impl Fn(Micros, u64) -> bool) {
        while let Some(&(time, hits)) = self.entries.front()
            && unneeded(time, self.total - hits)
        {
            self.entries.pop_front();
            self.total -= hits;
        }
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.entries.len()
    }
}

impl Meter for SlidingLog {
    fn advance(&mut self, limit: &Limit, now: Micros) {
        self.drop_oldest_while(|time, _| time + limit.window() <= now);
    }

    fn used(&self, _: &Limit, _: Micros) -> u64 {
        self.total
    }

    fn charge(&mut self, limit: &Limit, now: Micros, addend: u64) {
        // An entry changes no verdict once the newer ones exceed the limit without it.
        self.drop_oldest_while(|_, newer| newer + addend > limit.requests);
        if let Some((_, oldest)) = self.entries.front_mut() {
            let excess = (self.total + addend).saturating_sub(CEILING);
            *oldest -= excess;
            self.total -= excess;
        }
        self.entries.push_back((now, addend));
        self.total += addend;
    }

    fn refund(&mut self, mut amount: u64) {
        while amount > 0
            && let Some((_, newest)) = self.entries.back_mut()
        {
            let taken = amount.min(*newest);
            *newest -= taken;
            self.total -= taken;
            amount -= taken;
            if *newest == 0 {
                self.entries.pop_back();
            }
        }
    }

    fn wait(&self, limit: &Limit, now: Micros, target: u64) -> Micros {
        if self.total <= target {
            return 0;
        }
        let mut left = self.total;
        let last_to_go = match target {
            0 => self.entries.back(),
            _ => self.entries.iter().find(|(_, hits)| {
                left -= hits;
                left <= target
            }),
        };
        last_to_go.map_or(0, |(time, _)| (time + limit.window()).saturating_sub(now))
    }
}
