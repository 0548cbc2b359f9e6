//! Counts descriptors by the answers that they were given, for the status page.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Clone, Copy)]
pub(super) enum Given {
    Allowed,
    Refused,
    /// It was over its limit, and shadow mode let it through.
    Shadowed,
}

#[derive(Default)]
pub(crate) struct Answers {
    allowed: AtomicU64,
    refused: AtomicU64,
    shadowed: AtomicU64,
}

impl Answers {
    /// Allowed, refused and shadowed.
    pub fn get(&self) -> [u64; 3] {
        [&self.allowed, &self.refused, &self.shadowed].map(|count| count.load(Relaxed))
    }

    pub(super) fn count(&self, given: Given) {
        let total = match given {
            Given::Allowed => &self.allowed,
            Given::Refused => &self.refused,
            Given::Shadowed => &self.shadowed,
        };
        total.fetch_add(1, Relaxed);
    }
}
