//! The wall clock, which tests replace.

#[cfg(test)]
use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};
use std::time::SystemTime;

use crate::algorithm::Micros;

#[derive(Clone, Debug, Default)]
pub(crate) enum Clock {
    #[default]
    System,
    #[cfg(test)]
    Fake(Arc<AtomicU64>),
}

impl Clock {
    pub fn now(&self) -> Micros {
        match self {
            Self::System => SystemTime::UNIX_EPOCH
                .elapsed()
                .map_or(0, |elapsed| elapsed.as_micros() as Micros),
            #[cfg(test)]
            Self::Fake(now) => now.load(Relaxed),
        }
    }
}

#[cfg(test)]
impl Clock {
    pub fn fake(now: Micros) -> Self {
        Self::Fake(Arc::new(now.into()))
    }

    pub fn advance(&self, by: Micros) {
        let Self::Fake(now) = self else {
            panic!("the real clock cannot be moved")
        };
        now.fetch_add(by, Relaxed);
    }
}
