//! Where counters are kept. A store applies operations and returns readings, never verdicts.
//!
//! `memory`, `redis` and `memcached` are the built-in stores, and `node` is what the two networked
//! ones share. `custom` adapts a store that a library user supplies.

mod charge;
mod custom;
mod error;
#[cfg(feature = "redis")]
pub(crate) mod health;
#[cfg(feature = "server")]
pub(crate) mod memcached;
pub(crate) mod memory;
#[cfg(feature = "redis")]
pub(crate) mod node;
#[cfg(feature = "redis")]
pub(crate) mod redis;
#[cfg(all(test, feature = "server"))]
pub(crate) mod tests;

use std::{
    future::Future,
    hash::{BuildHasher, RandomState},
    pin::Pin,
};

pub(crate) use charge::Answer;
pub use charge::Charge;
pub(crate) use custom::Custom;
pub use custom::Store;
pub(crate) use error::StoreError;
use siphasher::sip128::SipHasher13;

/// The future that [`Store::settle`] returns.
pub type Settling<'a> = Pin<Box<dyn Future<Output = ()> + Send + 'a>>;

/// A store, as the counting layer sees it.
pub(crate) trait Backend: Send + Sync + 'static {
    /// Gives each charge its answer, as soon as that is known.
    ///
    /// The charges are queued by the future's first poll, and those on one key are applied in the
    /// order that they were queued in.
    fn settle<'a>(&'a self, charges: &'a [&'a Charge]) -> Settling<'a>;

    /// Whether a key holds nothing but one window's count.
    fn keeps_only_integers(&self) -> bool {
        false
    }
}

/// Stands in for a key of any length.
pub(crate) type Digest = (u64, u64);

/// Keys come from clients, so the hash is keyed with a secret.
#[derive(Clone, Copy)]
pub(crate) struct KeyHasher(SipHasher13);

impl Default for KeyHasher {
    fn default() -> Self {
        let random = RandomState::new();
        Self(SipHasher13::new_with_keys(
            random.hash_one(0),
            random.hash_one(1),
        ))
    }
}

impl KeyHasher {
    pub fn digest(&self, key: &[u8]) -> Digest {
        self.0.hash(key).as_u64()
    }
}
