//! Limits, and the policy that a rule's limits form together.

use std::{fmt, sync::Arc, time::Duration};

use smallvec::SmallVec;

use super::{CEILING, Micros, Op, Reading, SECOND, Unit, add};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Algorithm {
    FixedWindow,
    SlidingLog,
    SlidingWindow { slices: u32 },
    Gcra { burst: u64 },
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

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Limit {
    pub requests: u64,
    pub unit: Unit,
    /// At least 1.
    pub multiplier: u32,
    pub algorithm: Algorithm,
    pub charging: Charging,
    pub name: Option<Arc<str>>,
}

impl Limit {
    pub const MAX_REQUESTS: u64 = CEILING - 1;
    pub const MAX_WINDOW_SECONDS: u64 = 10 * Unit::Year.seconds();

    /// The only kind of limit that the reference has.
    pub fn fixed(requests: u64, unit: Unit) -> Self {
        Self {
            requests,
            unit,
            multiplier: 1,
            algorithm: Algorithm::FixedWindow,
            charging: Charging::Always,
            name: None,
        }
    }

    /// The multiplier, provided that it gives a window between one unit and ten years.
    pub fn check_multiplier(unit: Unit, multiplier: u64) -> Result<u32, String> {
        let most = Self::MAX_WINDOW_SECONDS / unit.seconds();
        u32::try_from(multiplier).ok().filter(|_| (1..=most).contains(&multiplier)).ok_or_else(|| {
            format!("`unit_multiplier` is {multiplier}, but must be from 1 to {most} with the unit {unit}: a window is at most ten years")
        })
    }

    pub fn window(&self) -> Micros {
        self.unit.seconds() * u64::from(self.multiplier) * SECOND
    }

    /// How many hits an unused counter admits at once.
    pub fn capacity(&self) -> u64 {
        match self.algorithm {
            Algorithm::Gcra { burst } => burst,
            _ => self.requests,
        }
    }

    pub fn refuses(&self, used: u64, op: Op) -> bool {
        matches!(op, Op::Hit(addend) if add(used, addend) > self.capacity())
    }

    pub fn is_fixed(&self) -> bool {
        self.algorithm == Algorithm::FixedWindow
    }

    /// A fixed window that counts every hit: one integer is all that it needs.
    pub fn is_simple_count(&self) -> bool {
        self.is_fixed() && self.charging == Charging::Always
    }

    /// The same limit at a fraction of its size, though never shrunk to nothing.
    fn scaled(&self, share: f64) -> Self {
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
        match self.multiplier {
            1 => write!(f, "{} per {}", self.requests, self.unit)?,
            multiplier => write!(f, "{} per {multiplier} {}s", self.requests, self.unit)?,
        }
        match self.algorithm {
            Algorithm::FixedWindow => {}
            Algorithm::SlidingLog => f.write_str(", sliding_log")?,
            Algorithm::SlidingWindow { slices } => {
                write!(f, ", sliding_window of {slices} slices")?
            }
            Algorithm::Gcra { burst } => write!(f, ", gcra with burst {burst}")?,
        }
        match self.charging {
            charging if charging == self.algorithm.default_charging() => Ok(()),
            Charging::Always => f.write_str(", charge: always"),
            Charging::Admitted => f.write_str(", charge: admitted"),
        }
    }
}

/// The limits of one rule, which share a counter and are decided together.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Policy {
    /// Never empty.
    pub limits: SmallVec<[Limit; 1]>,
    /// Counted as the reference does: an integer, under a key that names its window.
    pub plain: bool,
    /// Every limit has the unit `second`, so the counter belongs on the per-second Redis.
    pub per_second: bool,
    pub sync_interval: Option<Duration>,
}

impl Policy {
    pub fn new(limits: impl IntoIterator<Item = Limit>, sync_interval: Option<Duration>) -> Self {
        let limits: SmallVec<[Limit; 1]> = limits.into_iter().collect();
        let plain = matches!(&limits[..], [only] if only.is_simple_count() && only.multiplier == 1);
        let per_second = limits.iter().all(|limit| limit.unit == Unit::Second);
        Self {
            limits,
            plain,
            per_second,
            sync_interval,
        }
    }

    /// Other limits over the same counter.
    pub fn with_limits(&self, limits: impl IntoIterator<Item = Limit>) -> Self {
        Self {
            limits: limits.into_iter().collect(),
            ..*self
        }
    }

    pub fn scaled(&self, share: f64) -> Self {
        self.with_limits(self.limits.iter().map(|limit| limit.scaled(share)))
    }

    /// The one limit, if a single integer for each window can count this policy.
    pub fn simple_count(&self) -> Option<&Limit> {
        match &self.limits[..] {
            [only] if only.is_simple_count() => Some(only),
            _ => None,
        }
    }

    pub fn refuses(&self, tally: &[Reading], op: Op) -> bool {
        self.limits
            .iter()
            .zip(tally)
            .any(|(limit, reading)| limit.refuses(reading.used, op))
    }

    /// What is in use of each limit once `op` has been applied to `tally`, which was read for it.
    pub fn used_after<'a>(
        &'a self,
        tally: &'a [Reading],
        op: Op,
    ) -> impl Iterator<Item = u64> + 'a {
        let admitted = !self.refuses(tally, op);
        self.limits.iter().zip(tally).map(move |(limit, reading)| {
            let counted = admitted || limit.charging == Charging::Always;
            if counted {
                add(reading.used, op.addend())
            } else {
                reading.used
            }
        })
    }
}
