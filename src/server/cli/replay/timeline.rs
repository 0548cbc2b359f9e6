//! Cuts a log's span into intervals of a round length.

use crate::model::{Micros, SECOND};

const MOST_INTERVALS: u64 = 120;
const ROUND_SECONDS: [u64; 16] = [
    1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1_800, 3_600, 10_800, 21_600, 43_200,
];
const DAY: Micros = 86_400 * SECOND;

#[derive(Clone, Copy)]
pub(super) struct Timeline {
    pub first: Micros,
    pub last: Micros,
    pub interval: Micros,
}

/// A count for each interval, up to the last that has one.
pub(super) type Series = Vec<u64>;

impl Timeline {
    pub fn new((first, last): (Micros, Micros)) -> Self {
        let shortest = (last - first).div_ceil(MOST_INTERVALS);
        let mut round = ROUND_SECONDS.iter().map(|seconds| seconds * SECOND);
        let interval = round.find(|length| *length >= shortest);
        Self {
            first,
            last,
            interval: interval.unwrap_or(shortest.next_multiple_of(DAY)),
        }
    }

    /// That of the first interval.
    pub fn start(self) -> Micros {
        self.first - self.first % self.interval
    }

    pub fn count(self, series: &mut Series, time: Micros) {
        let index = ((time.min(self.last) - self.start()) / self.interval) as usize;
        if series.len() <= index {
            series.resize(index + 1, 0);
        }
        series[index] += 1;
    }
}
