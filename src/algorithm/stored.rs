//! The serialized form of a counter.
//!
//! Users keep it in stores of their own, perhaps in a format with no field names. So a variant
//! never changes, and a new one goes last. What fits an older version is written in that.

use std::collections::VecDeque;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{
    counter::State,
    fixed_window::FixedWindow,
    gcra::Gcra,
    leases::Undos,
    meters::{AnyMeter, Guards, Meters},
    sliding_log::{Logged, SlidingLog},
    sliding_window::SlidingWindow,
};
use crate::model::Micros;

#[derive(Serialize, Deserialize)]
#[serde(rename = "State")]
enum StoredState {
    Plain(u64),
    Metered(Box<Meters>),
    Guarded(Box<Meters>, Box<Guards>),
    GuardedWithUndos(Box<Meters>, Box<Guards>, Undos),
}

impl Serialize for State {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let stored = match self.clone() {
            Self::Plain(count) => StoredState::Plain(count),
            Self::Metered(mut meters) => match meters.guards.take() {
                None => StoredState::Metered(meters),
                Some(guards) if guards.leases.undos.is_empty() => {
                    StoredState::Guarded(meters, guards)
                }
                Some(mut guards) => {
                    let undos = std::mem::take(&mut guards.leases.undos);
                    StoredState::GuardedWithUndos(meters, guards, undos)
                }
            },
        };
        stored.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for State {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (mut meters, guards) = match StoredState::deserialize(deserializer)? {
            StoredState::Plain(count) => return Ok(Self::Plain(count)),
            StoredState::Metered(meters) => (meters, None),
            StoredState::Guarded(meters, guards) => (meters, Some(guards)),
            StoredState::GuardedWithUndos(meters, mut guards, undos) => {
                guards.leases.undos = undos;
                (meters, Some(guards))
            }
        };
        meters.guards = guards;
        Ok(Self::Metered(meters))
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "AnyMeter")]
enum StoredMeter {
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
struct LogV1 {
    entries: VecDeque<Logged>,
    total: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Gcra")]
struct GcraV1 {
    debt: u64,
    anchor: Micros,
    repaid: u64,
    rate: u64,
}

impl Serialize for AnyMeter {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let stored = match self.clone() {
            Self::InFlight => StoredMeter::InFlight,
            Self::Fixed(window) => StoredMeter::Fixed(window),
            Self::Window(window) => StoredMeter::Window(window),
            Self::Log(log) if !log.folded.is_empty() => StoredMeter::LogWithFolds(log),
            Self::Log(log) => StoredMeter::Log(LogV1 {
                entries: log.entries,
                total: log.total,
            }),
            Self::Gcra(gcra) if gcra.excess > 0 => StoredMeter::GcraWithExcess(gcra),
            Self::Gcra(gcra) => StoredMeter::Gcra(GcraV1 {
                debt: gcra.debt,
                anchor: gcra.anchor,
                repaid: gcra.repaid,
                rate: gcra.rate,
            }),
        };
        stored.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for AnyMeter {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(match StoredMeter::deserialize(deserializer)? {
            StoredMeter::InFlight => Self::InFlight,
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
        })
    }
}
