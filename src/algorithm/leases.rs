//! The leases on one key, each of which holds a place in flight and a part of every other limit.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::{CEILING, Limit};
use crate::model::{LeaseId, Micros, SECOND};

/// The most leases on one key, whatever its limits.
pub(crate) const MOST_LEASES: u64 = 100_000;
/// A take is dropped once it has waited a second for the store, so it cannot be later than this.
const REMEMBER_RELEASE: Micros = 5 * SECOND;
/// Every refused request brings a release, so at this bound the oldest is forgotten.
const MOST_RELEASES: usize = 1_000;
/// The bytes of a take can outlive their connection, and arrive long after its undo.
const REMEMBER_UNDO: Micros = 30 * SECOND;
const MOST_UNDOS: usize = 1_000;
/// A lease that more calls than this have taken again can no longer be undone.
const MOST_REPEATS: usize = 7;
/// No call has this number.
const NO_CALL: u32 = 0;
/// A key outlives its leases by this much, so that a later call can still report their expiry.
const LINGER: Micros = 600 * SECOND;

/// How a rule's leases are named, and how long they last.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Leasing {
    pub key: Arc<str>,
    pub time: Micros,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename = "Lease")]
struct HeldLease {
    expires: Micros,
    hits: u64,
    /// A lease is undone once every call that took it has been. This is one of them.
    call: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Undos {
    /// The other calls that took a lease.
    repeats: BTreeMap<LeaseId, Vec<u32>>,
    /// Calls that were undone before their takes came, and until when each is remembered.
    early: VecDeque<(u32, Micros)>,
}

impl Undos {
    pub fn is_empty(&self) -> bool {
        self.repeats.is_empty() && self.early.is_empty()
    }

    fn has(&self, call: u32) -> bool {
        self.early.iter().any(|(undone, _)| *undone == call)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Leases {
    by_id: BTreeMap<LeaseId, HeldLease>,
    /// Soonest first, and among equals in the order of their takes.
    by_expiry: BTreeMap<Micros, Vec<LeaseId>>,
    hits: u64,
    /// Releases that came before their takes, and until when each is remembered.
    early_releases: BTreeMap<LeaseId, Micros>,
    release_order: VecDeque<LeaseId>,
    /// `stored` writes these apart.
    #[serde(skip)]
    pub undos: Undos,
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
        while self
            .undos
            .early
            .pop_front_if(|(_, until)| *until <= now)
            .is_some()
        {}
        let mut expired = 0;
        while let Some(soonest) = self.by_expiry.first_entry().filter(|it| *it.key() <= now) {
            for id in soonest.remove() {
                self.hits -= self.by_id.remove(&id).map_or(0, |lease| lease.hits);
                self.undos.repeats.remove(&id);
                expired += 1;
            }
        }
        expired
    }

    /// What one lease holds of a limit, if there is such a lease.
    pub fn share_of(&self, limit: &Limit, id: LeaseId) -> Option<u64> {
        let lease = self.by_id.get(&id)?;
        Some(if limit.is_in_flight() { 1 } else { lease.hits })
    }

    pub fn held_of(&self, limit: &Limit) -> u64 {
        if limit.is_in_flight() {
            self.by_id.len() as u64
        } else {
            self.hits
        }
    }

    pub fn is_full(&self) -> bool {
        self.by_id.len() as u64 >= MOST_LEASES
    }

    /// A take holds nothing if its release or its undo has come first, and no more if it is a repeat.
    pub fn take(&mut self, id: LeaseId, hits: u64, call: u32, expires: Micros) {
        if self.early_releases.contains_key(&id) || self.undos.has(call) {
            return;
        }
        if let Some(lease) = self.by_id.get_mut(&id) {
            let repeats = self.undos.repeats.entry(id).or_default();
            if repeats.len() < MOST_REPEATS {
                repeats.push(call);
            } else {
                lease.call = NO_CALL;
            }
            return;
        }
        let hits = hits.min(CEILING - self.hits);
        self.by_id.insert(
            id,
            HeldLease {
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

    /// Without a `call`, it is undone whoever took it.
    pub fn undo(&mut self, id: LeaseId, call: Option<u32>, now: Micros) {
        let Some(call) = call else {
            self.remove(id);
            return;
        };
        if !self.drop_call(id, call) && !self.undos.has(call) {
            if self.undos.early.len() == MOST_UNDOS {
                self.undos.early.pop_front();
            }
            self.undos.early.push_back((call, now + REMEMBER_UNDO));
        }
    }

    /// Returns whether the call had taken the lease.
    fn drop_call(&mut self, id: LeaseId, call: u32) -> bool {
        let Some(lease) = self.by_id.get_mut(&id) else {
            return false;
        };
        let mut repeats = self.undos.repeats.remove(&id).unwrap_or_default();
        let has_taken = lease.call == call || repeats.contains(&call);
        repeats.retain(|other| *other != call);
        if lease.call == call {
            match repeats.pop() {
                Some(other) => lease.call = other,
                None => _ = self.remove(id),
            }
        }
        if !repeats.is_empty() {
            self.undos.repeats.insert(id, repeats);
        }
        has_taken
    }

    fn remove(&mut self, id: LeaseId) -> bool {
        let Some(lease) = self.by_id.remove(&id) else {
            return false;
        };
        self.hits -= lease.hits;
        self.undos.repeats.remove(&id);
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

    pub fn until_last_expiry(&self, now: Micros) -> Micros {
        let latest = self.by_expiry.last_key_value();
        latest.map_or(0, |(expires, _)| expires.saturating_sub(now))
    }

    /// How much longer they need their key.
    pub fn life(&self, now: Micros) -> Micros {
        if !self.by_id.is_empty() {
            return self.until_last_expiry(now) + LINGER;
        }
        let release = self.release_order.back();
        let release = release.and_then(|id| self.early_releases.get(id));
        let undo = self.undos.early.back().map(|(_, until)| until);
        release
            .max(undo)
            .map_or(0, |until| until.saturating_sub(now))
    }
}
