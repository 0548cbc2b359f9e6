//! One limit: its size, its window and its algorithm.

use std::{fmt, sync::Arc};

use super::{CEILING, Calendar, Op, Reading, Ruling, add};
use crate::model::{Micros, SECOND, Unit, duration};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Algorithm {
    FixedWindow,
    SlidingLog,
    SlidingWindow {
        slices: u32,
    },
    Gcra {
        burst: u64,
    },
    /// Places that only leases take. Its unit means nothing.
    InFlight,
}

impl Algorithm {
    pub const DEFAULT_SLICES: u32 = 12;
    /// Every hit reads and writes all the slices.
    pub const MAX_SLICES: u32 = 1_000;

    pub fn name(self) -> &'static str {
        match self {
            Self::FixedWindow => "fixed_window",
            Self::SlidingLog => "sliding_log",
            Self::SlidingWindow { .. } => "sliding_window",
            Self::Gcra { .. } => "gcra",
            Self::InFlight => "in_flight",
        }
    }

    pub fn default_charging(self) -> Charging {
        if self == Self::FixedWindow {
            Charging::Always
        } else {
            Charging::Admitted
        }
    }
}

/// Which hits a limit counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Charging {
    Always,
    /// Only those that every limit of the rule admits.
    Admitted,
}

/// A limit's window, and a code for its algorithm. Sizes are left out, so editing one keeps the
/// count. It is part of a stored counter.
pub(crate) type Shape = (Micros, u32);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Limit {
    pub requests: u64,
    pub unit: Unit,
    /// At least 1.
    pub multiplier: u32,
    pub algorithm: Algorithm,
    pub charging: Charging,
    pub name: Option<Arc<str>>,
    pub calendar: Option<Arc<Calendar>>,
    /// The length of each block in a streak. Never empty.
    pub blocks: Option<Arc<[Micros]>>,
}

impl Limit {
    pub const MAX_REQUESTS: u64 = CEILING - 1;

    /// The only kind of limit that the reference has.
    pub fn fixed(requests: u64, unit: Unit) -> Self {
        Self {
            requests,
            unit,
            multiplier: 1,
            algorithm: Algorithm::FixedWindow,
            charging: Charging::Always,
            name: None,
            calendar: None,
            blocks: None,
        }
    }

    pub fn shape(&self) -> Shape {
        let kind = match self.algorithm {
            Algorithm::FixedWindow => 0,
            Algorithm::SlidingLog => 1,
            Algorithm::Gcra { .. } => 2,
            Algorithm::SlidingWindow { slices } => 2 + slices,
            Algorithm::InFlight => u32::MAX,
        };
        (self.window(), kind)
    }

    pub fn window(&self) -> Micros {
        self.unit.seconds() * u64::from(self.multiplier) * SECOND
    }

    /// A limit on requests in flight has no window.
    pub fn has_window_of(&self, other: &Self) -> bool {
        self.algorithm != Algorithm::InFlight && self.window() == other.window()
    }

    /// How many hits an unused counter admits at once.
    pub fn capacity(&self) -> u64 {
        match self.algorithm {
            Algorithm::Gcra { burst } => burst,
            _ => self.requests,
        }
    }

    /// What an operation asks of this limit, if the limit can refuse it.
    pub fn asked(&self, op: Op) -> Option<u64> {
        match (self.algorithm, op) {
            (Algorithm::InFlight, Op::Take { .. }) => Some(1),
            (Algorithm::InFlight, _) => None,
            _ => op.asked(),
        }
    }

    pub fn lacks_room(&self, used: u64, op: Op) -> bool {
        self.asked(op)
            .is_some_and(|asked| add(used, asked) > self.capacity())
    }

    pub fn refuses(&self, reading: &Reading, op: Op) -> bool {
        match reading.ruling {
            Ruling::ByCount => self.lacks_room(reading.used, op),
            Ruling::Barred => op.asked().is_some(),
            Ruling::AlreadyHeld => false,
        }
    }

    pub fn is_fixed(&self) -> bool {
        self.algorithm == Algorithm::FixedWindow
    }

    /// A fixed window that counts every hit: one integer is all that it needs.
    pub fn is_simple_count(&self) -> bool {
        self.is_fixed() && self.charging == Charging::Always && self.blocks.is_none()
    }

    /// The same limit at another size. A burst keeps its proportion, and is at least 1.
    pub fn resized(&self, requests: u64) -> Self {
        let mut algorithm = self.algorithm;
        if let Algorithm::Gcra { burst } = &mut algorithm {
            let product = u128::from(*burst) * u128::from(requests);
            let scaled = product.checked_div(self.requests.into());
            let scaled = scaled.map_or(requests, |it| it.min(Self::MAX_REQUESTS.into()) as u64);
            *burst = scaled.max(requests.min(1));
        }
        Self {
            requests,
            algorithm,
            ..self.clone()
        }
    }

    /// The same limit at a fraction of its size, though never shrunk to nothing.
    pub(super) fn scaled(&self, share: f64) -> Self {
        // The nudge keeps 100 × 0.29 from flooring to 28.
        let scale = |size: u64| ((size as f64 * share + 1e-9) as u64).clamp(size.min(1), size);
        let algorithm = match self.algorithm {
            Algorithm::Gcra { burst } => Algorithm::Gcra {
                burst: scale(burst),
            },
            other => other,
        };
        Self {
            requests: scale(self.requests),
            algorithm,
            ..self.clone()
        }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.algorithm == Algorithm::InFlight {
            return write!(f, "{} in flight", self.requests);
        }
        match self.multiplier {
            1 => write!(f, "{} per {}", self.requests, self.unit)?,
            multiplier => write!(f, "{} per {multiplier} {}s", self.requests, self.unit)?,
        }
        if let Some(calendar) = &self.calendar {
            write!(f, " {calendar}")?;
        }
        match self.algorithm {
            Algorithm::FixedWindow | Algorithm::InFlight => {}
            Algorithm::SlidingLog => f.write_str(", sliding_log")?,
            Algorithm::SlidingWindow { slices } => {
                write!(f, ", sliding_window of {slices} slices")?
            }
            Algorithm::Gcra { burst } => write!(f, ", gcra with burst {burst}")?,
        }
        for (index, length) in self
            .blocks
            .iter()
            .flat_map(|lengths| lengths.iter())
            .enumerate()
        {
            let lead = if index == 0 { ", blocks for" } else { " then" };
            write!(f, "{lead} {}", duration::Compact(*length))?;
        }
        match self.charging {
            charging if charging == self.algorithm.default_charging() => Ok(()),
            Charging::Always => f.write_str(", charge: always"),
            Charging::Admitted => f.write_str(", charge: admitted"),
        }
    }
}
