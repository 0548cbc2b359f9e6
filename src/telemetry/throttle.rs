//! Keeps a repeated log line from flooding the log.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::SystemTime,
};

const THROTTLE_SECONDS: u64 = 10;

/// Logs at most once in ten seconds from each place that it is used in. A skipped line is not even
/// formatted.
macro_rules! throttled {
    ($level:ident, $($message:tt)+) => {{
        static THROTTLE: $crate::telemetry::throttle::Throttle =
            $crate::telemetry::throttle::Throttle::new();
        if THROTTLE.allows() {
            tracing::$level!($($message)+);
        }
    }};
}
pub(crate) use throttled;

pub(crate) struct Throttle(AtomicU64);

impl Throttle {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn allows(&self) -> bool {
        let now = SystemTime::UNIX_EPOCH
            .elapsed()
            .map_or(0, |elapsed| elapsed.as_secs());
        self.0
            .fetch_update(Relaxed, Relaxed, |last| {
                (last.abs_diff(now) >= THROTTLE_SECONDS).then_some(now)
            })
            .is_ok()
    }
}
