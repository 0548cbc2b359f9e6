//! Where a counter is stored.

use std::hash::{BuildHasher, RandomState};

use bytes::Bytes;
use siphasher::sip128::SipHasher13;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Key {
    pub name: Bytes,
    /// It holds an integer and names its window, as the reference's keys do. Any other is a hash.
    pub is_plain: bool,
    /// It is on the Redis for limits by the second.
    pub is_per_second: bool,
    /// It counts trial limits, so no other key may suffer for it.
    pub is_trial: bool,
}

impl Key {
    /// A copy to keep, which does not hold on to the buffer that its request's keys share.
    pub fn detached(&self) -> Self {
        Self {
            name: Bytes::copy_from_slice(&self.name),
            ..*self
        }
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
    /// Tells it from every other, and gives nothing of its secret away.
    pub fn identity(&self) -> u64 {
        self.0.hash(&[]).as_u64().0
    }

    pub fn digest(&self, key: &Key) -> Digest {
        let (high, low) = self.0.hash(&key.name).as_u64();
        // One name is two counters, if it is on two Redis instances.
        (high, low ^ u64::from(key.is_per_second))
    }
}
