//! What each algorithm supplies.

use super::Limit;
use crate::model::Micros;

/// The present, as one counter sees it.
#[derive(Clone, Copy)]
pub(super) struct Time {
    /// The counter's own time, which never runs backwards. Hits age by it.
    pub now: Micros,
    /// What the clock shows. Fixed windows follow it, even when it steps back.
    pub clock: Micros,
}

/// One limit's state. Every method but `advance` expects it to have been advanced to `time`.
pub(super) trait Meter {
    /// Forgets what has aged out.
    fn advance(&mut self, limit: &Limit, time: Time);
    fn used(&self, limit: &Limit, time: Time) -> u64;
    /// Only the algorithms that can be synced are given an `age` above 0.
    fn charge(&mut self, limit: &Limit, time: Time, hits: u64, age: Micros);
    /// Takes back the newest hits first.
    fn refund(&mut self, amount: u64);
    /// Takes back hits that had room when they were charged, `age` ago.
    fn give_back(&mut self, limit: &Limit, time: Time, hits: u64, age: Micros);
    /// The time until at most `target` is in use. A fixed window always gives its end.
    fn wait(&self, limit: &Limit, time: Time, target: u64) -> Micros;
}
