//! What a limit has in use, worked out the slow way from every hit. It shares no code with
//! `algorithm/`.
//!
//! The time and the fate of a hit are not always known, so the model gives two bounds. In a run
//! with no delay and no fault they are equal.

use super::{
    rules::{Kind, LimitSpec, window_start},
    scenario::Change,
    wall_clock::{Span, WallClock},
};
use crate::model::Micros;

/// Absorbs the rounding of doubles, which is far below one microsecond's refill.
const ROUNDING: f64 = 1e-9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bound {
    Least,
    Most,
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub change: Change,
    pub when: Span,
    pub is_sure: bool,
    /// The window of the limit that it was made under. Plain counters of two windows can meet.
    pub window: Micros,
}

pub struct Question<'a> {
    pub bound: Bound,
    pub limit: LimitSpec,
    /// The sizes that edits gave the limit, its own among them.
    pub sizes: &'a [LimitSpec],
    pub plain: bool,
    pub clock: &'a WallClock,
    /// Whether the asker may have had another clock, and so other edges of windows and slices.
    pub other_edges: bool,
    /// Whether hits that a log has folded together can matter.
    pub sees_folded_hits: bool,
    pub when: Span,
}

impl Question<'_> {
    /// `entries` are in the order that they were applied in.
    pub fn used(&self, entries: &[Entry]) -> u64 {
        match self.limit.kind {
            Kind::FixedWindow => self.fixed_window(entries),
            Kind::SlidingLog => self.sliding_log(entries),
            Kind::SlidingWindow { slices } => self.sliding_window(entries, slices),
            Kind::Gcra => self.gcra(entries),
            Kind::InFlight => 0,
        }
    }

    fn age(&self, entry: &Entry) -> Micros {
        match self.bound {
            Bound::Least => self.clock.most_ageing(entry.when.from, self.when.to),
            Bound::Most => self.clock.least_ageing(entry.when, self.when),
        }
    }

    fn window_starts(&self, span: Span, window: Micros) -> Span {
        let readings = self.clock.readings(span);
        Span {
            from: window_start(readings.from, window),
            to: window_start(readings.to, window),
        }
    }

    fn is_surely_in_window(&self, entry: &Entry) -> bool {
        let since = Span {
            from: entry.when.from.min(self.when.from),
            to: entry.when.to.max(self.when.to),
        };
        let starts = self.window_starts(since, self.limit.window);
        !self.other_edges && entry.window == self.limit.window && starts.from == starts.to
    }

    fn may_be_in_window(&self, entry: &Entry) -> bool {
        let passed = self.when.from.saturating_sub(entry.when.to);
        // A window lasts longer by any step back.
        let shown = self.clock.readings(self.when).from;
        let shown = shown.saturating_sub(self.clock.readings(entry.when).to);
        if self.other_edges && passed.min(shown) <= self.limit.window {
            return true;
        }
        let then = self.window_starts(entry.when, entry.window);
        let now = self.window_starts(self.when, self.limit.window);
        if self.plain {
            then.overlaps(now)
        } else {
            // A count goes along when the clock steps back.
            then.to >= now.from
        }
    }

    fn fixed_window(&self, entries: &[Entry]) -> u64 {
        let in_window = |entry: &&Entry| {
            let is_hit = matches!(entry.change, Change::Hit(_));
            if is_hit == (self.bound == Bound::Least) {
                self.is_surely_in_window(entry)
            } else {
                self.may_be_in_window(entry)
            }
        };
        let entries: Vec<_> = entries.iter().filter(in_window).copied().collect();
        kept_hits(&entries).iter().map(|(_, hits)| hits).sum()
    }

    fn sliding_log(&self, entries: &[Entry]) -> u64 {
        let mut life = self.limit.window;
        if self.bound == Bound::Most && self.sees_folded_hits {
            life += self.limit.window / 12 + 1;
        }
        let hits = kept_hits(entries).into_iter();
        let live = hits.filter(|(entry, _)| self.age(entry) < life);
        live.map(|(_, hits)| hits).sum()
    }

    fn sliding_window(&self, entries: &[Entry], slices: u64) -> u64 {
        let window = self.limit.window;
        // A whole hit weighs one window, which keeps the sum exact.
        let weight = |entry: &Entry| {
            // The latest that a hit may have arrived can lie past a step that the asker has not met.
            let has_stepped = self.clock.has_stepped(self.when.to.max(entry.when.to));
            if self.other_edges || has_stepped {
                let slice = window.div_ceil(slices);
                let life = match self.bound {
                    Bound::Least => window - slice,
                    Bound::Most => window + slice,
                };
                return if self.age(entry) < life { window } else { 0 };
            }
            let (then, now) = match self.bound {
                Bound::Least => (entry.when.from, self.when.to),
                Bound::Most => (entry.when.to, self.when.from),
            };
            let slice_of_hit = self.clock.reading(then) * slices / window;
            let gone_at = (slice_of_hit + slices + 1) * window;
            let left = gone_at.saturating_sub(self.clock.reading(now) * slices);
            left.min(window)
        };
        let hits = kept_hits(entries).into_iter();
        let weighted: u64 = hits.map(|(entry, hits)| weight(&entry) * hits).sum();
        weighted.div_ceil(window)
    }

    /// The rate and the cap that give this bound, whichever size was in force at each time.
    fn gcra_size(&self) -> (u64, u64) {
        let sizes = || self.sizes.iter().filter(|size| size.requests > 0);
        let rates = || sizes().map(|size| size.requests);
        let caps = || sizes().map(|size| size.capacity + size.requests);
        let (rate, cap) = match self.bound {
            Bound::Least => (rates().max(), caps().min()),
            Bound::Most if caps().min() == caps().max() => (rates().min(), caps().max()),
            Bound::Most => (rates().min(), None),
        };
        (rate.unwrap_or(0), cap.unwrap_or(u64::MAX))
    }

    /// After a step back, a counter's time goes on from its last use. These spans may be lost.
    fn stalls(&self, entries: &[Entry]) -> Vec<Span> {
        let uses = || {
            entries
                .iter()
                .filter(|entry| entry.is_sure)
                .map(|entry| entry.when)
        };
        let around = |step| Span {
            from: uses()
                .filter(|it| it.to < step)
                .map(|it| it.from)
                .max()
                .unwrap_or(0),
            to: uses()
                .filter(|it| it.from > step)
                .map(|it| it.to)
                .min()
                .unwrap_or(Micros::MAX),
        };
        self.clock.steps_back(self.when.to).map(around).collect()
    }

    fn gcra(&self, entries: &[Entry]) -> u64 {
        let (rate, cap) = self.gcra_size();
        let mut bucket = Bucket {
            is_exact: entries.iter().all(|it| it.when.from == it.when.to),
            ..Bucket::default()
        };
        let mut time = 0;
        let stalls = self.stalls(entries);
        let mut drain_until = |bucket: &mut Bucket, next: Micros| {
            let elapsed = match self.bound {
                _ if next <= time => return,
                Bound::Least => self.clock.most_ageing(time, next),
                Bound::Most if stalls.iter().any(|it| it.from < next && time < it.to) => 0,
                Bound::Most => self
                    .clock
                    .least_ageing(Span::instant(time), Span::instant(next)),
            };
            bucket.drain(
                elapsed as f64 * rate as f64 / self.limit.window as f64,
                self.bound,
            );
            time = next;
        };
        let end = match self.bound {
            Bound::Least => self.when.to,
            Bound::Most => self.when.from,
        };
        for entry in entries {
            let is_hit = matches!(entry.change, Change::Hit(_));
            let at = if is_hit == (self.bound == Bound::Least) {
                entry.when.from
            } else {
                entry.when.to
            };
            drain_until(&mut bucket, at.min(end));
            bucket.apply(entry.change, cap, self.bound);
        }
        drain_until(&mut bucket, end);
        bucket.whole_hits(self.bound, self.sizes)
    }
}

/// A leaky bucket. What overflows is kept only for refunds to take first.
#[derive(Default)]
struct Bucket {
    level: f64,
    overflow: f64,
    /// Otherwise it is not known whether the bucket ran empty between two hits, and lost its overflow.
    is_exact: bool,
}

impl Bucket {
    fn drain(&mut self, amount: f64, bound: Bound) {
        self.level -= amount;
        if self.level <= ROUNDING {
            self.level = 0.0;
        }
        let is_lost = match self.is_exact {
            true => self.level == 0.0,
            false => bound == Bound::Least,
        };
        if is_lost {
            self.overflow = 0.0;
        }
    }

    fn apply(&mut self, change: Change, cap: u64, bound: Bound) {
        match change {
            Change::Hit(hits) => {
                self.level += hits as f64;
                // Only whole hits overflow, so a full bucket may be up to one short of its cap.
                let brim = if bound == Bound::Least { cap - 1 } else { cap };
                let past_cap = (self.level - brim as f64).max(0.0);
                self.level -= past_cap;
                self.overflow += past_cap;
            }
            Change::Refund(amount) => {
                self.drain(0.0, bound);
                let from_overflow = self.overflow.min(amount as f64);
                self.overflow -= from_overflow;
                self.drain(amount as f64 - from_overflow, bound);
            }
            Change::Reset => (self.level, self.overflow) = (0.0, 0.0),
            Change::Take { .. } | Change::Release(_) => {}
        }
    }

    fn whole_hits(&self, bound: Bound, sizes: &[LimitSpec]) -> u64 {
        // Each change of rate rounds the refill under way down to a microsecond.
        let rounding = match bound {
            Bound::Most if self.level > 0.0 && sizes.len() > 1 => 1e-3,
            _ => -ROUNDING,
        };
        (self.level + rounding).ceil() as u64
    }
}

/// The hits that no refund or reset has taken back. A refund takes the newest first.
fn kept_hits(entries: &[Entry]) -> Vec<(Entry, u64)> {
    let mut kept = Vec::new();
    for entry in entries {
        match entry.change {
            Change::Hit(hits) => kept.push((*entry, hits)),
            Change::Reset => kept.clear(),
            Change::Take { .. } | Change::Release(_) => {}
            Change::Refund(mut amount) => {
                for (_, hits) in kept.iter_mut().rev() {
                    let taken = amount.min(*hits);
                    *hits -= taken;
                    amount -= taken;
                }
            }
        }
    }
    kept
}
