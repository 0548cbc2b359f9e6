//! A wall clock that steps at known times. Other times in the simulation count from its start.

use fastrand::Rng;

use super::{MILLISECOND, pick};
use crate::model::{Micros, SECOND};

/// The earliest and the latest that something may have happened.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub from: Micros,
    pub to: Micros,
}

impl Span {
    pub fn instant(at: Micros) -> Self {
        Self { from: at, to: at }
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.from <= other.to && other.from <= self.to
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WallClock {
    pub start: Micros,
    /// When it steps, and by how much.
    pub steps: Vec<(Micros, i64)>,
}

impl WallClock {
    pub fn add_step(&mut self, rng: &mut Rng, about: Micros) {
        let size = pick(rng, [300, 3_000, 45_000, 7_200_000]) * MILLISECOND as i64;
        let step = if rng.bool() { size } else { -size };
        // Between two milliseconds, so that nothing else happens at the same instant.
        self.steps.push((about + MILLISECOND / 2, step));
    }

    pub fn reading(&self, time: Micros) -> Micros {
        let steps = self.steps.iter().filter(|(at, _)| *at <= time);
        let shift: i64 = steps.map(|(_, step)| step).sum();
        (self.start + time).saturating_add_signed(shift)
    }

    pub fn has_stepped(&self, time: Micros) -> bool {
        self.steps.iter().any(|(at, _)| *at <= time)
    }

    fn steps_in(&self, span: Span) -> impl Iterator<Item = (Micros, i64)> {
        let steps = self.steps.iter().copied();
        steps.filter(move |(at, _)| (span.from..=span.to).contains(at))
    }

    /// A counter waits out a step back of up to a second, and is that far ahead meanwhile.
    fn lead(&self, time: Micros) -> Micros {
        self.steps_back(time).next().map_or(0, |_| SECOND)
    }

    /// The least and the most that a counter may have taken the time to be.
    pub fn readings(&self, span: Span) -> Span {
        let mut readings = Span::instant(self.reading(span.from));
        let around_steps = self.steps_in(span).flat_map(|(at, _)| [at - 1, at]);
        for time in around_steps.chain([span.to]) {
            readings.from = readings.from.min(self.reading(time));
            readings.to = readings.to.max(self.reading(time));
        }
        readings.to += self.lead(span.to);
        readings
    }

    /// A step forward ages counts at once.
    pub fn most_ageing(&self, from: Micros, to: Micros) -> Micros {
        let steps = self.steps_in(Span { from, to });
        let forward: u64 = steps.map(|(_, step)| step.max(0).unsigned_abs()).sum();
        to.saturating_sub(from) + forward
    }

    /// A step back takes away no more ageing than its own size.
    pub fn least_ageing(&self, from: Span, to: Span) -> Micros {
        let steps = self.steps_in(Span {
            from: from.from,
            to: to.to,
        });
        let back: u64 = steps.map(|(_, step)| step.min(0).unsigned_abs()).sum();
        to.from.saturating_sub(from.to + back + self.lead(to.to))
    }

    pub fn steps_back(&self, until: Micros) -> impl Iterator<Item = Micros> {
        let steps = self.steps_in(Span { from: 0, to: until });
        steps.filter(|(_, step)| *step < 0).map(|(at, _)| at)
    }
}
