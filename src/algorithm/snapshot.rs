//! A copy of a shared counter, for a replica that decides by itself between exchanges.

use super::{
    Algorithm, Counter, Limit, Policy,
    counter::State,
    fixed_window::FixedWindow,
    meters::{AnyMeter, Meters, Slot},
    sliding_window::{SliceOffset, SlidingWindow},
};
use crate::model::Micros;

impl Meters {
    /// Reads the numbers that the Lua script gives: the key's time and skew, and each limit's state.
    pub fn from_numbers(policy: &Policy, mut next: impl FnMut() -> Option<u64>) -> Option<Self> {
        let latest = next()?;
        let skew = next()?;
        let mut slots = Vec::with_capacity(policy.limits.len());
        for limit in &policy.limits {
            let meter = match limit.algorithm {
                Algorithm::FixedWindow => AnyMeter::Fixed(FixedWindow {
                    end: next()?,
                    count: next()?,
                    ..FixedWindow::default()
                }),
                Algorithm::SlidingWindow { slices } => AnyMeter::Window(SlidingWindow {
                    counts: (0..=slices).map(|_| next()).collect::<Option<_>>()?,
                    newest: next()?,
                }),
                _ => return None,
            };
            let shape = limit.shape();
            slots.push(Slot { shape, meter });
        }
        Some(Self {
            latest,
            skew,
            slots,
            guards: None,
        })
    }
}

/// The stretch of time whose hits a limit does not tell apart: a fixed window, or a slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Period {
    number: u64,
    /// How many later periods its hits still count in.
    reach: u64,
}

impl Period {
    /// The only period of a plain key, which names its window.
    pub const WHOLE_KEY: Self = Self {
        number: 0,
        reach: 0,
    };

    pub fn still_counts_in(self, present: Self) -> bool {
        self.number + self.reach >= present.number
    }
}

impl Counter {
    /// It never expires, as its meters empty by themselves.
    pub(crate) fn from_snapshot(meters: Box<Meters>) -> Self {
        Self {
            expires: Micros::MAX,
            state: State::Metered(meters),
        }
    }

    pub(crate) fn period(&self, limit: &Limit, clock: Micros) -> Period {
        let Algorithm::SlidingWindow { slices } = limit.algorithm else {
            return Period {
                number: limit.window_at(clock).start,
                reach: 0,
            };
        };
        let skew = match &self.state {
            State::Metered(meters) => meters.skew,
            State::Plain(_) => 0,
        };
        Period {
            number: SliceOffset::of(clock + skew, limit.window(), slices.into()).slice,
            reach: slices.into(),
        }
    }
}
