//! The meters of one rule's limits, which an operation moves in one step.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{
    Algorithm, Limit, Meter, Op, Policy, Reading, Shape, Tally, Time, fixed_window::FixedWindow,
    gcra::Gcra, sliding_log::SlidingLog, sliding_window::SlidingWindow, stored::StoredMeter,
};
use crate::clock::{Micros, SECOND};

/// A smaller step back is taken for jitter between threads or hosts, and simply waited out.
pub(super) const CLOCK_STEP: Micros = SECOND;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Meters {
    /// The key's own time, which never runs backwards.
    pub latest: Micros,
    /// How far that is ahead of the clock, after the clock has stepped back.
    pub skew: Micros,
    pub slots: Vec<Slot>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Slot {
    pub shape: Shape,
    pub meter: AnyMeter,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "StoredMeter", into = "StoredMeter")]
pub(super) enum AnyMeter {
    Fixed(FixedWindow),
    Log(SlidingLog),
    Window(SlidingWindow),
    Gcra(Gcra),
}

impl AnyMeter {
    fn new(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::FixedWindow => Self::Fixed(FixedWindow::default()),
            Algorithm::SlidingLog => Self::Log(SlidingLog::default()),
            Algorithm::SlidingWindow { slices } => Self::Window(SlidingWindow::new(slices)),
            Algorithm::Gcra { .. } => Self::Gcra(Gcra::default()),
        }
    }

    fn as_meter(&mut self) -> &mut dyn Meter {
        match self {
            Self::Fixed(meter) => meter,
            Self::Log(meter) => meter,
            Self::Window(meter) => meter,
            Self::Gcra(meter) => meter,
        }
    }
}

/// What an operation read, and how much longer its limits need the key.
pub(super) struct Applied {
    pub tally: Tally,
    pub life: Micros,
}

impl Meters {
    pub fn apply(
        &mut self,
        policy: &Policy,
        op: Op,
        clock: Micros,
        calendar_months: bool,
    ) -> Applied {
        self.tick(clock);
        let time = Time {
            now: self.latest,
            clock: self.latest.saturating_sub(self.skew),
            calendar_months,
        };

        let mut tally = Tally::new();
        let mut slots = SmallVec::<[usize; 4]>::new();
        for limit in &policy.limits {
            let slot = self.slot_of(limit);
            let meter = self.slots[slot].meter.as_meter();
            meter.advance(limit, time);
            if let Op::Refund(amount) = op {
                meter.refund(amount);
            }
            tally.push(Reading {
                used: meter.used(limit, time),
                ..Reading::default()
            });
            slots.push(slot);
        }

        let fits = !policy.refuses(&tally, op);
        let age = if let Op::Late { age, .. } = op {
            age
        } else {
            0
        };
        let mut life = 0;
        for ((limit, reading), slot) in policy.limits.iter().zip(&mut tally).zip(slots) {
            let meter = self.slots[slot].meter.as_meter();
            let added = op.added(limit.charging, fits);
            if added > 0 {
                meter.charge(limit, time, added, age);
            }
            let used = meter.used(limit, time);
            reading.reset = meter.wait(limit, time, 0);
            if limit.refuses(used, op) {
                reading.retry = retry(meter, limit, time, op);
            }
            if used > 0 {
                life = life.max(reading.reset);
            }
        }
        Applied { tally, life }
    }

    /// A large step back is absorbed, so that counts go on ageing.
    fn tick(&mut self, clock: Micros) {
        let behind = self.latest.saturating_sub(clock + self.skew);
        if behind > CLOCK_STEP {
            self.skew += behind;
        }
        self.latest = self.latest.max(clock + self.skew);
    }

    fn slot_of(&mut self, limit: &Limit) -> usize {
        let shape = limit.shape();
        if let Some(slot) = self.slots.iter().position(|slot| slot.shape == shape) {
            return slot;
        }
        // Most keys have one limit, and there are many keys.
        self.slots.reserve_exact(1);
        self.slots.push(Slot {
            shape,
            meter: AnyMeter::new(limit.algorithm),
        });
        self.slots.len() - 1
    }
}

/// The time until a limit that has no room for `op` has it.
fn retry(meter: &dyn Meter, limit: &Limit, time: Time, op: Op) -> Micros {
    match limit.capacity().checked_sub(op.asked().unwrap_or(0)) {
        Some(target) => meter.wait(limit, time, target),
        // It is too large ever to pass.
        None if limit.is_fixed() => meter.wait(limit, time, 0),
        None => limit.window(),
    }
}
