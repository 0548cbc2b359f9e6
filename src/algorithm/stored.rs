//! The serialized form of a counter.
//!
//! Users keep it in stores of their own, perhaps in a format with no field names. So a variant
//! never changes, and a new one goes last. What fits version 1 is written in version 1.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{
    counter::State,
    fixed_window::FixedWindow,
    gcra::Gcra,
    meters::{AnyMeter, Guards, Meters, NoHits},
    sliding_log::{Entry, SlidingLog},
    sliding_window::SlidingWindow,
};
use crate::model::Micros;

#[derive(Serialize, Deserialize)]
#[serde(rename = "State")]
pub(super) enum StoredState {
    Plain(u64),
    Metered(Box<Meters>),
    Guarded(Box<Meters>, Box<Guards>),
}

impl From<State> for StoredState {
    fn from(state: State) -> Self {
        match state {
            State::Plain(count) => Self::Plain(count),
            State::Metered(mut meters) => match meters.guards.take() {
                Some(guards) => Self::Guarded(meters, guards),
                None => Self::Metered(meters),
            },
        }
    }
}

impl From<StoredState> for State {
    fn from(stored: StoredState) -> Self {
        match stored {
            StoredState::Plain(count) => Self::Plain(count),
            StoredState::Metered(meters) => Self::Metered(meters),
            StoredState::Guarded(mut meters, guards) => {
                meters.guards = Some(guards);
                Self::Metered(meters)
            }
        }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "AnyMeter")]
pub(super) enum StoredMeter {
    Fixed(FixedWindow),
    Log(LogV1),
    Window(SlidingWindow),
    Gcra(GcraV1),
    LogWithFolds(SlidingLog),
    GcraWithExcess(Gcra),
    InFlight,
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "SlidingLog")]
pub(super) struct LogV1 {
    entries: VecDeque<Entry>,
    total: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Gcra")]
pub(super) struct GcraV1 {
    debt: u64,
    anchor: Micros,
    repaid: u64,
    rate: u64,
}

impl From<AnyMeter> for StoredMeter {
    fn from(meter: AnyMeter) -> Self {
        match meter {
            AnyMeter::InFlight(NoHits) => Self::InFlight,
            AnyMeter::Fixed(window) => Self::Fixed(window),
            AnyMeter::Window(window) => Self::Window(window),
            AnyMeter::Log(log) if !log.folded.is_empty() => Self::LogWithFolds(log),
            AnyMeter::Log(log) => Self::Log(LogV1 {
                entries: log.entries,
                total: log.total,
            }),
            AnyMeter::Gcra(gcra) if gcra.excess > 0 => Self::GcraWithExcess(gcra),
            AnyMeter::Gcra(gcra) => Self::Gcra(GcraV1 {
                debt: gcra.debt,
                anchor: gcra.anchor,
                repaid: gcra.repaid,
                rate: gcra.rate,
            }),
        }
    }
}

impl From<StoredMeter> for AnyMeter {
    fn from(stored: StoredMeter) -> Self {
        match stored {
            StoredMeter::InFlight => Self::InFlight(NoHits),
            StoredMeter::Fixed(window) => Self::Fixed(window),
            StoredMeter::Window(window) => Self::Window(window),
            StoredMeter::LogWithFolds(log) => Self::Log(log),
            StoredMeter::Log(log) => Self::Log(SlidingLog {
                entries: log.entries,
                total: log.total,
                folded: Vec::new(),
            }),
            StoredMeter::GcraWithExcess(gcra) => Self::Gcra(gcra),
            StoredMeter::Gcra(gcra) => Self::Gcra(Gcra {
                debt: gcra.debt,
                anchor: gcra.anchor,
                repaid: gcra.repaid,
                rate: gcra.rate,
                ..Gcra::default()
            }),
        }
    }
}
