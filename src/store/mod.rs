//! Where counts are kept.
//!
//! `memory`, `redis` and `memcached` are stores in their own right. `local_first` and
//! `stop_increment` wrap one. `node` is what the two networked stores share.

mod charge;
mod error;
pub(crate) mod health;
pub(crate) mod local_first;
pub(crate) mod memcached;
pub(crate) mod memory;
pub(crate) mod node;
pub(crate) mod redis;
pub(crate) mod stop_increment;
#[cfg(test)]
mod tests;

use std::{future::Future, pin::Pin};

pub use charge::Charge;
pub(crate) use charge::{Role, refuses_request};
pub(crate) use error::StoreError;

/// The future that [`Store::settle`] returns.
pub type Settling<'a> = Pin<Box<dyn Future<Output = ()> + Send + 'a>>;

/// Keeps the counters of a [`Limiter`](crate::Limiter).
///
/// A store maps [`Charge::key`] to a [`Counter`](crate::Counter). The arithmetic of every
/// algorithm is in [`Charge::apply_to`], so a store only has to make that step atomic for its key.
pub trait Store: Send + Sync + 'static {
    /// Settles one request's charges in order, each by [`Charge::apply_to`] or [`Charge::fail`].
    ///
    /// The future is dropped if the caller's deadline passes. A charge left unsettled has failed.
    fn settle<'a>(&'a self, charges: &'a mut [Charge]) -> Settling<'a>;
}

/// Stands in for a key of any length. Keys come from clients, so the hash is keyed with a secret.
#[derive(Clone, Copy)]
pub(crate) struct KeyHasher(siphasher::sip128::SipHasher13);

impl Default for KeyHasher {
    fn default() -> Self {
        use std::hash::{BuildHasher, RandomState};
        let random = RandomState::new();
        Self(siphasher::sip128::SipHasher13::new_with_keys(
            random.hash_one(0),
            random.hash_one(1),
        ))
    }
}

impl KeyHasher {
    pub fn digest(&self, key: &[u8]) -> (u64, u64) {
        self.0.hash(key).as_u64()
    }
}
