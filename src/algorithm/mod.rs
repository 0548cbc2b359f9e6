//! The arithmetic of each algorithm: state, limit and time in, an answer out.
//!
//! Each algorithm has a Lua file of the same name in `store/redis/lua/`, and the simulation holds
//! the two together. Lua has only doubles, so counts saturate at 2^53 and every quotient goes
//! through `f64`.

mod answer;
mod block;
mod calendar;
mod counter;
mod fixed_window;
mod gcra;
mod leases;
mod limit;
mod meter;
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

pub(crate) use answer::{Answer, Reading};
pub(crate) use calendar::{Calendar, StartsOn, Window};
pub use counter::Counter;
pub(crate) use leases::{Leasing, MOST_LEASES};
pub(crate) use limit::{Algorithm, Charging, Limit, Shape};
pub(crate) use meters::Meters;
pub(crate) use op::{CEILING, Commit, Op, add};
pub(crate) use policy::Policy;
pub(crate) use snapshot::Period;
