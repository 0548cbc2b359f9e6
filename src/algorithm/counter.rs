//! The state behind one key, and how an operation moves it.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};

use super::{
    Algorithm, Charging, Limit, Meter, Micros, Op, Policy, Reading, SECOND, Tally, Window, add,
    fixed_window::FixedWindow, gcra::Gcra, sliding_log::SlidingLog, sliding_window::SlidingWindow,
};

/// A smaller step back is taken for jitter between threads or hosts, and simply waited out.
const CLOCK_STEP: Micros = SECOND;

/// Everything that a store keeps under one key. A new key starts from the default.
///
/// It can be serialized, for a [`Store`](crate::Store) that keeps its counters elsewhere.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Counter {
    expires: Micros,
    state: State,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum State {
    Plain(u64),
    Metered(Box<Meters>),
}

impl Default for State {
    fn default() -> Self {
        Self::Plain(0)
    }
}

impl Counter {
    /// When the counter holds nothing any more, and can be dropped.
    pub fn expires_at(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.expires)
    }

    pub(crate) fn is_expired(&self, now: Micros) -> bool {
        self.expires <= now
    }

    pub(crate) fn apply(
        &mut self,
        policy: &Policy,
        op: Op,
        now: Micros,
        calendar_months: bool,
    ) -> Tally {
        if op == Op::Reset || self.is_expired(now) {
            *self = Self::default();
        }
        match (
            &mut self.state,
            policy.simple_count().filter(|_| policy.plain),
        ) {
            (State::Plain(count), Some(limit)) => {
                let end = Window::containing(now, limit, calendar_months).end;
                let used = match op {
                    Op::Refund(amount) => count.saturating_sub(amount),
                    Op::Hit(_) | Op::Reset => *count,
                };
                *count = add(used, op.addend());
                // A caller that read the clock just before the window's end may still be on its way.
                self.expires = if *count == 0 { 0 } else { end + CLOCK_STEP };
                smallvec![Reading {
                    used,
                    wait: end - now
                }]
            }
            (State::Metered(meters), _) => {
                let (tally, life) = meters.apply(policy, op, now, calendar_months);
                if life > 0 {
                    self.expires = self.expires.max(now + life);
                }
                tally
            }
            (State::Plain(_), None) => {
                let mut meters = Box::<Meters>::default();
                let (tally, life) = meters.apply(policy, op, now, calendar_months);
                if life > 0 {
                    *self = Self {
                        expires: now + life,
                        state: State::Metered(meters),
                    };
                }
                tally
            }
        }
    }

    #[cfg(test)]
    pub(crate) fn log_entries(&self) -> usize {
        let State::Metered(meters) = &self.state else {
            return 0;
        };
        let logs = meters.slots.iter().map(|slot| {
            if let AnyMeter::Log(log) = &slot.meter {
                log.len()
            } else {
                0
            }
        });
        logs.sum()
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Meters {
    /// The key's own time, which never runs backwards.
    latest: Micros,
    /// How far that is ahead of the clock, after the clock has stepped back.
    skew: Micros,
    slots: Vec<Slot>,
}

/// A meter, and the shape of limit that it belongs to. Sizes are left out, so editing one keeps the count.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Slot {
    shape: (Micros, u32),
    meter: AnyMeter,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum AnyMeter {
    Fixed(FixedWindow),
    Log(SlidingLog),
    Window(SlidingWindow),
    Gcra(Gcra),
}

impl Slot {
    fn shape_of(limit: &Limit) -> (Micros, u32) {
        let kind = match limit.algorithm {
            Algorithm::FixedWindow => 0,
            Algorithm::SlidingLog => 1,
            Algorithm::Gcra { .. } => 2,
            Algorithm::SlidingWindow { slices } => 2 + slices,
        };
        (limit.window(), kind)
    }

    fn new(limit: &Limit, calendar_months: bool) -> Self {
        let meter = match limit.algorithm {
            Algorithm::FixedWindow => AnyMeter::Fixed(FixedWindow::new(calendar_months)),
            Algorithm::SlidingLog => AnyMeter::Log(SlidingLog::default()),
            Algorithm::SlidingWindow { slices } => AnyMeter::Window(SlidingWindow::new(slices)),
            Algorithm::Gcra { .. } => AnyMeter::Gcra(Gcra::default()),
        };
        Self {
            shape: Self::shape_of(limit),
            meter,
        }
    }

    fn meter(&mut self) -> &mut dyn Meter {
        match &mut self.meter {
            AnyMeter::Fixed(meter) => meter,
            AnyMeter::Log(meter) => meter,
            AnyMeter::Window(meter) => meter,
            AnyMeter::Gcra(meter) => meter,
        }
    }
}

impl Meters {
    fn tick(&mut self, clock: Micros) -> Micros {
        let behind = self.latest.saturating_sub(clock + self.skew);
        if behind > CLOCK_STEP {
            self.skew += behind;
        }
        self.latest = self.latest.max(clock + self.skew);
        self.latest
    }

    fn slot_of(&mut self, limit: &Limit, calendar_months: bool) -> usize {
        let shape = Slot::shape_of(limit);
        self.slots
            .iter()
            .position(|slot| slot.shape == shape)
            .unwrap_or_else(|| {
                self.slots.reserve_exact(1);
                self.slots.push(Slot::new(limit, calendar_months));
                self.slots.len() - 1
            })
    }

    /// The readings, and how much longer these limits need the key.
    fn apply(
        &mut self,
        policy: &Policy,
        op: Op,
        clock: Micros,
        calendar_months: bool,
    ) -> (Tally, Micros) {
        let now = self.tick(clock);
        let mut tally = Tally::new();
        let mut slots = SmallVec::<[usize; 4]>::new();
        for limit in &policy.limits {
            let slot = self.slot_of(limit, calendar_months);
            let meter = self.slots[slot].meter();
            meter.advance(limit, now);
            if let Op::Refund(amount) = op {
                meter.refund(amount);
            }
            tally.push(Reading {
                used: meter.used(limit, now),
                wait: 0,
            });
            slots.push(slot);
        }

        let (addend, admitted) = (op.addend(), !policy.refuses(&tally, op));
        let mut life = 0;
        for ((limit, reading), slot) in policy.limits.iter().zip(&mut tally).zip(slots) {
            let meter = self.slots[slot].meter();
            if addend > 0 && (admitted || limit.charging == Charging::Always) {
                meter.charge(limit, now, addend);
            }
            let until_whole = meter.wait(limit, now, 0);
            reading.wait = if limit.is_fixed() || !limit.refuses(reading.used, op) {
                until_whole
            } else {
                limit
                    .capacity()
                    .checked_sub(addend)
                    .map_or(limit.window(), |target| meter.wait(limit, now, target))
            };
            if meter.used(limit, now) > 0 {
                life = life.max(until_whole);
            }
        }
        (tally, life)
    }
}
