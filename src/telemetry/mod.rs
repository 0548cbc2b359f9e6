//! Stats and their sinks, logs and traces.
//!
//! The reference's stats live in [`Stats`], as atomics under their StatsD names, and are named for
//! a sink only when it reads them. Headgate's own `headgate_*` metrics use the `metrics` facade.

pub(crate) mod logs;
pub(crate) mod mogrifier;
pub(crate) mod prometheus;
mod registry;
mod stats;
pub(crate) mod statsd;
mod timer;
pub(crate) mod traces;

pub(crate) use logs::throttled;
pub(crate) use registry::{Registry, RuleStat, Series};
pub(crate) use stats::{Count, Sample, Stats, Visitor};
pub(crate) use timer::Timer;
