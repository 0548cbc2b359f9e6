//! Where counters are kept. A store applies charges, and answers with what it did.
//!
//! `memory`, `redis` and `memcached` are the built-in stores, and `node` is what the two networked
//! ones share. `custom` adapts a store that a library user supplies.

mod backend;
mod charge;
mod custom;
mod error;
#[cfg(feature = "redis")]
pub(crate) mod health;
mod key;
#[cfg(feature = "server")]
pub(crate) mod memcached;
pub(crate) mod memory;
#[cfg(feature = "redis")]
pub(crate) mod node;
#[cfg(feature = "redis")]
pub(crate) mod redis;
pub(crate) mod scan;
#[cfg(all(test, feature = "server"))]
mod tests;
mod transaction;

pub(crate) use backend::{Backend, Outcomes, gather};
pub use charge::Charge;
pub(crate) use charge::{Hold, Outcome, Role};
pub(crate) use custom::Custom;
pub use custom::{Settling, Store};
pub(crate) use error::{Effect, Scope, StoreError};
pub(crate) use key::{Digest, Key, KeyHasher};
pub(crate) use transaction::{Part, Terms, Transaction, Votes, give_back};
