//! The local cache: answers a client that is known to be over its limit, without asking the store.
//!
//! It answers only a hit that the store would refuse and not count, so it changes no later verdict.
//! Plain counters are the exception: as in the reference, their refused hits go uncounted.

use std::sync::{
    Arc,
    atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
};

use smallvec::SmallVec;

use super::{Call, Count, Source, call::Slot};
use crate::{
    algorithm::{Op, Policy, Reading, Tally, add},
    model::{Micros, SECOND},
    store::{Backend, Charge, Digest, KeyHasher},
    telemetry::{Sample, Visitor},
};

/// An entry with its share of the table. Keys are kept as digests, so all weigh the same.
const BYTES_PER_ENTRY: usize = 160;
const FEWEST_ENTRIES: usize = 64;
/// An older refusal is checked with the store, so that a reset or a refund elsewhere is seen in 5 s.
const RECHECK_AFTER: Micros = 3 * SECOND;
/// Keys share this many counts of changes. A change to one key costs the others a cache miss.
const CHANGE_COUNTS: usize = 4_096;

/// Times are on the steady clock.
#[derive(Clone)]
struct Refusal {
    policy: Arc<Policy>,
    hits: u64,
    /// As the refused hit left it.
    tally: Tally,
    /// Its waits count from the answer, and its life from the question. Both err on the safe side.
    answered: Micros,
    until: Micros,
    checked: Micros,
}

impl Refusal {
    /// Whether the store would refuse the charge too.
    fn covers(&self, charge: &Charge, hits: u64) -> bool {
        if charge.policy.plain {
            // A plain count can be held against any limit.
            charge.policy.refuses(&self.tally, Op::PEEK)
        } else {
            self.policy == charge.policy && hits >= self.hits
        }
    }

    /// Whether the store would also give the same wait, and count nothing.
    fn answers(&self, charge: &Charge, hits: u64) -> bool {
        // A refusal under a block lasts no longer here than the block does.
        let is_blocked = self.tally.iter().any(|reading| reading.block > 0);
        let is_harmless_peek = hits == 0 && !charge.policy.has_guards();
        let changes_nothing = is_blocked || is_harmless_peek || !charge.policy.notes_refusals();
        self.covers(charge, hits) && (charge.policy.plain || (hits == self.hits && changes_nothing))
    }

    fn count_for(&self, charge: &Charge, hits: u64, now: Micros) -> Count {
        let elapsed = now.saturating_sub(self.answered);
        let aged = |reading: &Reading| Reading {
            reset: reading.reset.saturating_sub(elapsed),
            retry: reading.retry.saturating_sub(elapsed),
            block: reading.block.saturating_sub(elapsed),
            ..*reading
        };
        let tally = match &self.tally[..] {
            [only] if charge.policy.plain => charge.counted(only.used),
            readings => readings.iter().map(aged).collect(),
        };
        Count::new(charge, Op::Refused(hits), tally, Source::Cache)
    }
}

/// What the cache knew of a charge's key before the store was asked.
#[derive(Clone, Copy)]
pub(super) struct Consulted {
    key: Digest,
    changes: u32,
    at: Micros,
}

/// One for each slot of a call. A synced rule has none, as it is decided in this process anyway.
/// Nor has a rule with leases, where a release can make room at any moment.
pub(super) type Consultations = SmallVec<[Option<Consulted>; 2]>;

enum Lookup {
    Miss,
    Refused(Count),
    /// Refused when last checked, which is too long ago to trust.
    Stale,
}

pub(crate) struct RefusalCache {
    entries: quick_cache::sync::Cache<Digest, Refusal>,
    hasher: KeyHasher,
    /// Shows that a counter has changed while a refusal of it was on its way here.
    changes: Box<[AtomicU32]>,
    hits: AtomicU64,
    misses: AtomicU64,
    expired: AtomicU64,
    /// Entries added, less those removed on purpose. The excess over the length was evicted.
    kept: AtomicU64,
}

impl RefusalCache {
    pub fn new(bytes: usize) -> Self {
        let capacity = (bytes / BYTES_PER_ENTRY).max(FEWEST_ENTRIES);
        Self {
            entries: quick_cache::sync::Cache::new(capacity),
            hasher: KeyHasher::default(),
            changes: (0..CHANGE_COUNTS).map(|_| AtomicU32::new(0)).collect(),
            hits: AtomicU64::new(0),
            misses: AtomicU64::new(0),
            expired: AtomicU64::new(0),
            kept: AtomicU64::new(0),
        }
    }

    /// Decides the slots that are known to be refused.
    pub(super) async fn consult(&self, store: &dyn Backend, call: &Call) -> Consultations {
        let mut consultations = Consultations::new();
        let mut rechecks = Vec::new();
        for slot in call.slots() {
            let consulted = self.begin(&slot.charge, call.began());
            let consulted = consulted.filter(|_| !slot.is_decided());
            consultations.push(consulted);
            let Some(consulted) = consulted else { continue };
            match self.look_up(&slot.charge, consulted) {
                Lookup::Miss => {}
                Lookup::Refused(count) => slot.decide(count),
                // A synced rule must not wait for the store, so the hit itself is the check.
                Lookup::Stale if call.slots().any(is_synced) => {}
                Lookup::Stale => {
                    let trial = slot.charge.with_op(Op::Trial(slot.asked()));
                    rechecks.push((slot, consulted, trial));
                }
            }
        }
        if !rechecks.is_empty() {
            let trials: Vec<_> = rechecks.iter().map(|(.., trial)| trial).collect();
            store.settle(&trials).await;
            for (slot, consulted, trial) in &rechecks {
                self.end_recheck(slot, *consulted, trial);
            }
        }
        consultations
    }

    fn begin(&self, charge: &Charge, at: Micros) -> Option<Consulted> {
        if charge.policy.sync_interval.is_some() || charge.policy.leasing.is_some() {
            return None;
        }
        let key = self.hasher.digest(&charge.key);
        Some(Consulted {
            key,
            changes: self.changes_of(key).load(Relaxed),
            at,
        })
    }

    fn look_up(&self, charge: &Charge, Consulted { key, at, .. }: Consulted) -> Lookup {
        let Op::Hit(hits) = charge.op else {
            self.note_change(key);
            return Lookup::Miss;
        };
        let found = self.live_refusal(key, at);
        let Some(mut refusal) = found.filter(|refusal| refusal.answers(charge, hits)) else {
            self.misses.fetch_add(1, Relaxed);
            return Lookup::Miss;
        };
        self.hits.fetch_add(1, Relaxed);
        if at < refusal.checked + RECHECK_AFTER {
            return Lookup::Refused(refusal.count_for(charge, hits, at));
        }
        // Marked at once, so that one call checks for all the others.
        refusal.checked = at;
        self.entries.replace(key, refusal, true).ok();
        Lookup::Stale
    }

    fn end_recheck(&self, slot: &Slot, consulted: Consulted, trial: &Charge) {
        // If the trial has failed, the hit goes to the store like any other.
        let Some(count) = Count::answered(trial) else {
            return;
        };
        let refusal = refusal_of(trial, &count, consulted);
        match refusal.filter(|refusal| refusal.answers(&slot.charge, slot.asked())) {
            Some(refusal) => {
                slot.decide(refusal.count_for(&slot.charge, slot.asked(), refusal.answered));
                self.insert(consulted, refusal);
            }
            None => self.note_change(consulted.key),
        }
    }

    /// Takes note of what the store made of a call.
    pub(super) fn learn(&self, call: &Call, consultations: Consultations) {
        for (slot, consulted) in call.slots().zip(consultations) {
            let Some(consulted) = consulted else { continue };
            let charge = &slot.charge;
            match slot.outcome() {
                // A refund may have been counted even if it has failed.
                _ if charge.op.asked().is_none() => self.note_change(consulted.key),
                Ok(count) if count.source == Source::Store => {
                    self.learn_count(charge, &count, consulted)
                }
                Ok(_) | Err(_) => {}
            }
        }
    }

    fn learn_count(&self, charge: &Charge, count: &Count, consulted: Consulted) {
        let mut added = count.policy.added(&count.tally, count.op);
        match refusal_of(charge, count, consulted) {
            Some(refusal) => self.insert(consulted, refusal),
            // More hits change the waits. Those of a plain counter are known all the same.
            None if !charge.policy.plain && added.any(|hits| hits > 0) => {
                self.note_change(consulted.key)
            }
            None => {}
        }
    }

    /// A known refusal stands while the store fails, even for a hit that the store would count.
    pub(super) fn standing_refusal(&self, charge: &Charge) -> Option<Count> {
        let Consulted { key, at, .. } = self.begin(charge, charge.clock.steady())?;
        let hits = charge.op.asked()?;
        let refusal = self.live_refusal(key, at)?;
        refusal
            .covers(charge, hits)
            .then(|| refusal.count_for(charge, hits, at))
    }

    pub(super) fn forget(&self, charge: &Charge) {
        self.note_change(self.hasher.digest(&charge.key));
    }

    fn changes_of(&self, key: Digest) -> &AtomicU32 {
        &self.changes[key.0 as usize % CHANGE_COUNTS]
    }

    fn note_change(&self, key: Digest) {
        self.changes_of(key).fetch_add(1, Relaxed);
        self.remove(key);
    }

    fn live_refusal(&self, key: Digest, now: Micros) -> Option<Refusal> {
        let refusal = self.entries.get(&key)?;
        if now < refusal.until {
            return Some(refusal);
        }
        if self.remove(key) {
            self.expired.fetch_add(1, Relaxed);
        }
        None
    }

    fn insert(&self, Consulted { key, changes, .. }: Consulted, refusal: Refusal) {
        if self.changes_of(key).load(Relaxed) != changes {
            self.remove(key);
            return;
        }
        if !self.entries.contains_key(&key) {
            self.kept.fetch_add(1, Relaxed);
        }
        self.entries.insert(key, refusal);
    }

    fn remove(&self, key: Digest) -> bool {
        let was_there = self.entries.remove(&key).is_some();
        if was_there {
            let one_less = |kept: u64| kept.checked_sub(1);
            self.kept.fetch_update(Relaxed, Relaxed, one_less).ok();
        }
        was_there
    }

    pub fn visit(&self, visit: &mut Visitor) {
        let entries = self.entries.len() as u64;
        let (hits, misses) = (self.hits.load(Relaxed), self.misses.load(Relaxed));
        for (name, value) in [
            ("entryCount", entries),
            ("hitCount", hits),
            ("missCount", misses),
            ("lookupCount", hits + misses),
            ("expiredCount", self.expired.load(Relaxed)),
            (
                "evacuateCount",
                self.kept.load(Relaxed).saturating_sub(entries),
            ),
        ] {
            visit(
                &format!("ratelimit.localcache.{name}"),
                Sample::Gauge(value),
            );
        }
    }
}

fn is_synced(slot: &Slot) -> bool {
    slot.charge.policy.sync_interval.is_some()
}

/// The refusal that a count shows, if it is one that ends.
fn refusal_of(charge: &Charge, count: &Count, consulted: Consulted) -> Option<Refusal> {
    let hits = count.op.asked().filter(|_| count.is_over)?;
    let mut limits = count.policy.limits.iter();
    if !count.policy.plain && limits.any(|limit| hits > limit.capacity()) {
        return None;
    }
    let mut tally = count.tally.clone();
    for (reading, added) in tally
        .iter_mut()
        .zip(count.policy.added(&count.tally, count.op))
    {
        reading.used = add(reading.used, added);
    }
    let wait = tally.iter().map(|reading| reading.retry).max()?;
    // Once its block has ended, the next refusal must reach the store to start another.
    let block = tally.iter().map(|reading| reading.block).max()?;
    let wait = if block > 0 { block } else { wait };
    Some(Refusal {
        policy: count.policy.clone(),
        hits,
        tally,
        answered: charge.clock.steady(),
        until: consulted.at + wait,
        checked: consulted.at,
    })
}
