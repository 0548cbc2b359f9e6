//! A window cut into slices, with the oldest weighted by how much of it still overlaps.

use serde::{Deserialize, Serialize};

use super::{
    Limit, add,
    meter::{Meter, Time},
};
use crate::model::Micros;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct SlidingWindow {
    /// The present slice, counted from the epoch.
    pub newest: u64,
    /// One more than the window has slices, oldest first.
    pub counts: Vec<u64>,
}

/// Where a time falls among the slices.
pub(super) struct SliceOffset {
    /// Counted from the epoch.
    pub slice: u64,
    /// What is left of that slice. It is scaled so that a whole slice measures one window, which
    /// keeps it an integer when the slices do not divide evenly.
    left: f64,
}

impl SliceOffset {
    pub fn of(time: Micros, window: Micros, slices: u64) -> Self {
        let length = window as f64;
        let scaled = (time % window) as f64 * slices as f64;
        let in_window = (scaled / length).floor();
        Self {
            slice: time / window * slices + in_window as u64,
            left: ((in_window + 1.0) * length - scaled).min(length),
        }
    }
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

    fn position(&self, limit: &Limit, time: Micros) -> SliceOffset {
        SliceOffset::of(time, limit.window(), self.slices())
    }

    /// The count of the slice that was the present one `age` ago.
    fn count_at(&mut self, limit: &Limit, time: Time, age: Micros) -> Option<&mut u64> {
        let slice = self.position(limit, time.now.saturating_sub(age)).slice;
        let slices_ago = self.newest.saturating_sub(slice) as usize;
        self.counts.iter_mut().nth_back(slices_ago)
    }
}

impl Meter for SlidingWindow {
    fn advance(&mut self, limit: &Limit, time: Time) {
        let slice = self.position(limit, time.now).slice;
        let kept = self.counts.len();
        let passed = slice.saturating_sub(self.newest).min(kept as u64);
        self.counts.drain(..passed as usize);
        self.counts.resize(kept, 0);
        self.newest = slice;
    }

    fn used(&self, limit: &Limit, time: Time) -> u64 {
        let Some((&oldest, whole)) = self.counts.split_first() else {
            return 0;
        };
        let overlap = self.position(limit, time.now).left;
        let weighted = (oldest as f64 * overlap / limit.window() as f64).ceil() as u64;
        whole.iter().copied().fold(weighted.min(oldest), add)
    }

    fn charge(&mut self, limit: &Limit, time: Time, hits: u64, age: Micros) {
        if let Some(count) = self.count_at(limit, time, age) {
            *count = add(*count, hits);
        }
    }

    fn refund(&mut self, mut amount: u64) {
        for count in self.counts.iter_mut().rev() {
            let taken = amount.min(*count);
            *count -= taken;
            amount -= taken;
        }
    }

    fn give_back(&mut self, limit: &Limit, time: Time, hits: u64, age: Micros) {
        if let Some(count) = self.count_at(limit, time, age) {
            *count = count.saturating_sub(hits);
        }
    }

    fn wait(&self, limit: &Limit, time: Time, target: u64) -> Micros {
        let window = limit.window() as f64;
        let left = self.position(limit, time.now).left;
        let mut room = target;
        for (index, &count) in self.counts.iter().enumerate().rev() {
            if count > room {
                // The wait ends while this slice is the oldest, as its weight falls to the room.
                let overlap = (room as f64 * window / count as f64).floor();
                let scaled_wait = index as f64 * window + left - overlap;
                return (scaled_wait / self.slices() as f64).ceil() as Micros;
            }
            room -= count;
        }
        0
    }
}
