//! Tells operators which rule refused which client.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::verdict::RefusalReport;
use crate::{
    model::{Micros, SECOND},
    telemetry::REFUSAL_LOG_TARGET,
};

/// At most so many lines a second.
pub(crate) struct RefusalLog {
    per_second: u64,
    second: AtomicU64,
    offered: AtomicU64,
}

impl RefusalLog {
    pub fn new(per_second: u64) -> Self {
        Self {
            per_second,
            second: AtomicU64::new(0),
            offered: AtomicU64::new(0),
        }
    }

    pub(super) fn write(&self, now: Micros, report: impl FnOnce() -> RefusalReport) {
        let skipped = self.move_to(now / SECOND);
        let offered_before = self.offered.fetch_add(1, Relaxed);
        if offered_before >= self.per_second {
            return;
        }
        let report = report();
        let message = if report.shadow {
            "shadow refusal"
        } else {
            "refused"
        };
        tracing::info!(
            target: REFUSAL_LOG_TARGET,
            domain = report.domain,
            rule = report.rule,
            descriptor = report.descriptor,
            source = report.source,
            limit = report.limit,
            shadow = report.shadow,
            skipped,
            "{message}"
        );
    }

    /// Tells the first caller in a new second how many lines the last one left out.
    fn move_to(&self, second: u64) -> u64 {
        if self.second.load(Relaxed) == second {
            return 0;
        }
        let previous = self.second.swap(second, Relaxed);
        if previous == second {
            return 0;
        }
        let offered = self.offered.swap(0, Relaxed);
        offered.saturating_sub(self.per_second)
    }
}
