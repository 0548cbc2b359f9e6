//! One limit: its size, its window and its algorithm.

use std::{
    fmt,
    sync::{Arc, LazyLock},
};

use jiff::tz::TimeZone;

use super::{CEILING, Calendar, Op, StartsOn, Window, add};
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
    /// Only those that are admitted, and whose whole request is served.
    Served,
}

impl Charging {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Always => "always",
            Self::Admitted => "admitted",
            Self::Served => "served",
        }
    }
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

    pub fn in_flight(places: u64) -> Self {
        Self {
            algorithm: Algorithm::InFlight,
            ..Self::fixed(places, Unit::Second)
        }
    }

    /// If `enabled`, a fixed window of months that has no calendar gets that of UTC.
    pub fn with_calendar_months(mut self, enabled: bool) -> Self {
        static UTC: LazyLock<Arc<Calendar>> = LazyLock::new(|| {
            Arc::new(Calendar {
                zone: TimeZone::UTC,
                starts_on: StartsOn::First,
                is_stated: false,
            })
        });
        if enabled && self.unit == Unit::Month && self.is_fixed() {
            self.calendar.get_or_insert_with(|| UTC.clone());
        }
        self
    }

    pub fn stated_calendar(&self) -> Option<&Calendar> {
        self.calendar.as_deref().filter(|it| it.is_stated)
    }

    /// The fixed window that holds `now`.
    #[inline]
    pub fn window_at(&self, now: Micros) -> Window {
        let calendar = self.calendar.as_ref();
        let by_calendar = calendar.and_then(|it| it.window(now, self.unit, self.multiplier));
        by_calendar.unwrap_or_else(|| {
            let start = now - now % self.window();
            let end = start + self.window();
            Window { start, end }
        })
    }

    /// The edges of the window around `now` and of its two neighbours, if they follow a calendar.
    /// A store with another clock can then choose among them, and needs no calendar of its own.
    pub fn edges_near(&self, now: Micros) -> Option<[Micros; 4]> {
        self.calendar.as_ref()?;
        let present = self.window_at(now);
        let previous = self.window_at(present.start.saturating_sub(1));
        let next = self.window_at(present.end);
        Some([previous.start, present.start, present.end, next.end])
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
        !self.is_in_flight() && self.window() == other.window()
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
        match self.is_in_flight() {
            true => op.is_take().then_some(1),
            false => op.asked(),
        }
    }

    pub fn lacks_room(&self, used: u64, op: Op) -> bool {
        self.asked(op)
            .is_some_and(|asked| add(used, asked) > self.capacity())
    }

    pub fn is_in_flight(&self) -> bool {
        self.algorithm == Algorithm::InFlight
    }

    pub fn is_fixed(&self) -> bool {
        self.algorithm == Algorithm::FixedWindow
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
        if self.is_in_flight() {
            return write!(f, "{} in flight", self.requests);
        }
        match self.multiplier {
            1 => write!(f, "{} per {}", self.requests, self.unit)?,
            multiplier => write!(f, "{} per {multiplier} {}s", self.requests, self.unit)?,
        }
        if let Some(calendar) = self.stated_calendar() {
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
        if self.charging != self.algorithm.default_charging() {
            write!(f, ", charge: {}", self.charging.name())?;
        }
        Ok(())
    }
}
