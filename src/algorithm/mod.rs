//! The arithmetic of each algorithm: state, limit and time in, readings out.
//!
//! `store/redis/count.lua` mirrors this module, and a property test holds the two together.
//! Lua has only doubles, so counts saturate at 2^53 and every quotient goes through `f64`.

mod counter;
mod fixed_window;
mod gcra;
mod limit;
mod sliding_log;
mod sliding_window;
#[cfg(test)]
pub(crate) mod tests;

pub use counter::Counter;
pub(crate) use fixed_window::Window;
pub(crate) use limit::{Algorithm, Charging, Limit, Policy};
use smallvec::SmallVec;

use crate::unit::Unit;

/// A duration, or a time since the Unix epoch.
pub(crate) type Micros = u64;

pub(crate) const SECOND: Micros = 1_000_000;

/// Where counts saturate: one above the largest limit, and still exact in a double.
pub(crate) const CEILING: u64 = 1 << 53;

/// Adds two counts, saturating at [`CEILING`].
pub(crate) fn add(count: u64, addend: u64) -> u64 {
    count.saturating_add(addend).min(CEILING)
}

/// What a request does to a counter. Amounts are at most [`CEILING`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Hit(u64),
    Refund(u64),
    Reset,
}

impl Op {
    /// Reads a counter and charges nothing.
    pub const LOOK: Self = Self::Hit(0);

    /// The hits that ask to be admitted.
    pub fn addend(self) -> u64 {
        match self {
            Self::Hit(addend) => addend,
            Self::Refund(_) | Self::Reset => 0,
        }
    }
}

/// What one limit's counter held.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Reading {
    /// The allowance in use: before a hit, or after a refund or a reset.
    pub used: u64,
    /// The time until a refused hit would pass, or else until the allowance is whole.
    /// A fixed window always gives its end.
    pub wait: Micros,
}

/// One reading for each limit of a policy, in order.
pub(crate) type Tally = SmallVec<[Reading; 1]>;

/// One limit's state, once moved forward to the present.
trait Meter {
    /// Forgets what has aged out by `now`, which never runs backwards.
    fn advance(&mut self, limit: &Limit, now: Micros);
    fn used(&self, limit: &Limit, now: Micros) -> u64;
    fn charge(&mut self, limit: &Limit, now: Micros, addend: u64);
    /// Takes back the newest hits first.
    fn refund(&mut self, amount: u64);
    /// The time until at most `target` is in use.
    fn wait(&self, limit: &Limit, now: Micros, target: u64) -> Micros;
}
