//! Counters in this process, up to a cap.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{Answer, Backend, Charge, Digest, KeyHasher, Settling, StoreError};
use crate::{
    algorithm::{Counter, Op, Reading},
    model::{Micros, SECOND},
};

pub(crate) const DEFAULT_MAX_KEYS: usize = 1_000_000;

/// Enough that two cores seldom meet, and that sweeping one shard is brief.
const MOST_SHARDS: usize = 256;
/// With fewer keys a shard, chance would fill one long before the store is full.
const FEWEST_KEYS_PER_SHARD: usize = 1_024;
/// A full shard gives up one counter in this many, so that its scan is paid for by many inserts.
const EVICTED_SHARE: usize = 8;
/// A scan that frees no more than one in this many of those is not tried again for a second.
const FUTILE_SHARE: usize = 16;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// A tick sweeps one shard in this many.
const SWEEP_TICKS: usize = 8;

#[derive(Default)]
struct Entry {
    counter: Counter,
    /// The share of its limit in use when last touched. The emptiest are evicted first.
    fill: f32,
    /// Its last hit was refused, or it has a block or a lease. Such a counter is never evicted.
    refusing: bool,
}

impl Entry {
    fn apply(&mut self, charge: &Charge) -> Answer {
        let answer = charge.apply(&mut self.counter);
        if matches!(charge.op, Op::PEEK | Op::Trial(0)) {
            return answer;
        }
        let Charge { policy, op, .. } = charge;
        let mut is_denial = false;
        self.fill = 0.0;
        for (limit, used) in policy
            .limits
            .iter()
            .zip(policy.used_after(&answer.tally, *op))
        {
            match limit.capacity() {
                // It refuses without its counter.
                0 => is_denial = true,
                capacity => self.fill = self.fill.max(used as f32 / capacity as f32),
            }
        }
        let is_guarded = |reading: &Reading| reading.held > 0 || reading.block > 0;
        let has_guard = matches!(op, Op::Take { .. }) || answer.tally.iter().any(is_guarded);
        let refuses = policy.refuses(&answer.tally, *op) && !is_denial;
        self.refusing = (refuses || has_guard) && !charge.is_expendable;
        answer
    }
}

#[derive(Default)]
struct Shard {
    entries: HashMap<Digest, Entry>,
    /// When a scan last found nothing to evict.
    found_full: Option<Micros>,
}

impl Shard {
    fn sweep(&mut self, now: Micros) {
        self.entries
            .retain(|_, entry| !entry.counter.is_expired(now));
    }

    fn make_room(&mut self, capacity: usize, now: Micros) -> bool {
        if self
            .found_full
            .is_some_and(|then| then.abs_diff(now) < SECOND)
        {
            return false;
        }
        self.sweep(now);
        let wanted =
            (self.entries.len() + capacity.div_ceil(EVICTED_SHARE)).saturating_sub(capacity);
        let mut evictable: Vec<_> = self
            .entries
            .iter()
            .filter(|(_, entry)| !entry.refusing)
            .map(|(key, entry)| (entry.fill, *key))
            .collect();
        if wanted < evictable.len() {
            evictable.select_nth_unstable_by(wanted, |a, b| a.0.total_cmp(&b.0));
            evictable.truncate(wanted);
        }
        for (_, key) in &evictable {
            self.entries.remove(key);
        }
        metrics::counter!("headgate_memory_evictions_total").increment(evictable.len() as u64);
        self.found_full = (evictable.len() <= wanted / FUTILE_SHARE && wanted > 0).then_some(now);
        self.entries.len() < capacity
    }
}

pub(crate) struct Memory {
    shards: Box<[Mutex<Shard>]>,
    keys_per_shard: usize,
    hasher: KeyHasher,
}

impl Memory {
    pub fn new(max_keys: usize) -> Self {
        let shards = (max_keys / FEWEST_KEYS_PER_SHARD).clamp(1, MOST_SHARDS);
        Self {
            shards: (0..shards).map(|_| Mutex::default()).collect(),
            keys_per_shard: max_keys / shards,
            hasher: KeyHasher::default(),
        }
    }

    /// A store that drops expired counters in the background, and not only when it is full.
    #[cfg(feature = "server")]
    pub fn swept(max_keys: usize, clock: crate::model::Clock) -> Arc<Self> {
        let memory = Arc::new(Self::new(max_keys));
        let weak = Arc::downgrade(&memory);
        tokio::spawn(async move {
            for turn in (0..SWEEP_TICKS).cycle() {
                tokio::time::sleep(SWEEP_INTERVAL).await;
                let Some(memory) = weak.upgrade() else { return };
                for shard in memory.shards.iter().skip(turn).step_by(SWEEP_TICKS) {
                    shard.lock().sweep(clock.now());
                    tokio::task::yield_now().await;
                }
                metrics::gauge!("headgate_memory_keys").set(memory.len() as f64);
            }
        });
        memory
    }

    pub fn len(&self) -> usize {
        self.shards
            .iter()
            .map(|shard| shard.lock().entries.len())
            .sum()
    }

    fn apply(&self, charge: &Charge) -> Result<Answer, StoreError> {
        let key = self.hasher.digest(&charge.key);
        self.apply_in(&mut self.shard_of(key).lock(), key, charge)
    }

    fn shard_of(&self, key: Digest) -> &Mutex<Shard> {
        &self.shards[key.0 as usize % self.shards.len()]
    }

    /// Applies each key's charges under one lock, so that no other request comes between them.
    fn apply_key_by_key(&self, charges: &[&Charge]) {
        let mut sorted = charges.to_vec();
        sorted.sort_by_key(|charge| &charge.key);
        for on_one_key in sorted.chunk_by(|one, next| one.key == next.key) {
            let key = self.hasher.digest(&on_one_key[0].key);
            let mut shard = self.shard_of(key).lock();
            for charge in on_one_key {
                charge.set_answer(self.apply_in(&mut shard, key, charge));
            }
        }
    }

    fn apply_in(
        &self,
        shard: &mut Shard,
        key: Digest,
        charge: &Charge,
    ) -> Result<Answer, StoreError> {
        if let Some(entry) = shard.entries.get_mut(&key) {
            return Ok(entry.apply(charge));
        }
        let mut entry = Entry::default();
        let answer = entry.apply(charge);
        if entry.counter.is_expired(charge.now) {
            return Ok(answer);
        }
        let capacity = self.keys_per_shard;
        if shard.entries.len() < capacity || shard.make_room(capacity, charge.now) {
            shard.entries.insert(key, entry);
        } else if !charge.policy.refuses(&answer.tally, charge.op) {
            metrics::counter!("headgate_memory_full_total").increment(1);
            return Err(StoreError::not_counted(
                "the memory store is full of clients that are being refused; raise MEMORY_MAX_KEYS",
            ));
        }
        Ok(answer)
    }
}

impl Backend for Memory {
    fn settle<'a>(&'a self, charges: &'a [&'a Charge]) -> Settling<'a> {
        if charges
            .iter()
            .any(|charge| matches!(charge.op, Op::Release(_)))
        {
            self.apply_key_by_key(charges);
        } else {
            for charge in charges {
                charge.set_answer(self.apply(charge));
            }
        }
        Box::pin(async {})
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{FakeClock, START, plain_charge};

    /// Whether the hit is refused, under a limit of 5.
    fn hit(memory: &Memory, key: &str, addend: u64, now: Micros) -> Result<bool, StoreError> {
        let mut charge = plain_charge(key, 5, Op::Hit(addend));
        charge.now = now;
        let answer = memory.apply(&charge)?;
        Ok(charge.policy.refuses(&answer.tally, charge.op))
    }

    #[test]
    fn a_flood_stays_under_the_cap_and_evicts_the_emptiest() {
        let memory = Memory::new(64);
        assert_eq!(hit(&memory, "refused", 6, START), Ok(true));
        assert_eq!(hit(&memory, "busy", 4, START), Ok(false));
        for client in 0..10_000 {
            assert_eq!(hit(&memory, &client.to_string(), 1, START), Ok(false));
            assert!(memory.len() <= 64);
        }
        assert_eq!(hit(&memory, "refused", 1, START), Ok(true));
        assert_eq!(hit(&memory, "busy", 2, START), Ok(true));
    }

    #[test]
    fn a_store_full_of_refused_clients_fails_new_ones_until_they_expire() {
        let memory = Memory::new(8);
        for client in 0..20 {
            assert_eq!(hit(&memory, &client.to_string(), 6, START), Ok(true));
        }
        let failure = hit(&memory, "new", 1, START).unwrap_err();
        assert!(failure.to_string().contains("MEMORY_MAX_KEYS"));
        assert_eq!(
            hit(&memory, "new", 1, START + 2 * 86_400 * SECOND),
            Ok(false)
        );
        assert_eq!(memory.len(), 1);
    }

    #[test]
    fn only_counters_that_refuse_someone_are_kept_at_any_cost() {
        let memory = Memory::new(1_000);
        for client in 0..900 {
            assert_eq!(hit(&memory, &client.to_string(), 6, START), Ok(true));
        }
        for client in 1_000..3_000 {
            // Limits of 0, and shadow rules.
            let mut charge = plain_charge(&client.to_string(), client % 2, Op::Hit(6));
            charge.now = START;
            charge.is_expendable = client % 2 == 1;
            memory.apply(&charge).unwrap();
        }
        for client in 3_000..4_000 {
            assert_eq!(hit(&memory, &client.to_string(), 1, START), Ok(false));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn expired_counters_are_swept() {
        let clock = FakeClock::new();
        let memory = Memory::swept(64, clock.clock());
        hit(&memory, "a", 1, START).unwrap();
        tokio::time::sleep(Duration::from_secs(10)).await;
        assert_eq!(memory.len(), 1);
        clock.advance(2 * 86_400 * SECOND);
        tokio::time::sleep(Duration::from_secs(10)).await;
        assert_eq!(memory.len(), 0);
    }
}
