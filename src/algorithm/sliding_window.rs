//! A window cut into slices, with the oldest weighted by how much of it still overlaps.

use serde::{Deserialize, Serialize};

use super::{Limit, Meter, Micros, add};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct SlidingWindow {
    /// The present slice, counted from the epoch.
    newest: u64,
    /// One more than the window has slices, oldest first.
    counts: Vec<u64>,
}

impl SlidingWindow {
    pub fn new(slices: u32) -> Self {
        Self {
            newest: 0,
            counts: vec![0; slices as usize + 1],
        }
    }

    fn slices(&self) -> u64 {
        self.counts.len().saturating_sub(1) as u64
    }

    /// The slice that holds `now`, and what is left of it. The second is scaled so that a whole
    /// slice measures one window, which keeps it an integer when the slices do not divide evenly.
    fn position(&self, limit: &Limit, now: Micros) -> (u64, f64) {
        let (window, slices) = (limit.window() as f64, self.slices() as f64);
        let scaled = (now % limit.window()) as f64 * slices;
        let slice = (scaled / window).floor();
        let left = ((slice + 1.0) * window - scaled).min(window);
        (now / limit.window() * self.slices() + slice as u64, left)
    }
}

impl Meter for SlidingWindow {
    fn advance(&mut self, limit: &Limit, now: Micros) {
        let (slice, _) = self.position(limit, now);
        let kept = self.counts.len();
        let passed = slice.saturating_sub(self.newest).min(kept as u64) as usize;
        self.counts.drain(..passed);
        self.counts.resize(kept, 0);
        self.newest = slice;
    }

    fn used(&self, limit: &Limit, now: Micros) -> u64 {
        let Some((&oldest, whole)) = self.counts.split_first() else {
            return 0;
        };
        let (_, overlap) = self.position(limit, now);
        let weighted = (oldest as f64 * overlap / limit.window() as f64).ceil() as u64;
        whole.iter().copied().fold(weighted.min(oldest), add)
    }

    fn charge(&mut self, _: &Limit, _: Micros, addend: u64) {
        if let Some(newest) = self.counts.last_mut() {
            *newest = add(*newest, addend);
        }
    }

    fn refund(&mut self, mut amount: u64) {
        for count in self.counts.iter_mut().rev() {
            let taken = amount.min(*count);
            *count -= taken;
            amount -= taken;
        }
    }

    fn wait(&self, limit: &Limit, now: Micros, target: u64) -> Micros {
        let window = limit.window() as f64;
        let (_, left) = self.position(limit, now);
        let mut room = target;
        for (age, &count) in self.counts.iter().enumerate().rev() {
            if count > room {
                // The wait ends while this slice is the oldest, as its weight falls to the room left.
                let overlap = (room as f64 * window / count as f64).floor();
                return ((age as f64 * window + left - overlap) / self.slices() as f64).ceil()
                    as Micros;
            }
            room -= count;
        }
        0
    }
}
