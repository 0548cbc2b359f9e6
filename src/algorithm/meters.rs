//! All that is kept under a key that is no bare integer: its time, its meters, blocks and leases.

use serde::{Deserialize, Serialize};

use super::{
    Algorithm, Limit, Shape,
    block::Block,
    fixed_window::FixedWindow,
    gcra::Gcra,
    leases::Leases,
    meter::{Meter, Time},
    sliding_log::SlidingLog,
    sliding_window::SlidingWindow,
};
use crate::model::{Micros, SECOND};

/// A smaller step back is taken for jitter between threads or hosts, and simply waited out.
pub(super) const CLOCK_STEP: Micros = SECOND;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Meters {
    /// The key's own time, which never runs backwards.
    pub latest: Micros,
    /// How far that is ahead of the clock, after the clock has stepped back.
    pub skew: Micros,
    pub(super) slots: Vec<Slot>,
    /// `stored` writes these beside the meters.
    #[serde(skip)]
    pub(super) guards: Option<Box<Guards>>,
}

/// What few keys have.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Guards {
    pub leases: Leases,
    blocks: Vec<(Shape, Block)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Slot {
    pub shape: Shape,
    pub meter: AnyMeter,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum AnyMeter {
    Fixed(FixedWindow),
    Log(SlidingLog),
    Window(SlidingWindow),
    Gcra(Gcra),
    /// Counts no hits, as the leases hold all that it has in use.
    InFlight,
}

impl AnyMeter {
    fn new(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::FixedWindow => Self::Fixed(FixedWindow::default()),
            Algorithm::SlidingLog => Self::Log(SlidingLog::default()),
            Algorithm::SlidingWindow { slices } => Self::Window(SlidingWindow::new(slices)),
            Algorithm::Gcra { .. } => Self::Gcra(Gcra::default()),
            Algorithm::InFlight => Self::InFlight,
        }
    }

    fn as_meter(&mut self) -> Option<&mut dyn Meter> {
        match self {
            Self::Fixed(meter) => Some(meter),
            Self::Log(meter) => Some(meter),
            Self::Window(meter) => Some(meter),
            Self::Gcra(meter) => Some(meter),
            Self::InFlight => None,
        }
    }
}

impl Meters {
    /// What the clock showed when it was last used. It is ahead of a clock that has stepped back a little.
    pub fn clock(&self) -> Micros {
        self.latest.saturating_sub(self.skew)
    }

    pub(super) fn meter(&mut self, limit: &Limit) -> Option<&mut dyn Meter> {
        let slot = self.slot_of(limit);
        self.slots[slot].meter.as_meter()
    }

    pub(super) fn leases(&mut self) -> &mut Leases {
        &mut self.guards.get_or_insert_default().leases
    }

    pub(super) fn block(&mut self, limit: &Limit) -> &mut Block {
        let blocks = &mut self.guards.get_or_insert_default().blocks;
        let known = blocks.iter().position(|(shape, _)| *shape == limit.shape());
        let index = known.unwrap_or(blocks.len());
        if known.is_none() {
            blocks.push((limit.shape(), Block::default()));
        }
        &mut blocks[index].1
    }

    /// A large step back is absorbed, so that counts go on ageing.
    pub(super) fn tick(&mut self, clock: Micros) -> Time {
        let behind = self.latest.saturating_sub(clock + self.skew);
        if behind > CLOCK_STEP {
            self.skew += behind;
        }
        self.latest = self.latest.max(clock + self.skew);
        Time {
            now: self.latest,
            clock: self.clock(),
        }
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
