//! The arithmetic of each algorithm: state, limit and time in, readings out.
//!
//! Each algorithm has a Lua file of the same name in `store/redis/lua/`, and the simulation holds
//! the two together. Lua has only doubles, so counts saturate at 2^53 and every quotient goes
//! through `f64`.

mod block;
mod calendar;
mod counter;
mod fixed_window;
mod gcra;
mod leases;
mod limit;
mod meters;
mod op;
mod policy;
mod sliding_log;
mod sliding_window;
mod snapshot;
mod step;
mod stored;
#[cfg(test)]
pub(crate) mod tests;
mod window;

pub(crate) use calendar::{Calendar, StartsOn};
pub use counter::Counter;
pub(crate) use leases::{Leasing, MOST_LEASES};

pub(crate) use limit::{Algorithm, Charging, Limit, Shape};
pub(crate) use op::{Op, Reading, Ruling, Tally};
pub(crate) use policy::Policy;
pub(crate) use snapshot::{Period, Snapshot};
pub(crate) use window::Window;

use crate::model::Micros;

/// Where counts saturate: one above the largest limit, and still exact in a double.
pub(crate) const CEILING: u64 = 1 << 53;

/// Adds two counts, saturating at [`CEILING`].
pub(crate) fn add(count: u64, addend: u64) -> u64 {
    count.saturating_add(addend).min(CEILING)
}

/// The present, as one counter sees it.
#[derive(Clone, Copy)]
struct Time {
    /// The counter's own time, which never runs backwards. Hits age by it.
    now: Micros,
    /// What the clock shows. Fixed windows follow it, even when it steps back.
    clock: Micros,
    calendar_months: bool,
}

/// One limit's state. Every method but `advance` expects it to have been advanced to `time`.
trait Meter {
    /// Forgets what has aged out.
    fn advance(&mut self, limit: &Limit, time: Time);
    fn used(&self, limit: &Limit, time: Time) -> u64;
    /// Only the algorithms that can be synced are given an `age` above 0.
    fn charge(&mut self, limit: &Limit, time: Time, hits: u64, age: Micros);
    /// Takes back the newest hits first.
    fn refund(&mut self, amount: u64);
    /// The time until at most `target` is in use. A fixed window always gives its end.
    fn wait(&self, limit: &Limit, time: Time, target: u64) -> Micros;
}
