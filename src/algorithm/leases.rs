//! The leases on one key, each of which holds a place in flight and a part of every other limit.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Algorithm, CEILING, Limit};
use crate::model::{LeaseId, Micros, SECOND};

/// The most leases on one key, whatever its limits.
pub(crate) const MOST_LEASES: u64 = 100_000;
/// A take is dropped once it has waited a second for the store, so it cannot be later than this.
const REMEMBER_RELEASE: Micros = 5 * SECOND;
/// Every refused request brings a release, so at this bound the oldest is forgotten.
const MOST_RELEASES: usize = 1_000;
/// A wait is worked out from so many of the oldest leases. If it needs more, it waits for all.
const LEASES_IN_A_WAIT: usize = 16;
/// A key outlives its leases by this much, so that a later call can still report their expiry.
const LINGER: Micros = 600 * SECOND;

/// How a rule's leases are named, and how long they last.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Leasing {
    pub key: Arc<str>,
    pub time: Micros,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Lease {
    expires: Micros,
    hits: u64,
    /// Only the call that made a lease may undo it.
    call: u32,
}

impl Lease {
    pub fn share_of(&self, limit: &Limit) -> u64 {
        if limit.algorithm == Algorithm::InFlight {
            1
        } else {
            self.hits
        }
    }
}

/// After this long, the leases will hold this much of a limit.
pub(super) type Outlook = SmallVec<[(Micros, u64); 2]>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Leases {
    by_id: BTreeMap<LeaseId, Lease>,
    /// Soonest first, and among equals in the order of their takes.
    by_expiry: BTreeMap<Micros, Vec<LeaseId>>,
    hits: u64,
    /// Releases that came before their takes, and until when each is remembered.
    early_releases: BTreeMap<LeaseId, Micros>,
    release_order: VecDeque<LeaseId>,
}

impl Leases {
    /// Returns how many leases have expired.
    pub fn advance(&mut self, now: Micros) -> u32 {
        while let Some(oldest) = self.release_order.front()
            && self
                .early_releases
                .get(oldest)
                .is_none_or(|until| *until <= now)
        {
            self.forget_oldest_release();
        }
        let mut expired = 0;
        while let Some(soonest) = self.by_expiry.first_entry().filter(|it| *it.key() <= now) {
            for id in soonest.remove() {
                self.hits -= self.by_id.remove(&id).map_or(0, |lease| lease.hits);
                expired += 1;
            }
        }
        expired
    }

    pub fn get(&self, id: LeaseId) -> Option<Lease> {
        self.by_id.get(&id).copied()
    }

    pub fn held_of(&self, limit: &Limit) -> u64 {
        if limit.algorithm == Algorithm::InFlight {
            self.by_id.len() as u64
        } else {
            self.hits
        }
    }

    pub fn is_full(&self) -> bool {
        self.by_id.len() as u64 >= MOST_LEASES
    }

    /// A lease that is held already, or whose release has come first, is left as it is.
    pub fn take(&mut self, id: LeaseId, hits: u64, call: u32, expires: Micros) {
        if self.by_id.contains_key(&id) || self.early_releases.contains_key(&id) {
            return;
        }
        let hits = hits.min(CEILING - self.hits);
        self.by_id.insert(
            id,
            Lease {
                expires,
                hits,
                call,
            },
        );
        self.by_expiry.entry(expires).or_default().push(id);
        self.hits += hits;
    }

    pub fn release(&mut self, id: LeaseId, now: Micros) {
        if self.remove(id) || self.early_releases.contains_key(&id) {
            return;
        }
        if self.release_order.len() == MOST_RELEASES {
            self.forget_oldest_release();
        }
        self.early_releases.insert(id, now + REMEMBER_RELEASE);
        self.release_order.push_back(id);
    }

    /// Without a `call`, it is undone whoever made it.
    pub fn undo(&mut self, id: LeaseId, call: Option<u32>) {
        if self
            .get(id)
            .is_some_and(|lease| call.is_none_or(|call| call == lease.call))
        {
            self.remove(id);
        }
    }

    fn remove(&mut self, id: LeaseId) -> bool {
        let Some(lease) = self.by_id.remove(&id) else {
            return false;
        };
        self.hits -= lease.hits;
        let together = self.by_expiry.entry(lease.expires).or_default();
        together.retain(|other| *other != id);
        if together.is_empty() {
            self.by_expiry.remove(&lease.expires);
        }
        true
    }

    fn forget_oldest_release(&mut self) {
        if let Some(oldest) = self.release_order.pop_front() {
            self.early_releases.remove(&oldest);
        }
    }

    pub fn until_first_expiry(&self, now: Micros) -> Micros {
        let soonest = self.by_expiry.first_key_value();
        soonest.map_or(0, |(expires, _)| expires.saturating_sub(now))
    }

    pub fn until_last_expiry(&self, now: Micros) -> Micros {
        let latest = self.by_expiry.last_key_value();
        latest.map_or(0, |(expires, _)| expires.saturating_sub(now))
    }

    /// What will be held of a limit, if no lease is taken or released.
    pub fn outlook(&self, limit: &Limit, now: Micros) -> Outlook {
        let mut held = self.held_of(limit);
        let mut outlook = Outlook::from_elem((0, held), 1);
        let oldest = self.by_expiry.values().flatten().take(LEASES_IN_A_WAIT);
        for lease in oldest.filter_map(|id| self.by_id.get(id)) {
            held -= lease.share_of(limit);
            outlook.push((lease.expires.saturating_sub(now), held));
        }
        outlook.push((self.until_last_expiry(now), 0));
        outlook
    }

    /// How much longer they need their key.
    pub fn life(&self, now: Micros) -> Micros {
        if !self.by_id.is_empty() {
            return self.until_last_expiry(now) + LINGER;
        }
        let newest = self
            .release_order
            .back()
            .and_then(|id| self.early_releases.get(id));
        newest.map_or(0, |until| until.saturating_sub(now))
    }
}
