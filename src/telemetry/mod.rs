//! Stats and their sinks, logs and traces.
//!
//! The reference's stats live in [`Stats`], as atomics under their StatsD names, and are named for
//! a sink only when it reads them. Headgate's own `headgate_*` metrics use the `metrics` facade.

#[cfg(feature = "server")]
pub(crate) mod logs;
#[cfg(feature = "server")]
pub(crate) mod mogrifier;
#[cfg(feature = "server")]
pub(crate) mod prometheus;
mod sample;
mod series;
mod stats;
#[cfg(feature = "server")]
pub(crate) mod statsd;
pub(crate) mod throttle;
#[cfg(feature = "server")]
pub(crate) mod traces;

pub(crate) use sample::{Count, Sample, Sink, Timer, Visitor};
pub(crate) use series::{RuleStat, Series, SeriesTable};
pub(crate) use stats::Stats;
pub(crate) use throttle::throttled;

/// The target of the refusal log, which is on whatever `LOG_LEVEL` is.
pub(crate) const REFUSAL_LOG_TARGET: &str = "refusal";
