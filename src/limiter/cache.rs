//! The local cache: answers a client that is known to be over its limit, without asking the store.
//!
//! It answers only a hit that the store would refuse and not count, so it changes no later verdict.
//! Plain counters are the exception: as in the reference, their refused hits go uncounted.

use std::sync::{
    Arc,
    atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
};

use smallvec::SmallVec;

use super::row::{self, Row, Source};
use crate::{
    algorithm::{Answer, Charging, Commit, Op, Policy, Reading},
    model::{Micros, SECOND},
    store::{Charge, Digest, Hold, Key, KeyHasher, Outcome},
    telemetry::{Sample, Visitor},
};

/// An entry with its share of the table. Keys are kept as digests, so all weigh the same.
const BYTES_PER_ENTRY: usize = 160;
const FEWEST_ENTRIES: usize = 64;
/// An older refusal is checked with the store, so that a reset or a refund elsewhere is seen in 5 s.
const RECHECK_AFTER: Micros = 3 * SECOND;
/// While one call checks a refusal, the others go on trusting it, but only up to this age.
const TRUSTED_FOR: Micros = RECHECK_AFTER + SECOND;
/// Keys share this many counts of changes. A change to one key costs the others a cache miss.
const CHANGE_COUNTS: usize = 4_096;

/// Times are on the steady clock.
#[derive(Clone)]
struct Refusal {
    policy: Arc<Policy>,
    hits: u64,
    /// As the refused hit left it.
    readings: SmallVec<[Reading; 1]>,
    /// Its waits count from the answer, and its life from the question. Both err on the safe side.
    answered: Micros,
    until: Micros,
    checked: Micros,
    /// When a refused hit was last known to be counted, which lengthens the waits.
    counted: Option<Micros>,
}

impl Refusal {
    /// Whether the store would refuse the charge too.
    fn covers(&self, charge: &Charge, hits: u64) -> bool {
        if charge.key.is_plain {
            // A plain count can be held against any limit.
            let mut readings = charge.policy.limits.iter().zip(&self.readings);
            readings.any(|(limit, reading)| reading.used > limit.capacity())
        } else {
            self.policy == charge.policy && hits >= self.hits
        }
    }

    /// Whether the store would also give the same wait, and count nothing.
    fn answers(&self, charge: &Charge, hits: u64) -> bool {
        let policy = &charge.policy;
        // A refusal under a block lasts no longer here than the block does.
        let is_blocked = self.readings.iter().any(|reading| reading.block > 0);
        let counts = hits > 0 && policy.has_charging(Charging::Always);
        let changes_nothing = is_blocked || !(counts || policy.has_blocks());
        self.covers(charge, hits) && (charge.key.is_plain || (hits == self.hits && changes_nothing))
    }

    fn answer_for(&self, charge: &Charge, now: Micros) -> Answer {
        let elapsed = now.saturating_sub(self.answered);
        let aged = |reading: &Reading| Reading {
            reset: reading.reset.saturating_sub(elapsed),
            retry: reading.retry.saturating_sub(elapsed),
            block: reading.block.saturating_sub(elapsed),
            ..*reading
        };
        match &self.readings[..] {
            [only] if charge.key.is_plain => charge.counted(only.used, Commit::DryRun),
            readings => readings.iter().map(aged).collect(),
        }
    }
}

/// What the cache knew of a charge's key before the store was asked.
#[derive(Clone, Copy)]
pub(super) struct Consulted {
    key: Digest,
    changes: u32,
    at: Micros,
    /// It had a refusal that this call is to check.
    is_check: bool,
}

/// One for each row of a call. A synced rule has none, as it is decided in this process anyway.
/// Nor has a rule with leases, where a release can make room at any moment.
pub(super) type Consultations = SmallVec<[Option<Consulted>; 2]>;

enum Lookup {
    Miss,
    Refused(Answer),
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

    /// Decides the rows that are known to be refused. Returns the places of those to check, too.
    pub(super) fn consult(&self, rows: &mut [Row], now: Micros) -> (Consultations, Vec<usize>) {
        let has_synced_rule =
            row::parts(rows).any(|part| part.charge.policy.sync_interval.is_some());
        let (mut consultations, mut stale) = (Consultations::new(), Vec::new());
        for (place, row) in rows.iter_mut().enumerate() {
            let charge = row.charge().filter(|_| row.source == Source::Store);
            let consulted = charge.and_then(|charge| self.begin(charge, now));
            let lookup = charge
                .zip(consulted)
                .map(|(charge, it)| self.look_up(charge, it));
            let is_check = matches!(lookup, Some(Lookup::Stale));
            consultations.push(consulted.map(|it| Consulted { is_check, ..it }));
            match lookup {
                Some(Lookup::Refused(answer)) => row.set_decided(answer, Source::Cache),
                // A synced rule must not wait for the store, so the hit itself is then the check.
                Some(Lookup::Stale) if !has_synced_rule => stale.push(place),
                _ => {}
            }
        }
        (consultations, stale)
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
            is_check: false,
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
        if at < refusal.checked + RECHECK_AFTER && at < refusal.answered + TRUSTED_FOR {
            return Lookup::Refused(refusal.answer_for(charge, at));
        }
        // Marked at once, so that one call checks for all the others.
        refusal.checked = at;
        self.entries.replace(key, refusal, true).ok();
        Lookup::Stale
    }

    /// If the dry run has failed, the hit goes to the store like any other.
    pub(super) fn end_recheck(
        &self,
        row: &mut Row,
        consulted: Option<Consulted>,
        dry_run: Outcome,
    ) {
        let (Some(charge), Some(consulted), Ok(dry_run)) = (row.charge(), consulted, dry_run)
        else {
            return;
        };
        let refusal = refusal_of(charge, &dry_run, consulted);
        match refusal.filter(|refusal| refusal.answers(charge, refusal.hits)) {
            Some(refusal) => {
                row.set_decided(refusal.answer_for(charge, refusal.answered), Source::Cache);
                self.insert(consulted, refusal);
            }
            None => self.note_change(consulted.key),
        }
    }

    /// Takes note of what the store made of a call.
    pub(super) fn learn(&self, rows: &[Row], consultations: &Consultations) {
        for (row, consulted) in rows.iter().zip(consultations) {
            let (Some(part), Some(consulted)) = (&row.part, *consulted) else {
                continue;
            };
            let charge = &part.charge;
            match part.answer().filter(|_| row.source != Source::Cache) {
                // A refund may have been counted even if it has failed.
                _ if charge.op.asked().is_none() => self.note_change(consulted.key),
                None => {}
                Some(answer) => match refusal_of(charge, answer, consulted) {
                    Some(refusal) => self.insert(consulted, refusal),
                    None if consulted.is_check || may_change_waits(charge, answer) => {
                        self.note_change(consulted.key)
                    }
                    None => {}
                },
            }
        }
    }

    /// A known refusal stands while the store fails, even for a hit that the store would count.
    pub(super) fn standing_refusal(&self, charge: &Charge) -> Option<Answer> {
        let Consulted { key, at, .. } = self.begin(charge, charge.clock.steady())?;
        let hits = charge.op.asked()?;
        let refusal = self.live_refusal(key, at)?;
        refusal
            .covers(charge, hits)
            .then(|| refusal.answer_for(charge, at))
    }

    pub(super) fn forget(&self, key: &Key) {
        self.note_change(self.hasher.digest(key));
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

    fn insert(&self, consulted: Consulted, mut refusal: Refusal) {
        let Consulted { key, changes, .. } = consulted;
        if self.changes_of(key).load(Relaxed) != changes {
            self.remove(key);
            return;
        }
        match self.entries.peek(&key) {
            None => {
                self.kept.fetch_add(1, Relaxed);
            }
            // The store may have answered this call before it counted that hit.
            Some(known) if refusal.counted.is_none() && known.counted >= Some(consulted.at) => {
                return;
            }
            Some(known) => refusal.counted = refusal.counted.or(known.counted),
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

/// More hits change the waits. Hits that were held may have refused a later row, and then been given
/// back. The waits of a plain counter are known all the same.
fn may_change_waits(charge: &Charge, answer: &Answer) -> bool {
    !charge.key.is_plain && (answer.added() > 0 || charge.hold != Hold::Nothing)
}

/// The refusal that an answer shows, if it is one that ends.
fn refusal_of(charge: &Charge, answer: &Answer, consulted: Consulted) -> Option<Refusal> {
    let hits = charge.op.asked().filter(|_| answer.is_over())?;
    let mut limits = charge.policy.limits.iter();
    if !charge.key.is_plain && limits.any(|limit| hits > limit.capacity()) {
        return None;
    }
    let after = |reading: &Reading| Reading {
        used: reading.used_after(),
        added: 0,
        ..*reading
    };
    // Once its block has ended, the next refusal must reach the store to start another.
    let wait = Some(answer.block())
        .filter(|left| *left > 0)
        .unwrap_or(answer.retry());
    let answered = charge.clock.steady();
    Some(Refusal {
        policy: charge.policy.clone(),
        hits,
        readings: answer.readings.iter().map(after).collect(),
        answered,
        until: consulted.at + wait,
        checked: consulted.at,
        counted: (!charge.key.is_plain && answer.added() > 0).then_some(answered),
    })
}
