//! All that is kept under a key that is no bare integer: its time, its meters, blocks and leases.

use serde::{Deserialize, Serialize};

use super::{
    Algorithm, Limit, Meter, Op, Policy, Shape, Time,
    block::Block,
    fixed_window::FixedWindow,
    gcra::Gcra,
    leases::Leases,
    sliding_log::SlidingLog,
    sliding_window::SlidingWindow,
    step::{Applied, Step},
    stored::StoredMeter,
};
use crate::model::{Micros, SECOND};

/// A smaller step back is taken for jitter between threads or hosts, and simply waited out.
pub(super) const CLOCK_STEP: Micros = SECOND;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Meters {
    /// The key's own time, which never runs backwards.
    pub latest: Micros,
    /// How far that is ahead of the clock, after the clock has stepped back.
    pub skew: Micros,
    pub slots: Vec<Slot>,
    /// `stored` writes these beside the meters.
    #[serde(skip)]
    pub guards: Option<Box<Guards>>,
}

/// What few keys have.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Guards {
    leases: Leases,
    blocks: Vec<(Shape, Block)>,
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
    InFlight(NoHits),
}

impl AnyMeter {
    fn new(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::FixedWindow => Self::Fixed(FixedWindow::default()),
            Algorithm::SlidingLog => Self::Log(SlidingLog::default()),
            Algorithm::SlidingWindow { slices } => Self::Window(SlidingWindow::new(slices)),
            Algorithm::Gcra { .. } => Self::Gcra(Gcra::default()),
            Algorithm::InFlight => Self::InFlight(NoHits),
        }
    }

    fn as_meter(&mut self) -> &mut dyn Meter {
        match self {
            Self::Fixed(meter) => meter,
            Self::Log(meter) => meter,
            Self::Window(meter) => meter,
            Self::Gcra(meter) => meter,
            Self::InFlight(meter) => meter,
        }
    }
}

/// A limit on places in flight counts no hits. The leases hold all that it has in use.
#[derive(Clone, Debug)]
pub(super) struct NoHits;

impl Meter for NoHits {
    fn advance(&mut self, _: &Limit, _: Time) {}

    fn used(&self, _: &Limit, _: Time) -> u64 {
        0
    }

    fn charge(&mut self, _: &Limit, _: Time, _: u64, _: Micros) {}

    fn refund(&mut self, _: u64) {}

    fn wait(&self, _: &Limit, _: Time, _: u64) -> Micros {
        0
    }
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
        let step = Step {
            meters: self,
            policy,
            op,
            time,
        };
        step.run()
    }

    pub fn meter(&mut self, limit: &Limit) -> &mut dyn Meter {
        let slot = self.slot_of(limit);
        self.slots[slot].meter.as_meter()
    }

    pub fn leases(&mut self) -> &mut Leases {
        &mut self.guards.get_or_insert_default().leases
    }

    pub fn block(&mut self, limit: &Limit) -> &mut Block {
        let blocks = &mut self.guards.get_or_insert_default().blocks;
        let known = blocks.iter().position(|(shape, _)| *shape == limit.shape());
        let index = known.unwrap_or(blocks.len());
        if known.is_none() {
            blocks.push((limit.shape(), Block::default()));
        }
        &mut blocks[index].1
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
