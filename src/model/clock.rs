//! The time, which tests and library users can replace.

use std::{
    fmt,
    sync::{Arc, LazyLock},
    time::{Instant, SystemTime},
};

/// A duration, or a time since the Unix epoch.
pub(crate) type Micros = u64;

pub(crate) const SECOND: Micros = 1_000_000;

pub(crate) trait TimeSource: Send + Sync + 'static {
    fn now(&self) -> Micros;

    fn steady(&self) -> Micros {
        self.now()
    }

    /// Whether Redis is to count by this clock, and not by its own.
    fn leads_store(&self) -> bool {
        true
    }
}

impl<F: Fn() -> SystemTime + Send + Sync + 'static> TimeSource for F {
    fn now(&self) -> Micros {
        since_epoch(self())
    }
}

#[derive(Clone, Default)]
pub(crate) enum Clock {
    #[default]
    System,
    Other(Arc<dyn TimeSource>),
}

impl Clock {
    /// The wall clock, which may step either way.
    pub fn now(&self) -> Micros {
        match self {
            Self::System => since_epoch(SystemTime::now()),
            Self::Other(source) => source.now(),
        }
    }

    pub fn leads_store(&self) -> bool {
        matches!(self, Self::Other(source) if source.leads_store())
    }

    /// A time that never steps. Only the difference between two readings has a meaning.
    pub fn steady(&self) -> Micros {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        match self {
            Self::System => ORIGIN.elapsed().as_micros() as Micros,
            Self::Other(source) => source.steady(),
        }
    }
}

impl fmt::Debug for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::System => f.write_str("System"),
            Self::Other(_) => f.write_str("Other"),
        }
    }
}

fn since_epoch(time: SystemTime) -> Micros {
    let elapsed = time.duration_since(SystemTime::UNIX_EPOCH);
    elapsed.map_or(0, |elapsed| elapsed.as_micros() as Micros)
}
