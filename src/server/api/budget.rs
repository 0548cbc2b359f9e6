//! Bounds the memory that slow clients can pin, with requests half sent or replies unread.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use super::service::Failure;

/// How long a request may take to arrive, and a long reply to be read.
pub(super) const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// What one connection may hold whatever the others do, so that they cannot starve it.
const OWN_BYTES: usize = 32 << 10;
const SHARED_BYTES: usize = 128 << 20;

static HELD_BY_ALL: AtomicUsize = AtomicUsize::new(0);

/// The bytes that one connection holds.
#[derive(Default)]
pub(super) struct Budget(AtomicUsize);

pub(super) struct Held<'a> {
    budget: &'a Budget,
    bytes: usize,
}

impl Budget {
    pub fn hold(&self, bytes: usize) -> Result<Held<'_>, Failure> {
        let mut held = Held {
            budget: self,
            bytes: 0,
        };
        held.grow(bytes).map(|()| held)
    }
}

impl Held<'_> {
    pub fn grow(&mut self, bytes: usize) -> Result<(), Failure> {
        self.bytes += bytes;
        let (own, all) = (
            self.budget.0.fetch_add(bytes, Relaxed) + bytes,
            HELD_BY_ALL.fetch_add(bytes, Relaxed) + bytes,
        );
        if own > OWN_BYTES && all > SHARED_BYTES {
            return Err(Failure::shed(
                "unfinished requests and replies hold the limit of 128 MiB",
            ));
        }
        Ok(())
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.budget.0.fetch_sub(self.bytes, Relaxed);
        HELD_BY_ALL.fetch_sub(self.bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_greedy_connection_leaves_the_others_their_own_share() {
        let (greedy, modest) = (Budget::default(), Budget::default());
        let all = greedy.hold(SHARED_BYTES).unwrap();
        assert!(greedy.hold(1).is_err());
        assert!(modest.hold(OWN_BYTES).is_ok());
        assert!(modest.hold(OWN_BYTES + 1).is_err());
        drop(all);
        assert!(modest.hold(OWN_BYTES + 1).is_ok());
    }
}
