//! The local cache: answers a client that is known to be over its limit, without asking the store.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use super::decision::Shown;
use crate::{
    algorithm::{Algorithm, Limit, Micros, Op, Policy, Reading, SECOND, Tally},
    store::{Charge, KeyHasher},
    telemetry::{Sample, Visitor},
};

/// An entry with its share of the table. Keys are kept as digests, so all weigh the same.
const BYTES_PER_ENTRY: usize = 128;
/// An older refusal is checked with a look, so that a reset or a refund elsewhere is seen within 5 s.
const RECHECK_AFTER: Micros = 3 * SECOND;

#[derive(Clone)]
struct Refusal {
    policy: Arc<Policy>,
    /// As the refused hit left it.
    tally: Tally,
    /// The least addend that is sure to be refused until the end.
    addend: u64,
    at: Micros,
    until: Micros,
    checked: Micros,
}

impl Refusal {
    fn answers(&self, charge: &Charge) -> bool {
        // A plain count can be held against any limit. Other waits depend on the limit's size.
        let same_limits = charge.policy.plain || self.policy == charge.policy;
        same_limits
            && charge.op.addend() >= self.addend
            && charge.policy.refuses(&self.tally, charge.op)
    }

    fn tally_for(&self, charge: &Charge) -> Tally {
        if let (true, [reading]) = (charge.policy.plain, &self.tally[..]) {
            return charge.counted(reading.used);
        }
        let reading = |(limit, old): (&Limit, &Reading)| {
            let never_passes = !limit.is_fixed() && charge.op.addend() > limit.capacity();
            // Only a steady rate tells how much longer a larger addend has to wait.
            let longer = match limit.algorithm {
                Algorithm::Gcra { .. } if limit.refuses(old.used, Op::Hit(self.addend)) => {
                    (charge.op.addend() - self.addend) as f64 * limit.window() as f64
                        / limit.requests.max(1) as f64
                }
                _ => 0.0,
            };
            let wait = (self.at + old.wait)
                .saturating_add(longer.ceil() as Micros)
                .saturating_sub(charge.now);
            Reading {
                wait: if never_passes { limit.window() } else { wait },
                ..*old
            }
        };
        charge
            .policy
            .limits
            .iter()
            .zip(&self.tally)
            .map(reading)
            .collect()
    }
}

pub(super) enum Lookup {
    Miss,
    Refused(Tally),
    /// Refused when last checked, which is too long ago to trust.
    Ageing(Tally),
}

pub(crate) struct RefusalCache {
    entries: quick_cache::sync::Cache<(u64, u64), Refusal>,
    hasher: KeyHasher,
    hits: AtomicU64,
    misses: AtomicU64,
    expired: AtomicU64,
    /// Entries added, less those removed on purpose. The excess over the length was evicted.
    kept: AtomicU64,
}

impl RefusalCache {
    pub fn new(bytes: usize) -> Self {
        let (hasher, hits, misses, expired, kept) = Default::default();
        Self {
            entries: quick_cache::sync::Cache::new((bytes / BYTES_PER_ENTRY).max(64)),
            hasher,
            hits,
            misses,
            expired,
            kept,
        }
    }

    pub(super) fn look_up(&self, charge: &Charge) -> Lookup {
        if !matches!(charge.op, Op::Hit(_)) {
            self.forget(charge);
            return Lookup::Miss;
        }
        let key = self.hasher.digest(&charge.key);
        let found = self.entries.get(&key).filter(|refusal| {
            // A refusal from the future means that the clock has stepped back.
            let is_live = charge.now < refusal.until && refusal.at <= charge.now + SECOND;
            if !is_live && self.remove(&key) {
                self.expired.fetch_add(1, Relaxed);
            }
            is_live && refusal.answers(charge)
        });
        let Some(refusal) = found else {
            self.misses.fetch_add(1, Relaxed);
            return Lookup::Miss;
        };
        self.hits.fetch_add(1, Relaxed);
        let tally = refusal.tally_for(charge);
        if charge.now.abs_diff(refusal.checked) < RECHECK_AFTER {
            return Lookup::Refused(tally);
        }
        // Marked at once, so that one call checks for all the others.
        _ = self.entries.replace(
            key,
            Refusal {
                checked: charge.now,
                ..refusal
            },
            true,
        );
        Lookup::Ageing(tally)
    }

    /// Takes note of what the store made of a charge.
    pub(super) fn learn(&self, charge: &Charge) {
        if !matches!(charge.op, Op::Hit(_)) {
            return self.forget(charge);
        }
        let Some((shown, tally)) = Shown::of(charge)
            .filter(|shown| shown.refuses)
            .zip(charge.tally())
        else {
            return;
        };
        let refuses_any_addend = charge.policy.limits[shown.index].is_simple_count();
        let refusal = Refusal {
            policy: charge.policy.clone(),
            tally: charge
                .policy
                .used_after(tally, charge.op)
                .zip(tally)
                .map(|(used, reading)| Reading { used, ..*reading })
                .collect(),
            addend: if refuses_any_addend {
                0
            } else {
                charge.op.addend()
            },
            at: charge.now,
            until: charge.now + shown.reading.wait,
            checked: charge.now,
        };
        let key = self.hasher.digest(&charge.key);
        self.kept
            .fetch_add(u64::from(!self.entries.contains_key(&key)), Relaxed);
        self.entries.insert(key, refusal);
    }

    /// Takes in the counts that a look at an ageing refusal found.
    pub(super) fn refresh(&self, look: &Charge) {
        let key = self.hasher.digest(&look.key);
        let Some((mut refusal, tally)) = self.entries.peek(&key).zip(look.tally()) else {
            return;
        };
        refusal
            .tally
            .iter_mut()
            .zip(tally)
            .for_each(|(kept, found)| kept.used = found.used);
        _ = self.entries.replace(key, refusal, true);
    }

    pub(super) fn forget(&self, charge: &Charge) {
        self.remove(&self.hasher.digest(&charge.key));
    }

    fn remove(&self, key: &(u64, u64)) -> bool {
        let removed = self.entries.remove(key).is_some();
        _ = self
            .kept
            .fetch_update(Relaxed, Relaxed, |kept| kept.checked_sub(removed.into()));
        removed
    }

    pub fn visit(&self, visit: &mut Visitor) {
        let (entries, hits, misses) = (
            self.entries.len() as u64,
            self.hits.load(Relaxed),
            self.misses.load(Relaxed),
        );
        visit("ratelimit.localcache.entryCount", Sample::Gauge(entries));
        visit("ratelimit.localcache.hitCount", Sample::Gauge(hits));
        visit("ratelimit.localcache.missCount", Sample::Gauge(misses));
        visit(
            "ratelimit.localcache.lookupCount",
            Sample::Gauge(hits + misses),
        );
        visit(
            "ratelimit.localcache.expiredCount",
            Sample::Gauge(self.expired.load(Relaxed)),
        );
        visit(
            "ratelimit.localcache.evacuateCount",
            Sample::Gauge(self.kept.load(Relaxed).saturating_sub(entries)),
        );
    }
}
