//! Counters in this process, up to a cap.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{Charge, KeyHasher, Settling, Store, StoreError};
use crate::{
    algorithm::{Counter, Micros, Op, SECOND},
    clock::Clock,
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

struct Entry {
    counter: Counter,
    /// The share of its limit in use when last touched. The emptiest are evicted first.
    fill: f32,
    /// Its last hit was refused. Such a counter is never evicted.
    refusing: bool,
}

#[derive(Default)]
struct Shard {
    entries: HashMap<(u64, u64), Entry>,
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
    pub fn swept(max_keys: usize, clock: Clock) -> Arc<Self> {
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

    fn apply(&self, charge: &mut Charge) {
        let key = self.hasher.digest(&charge.key);
        let mut shard = self.shards[key.0 as usize % self.shards.len()].lock();
        if let Some(entry) = shard.entries.get_mut(&key) {
            return Self::charge(entry, charge);
        }
        let mut entry = Entry {
            counter: Counter::default(),
            fill: 0.0,
            refusing: false,
        };
        Self::charge(&mut entry, charge);
        if entry.counter.is_expired(charge.now) {
            return;
        }
        if shard.entries.len() < self.keys_per_shard
            || shard.make_room(self.keys_per_shard, charge.now)
        {
            shard.entries.insert(key, entry);
        } else if !charge.is_over() {
            metrics::counter!("headgate_memory_full_total").increment(1);
            charge.outcome = Some(Err(StoreError::not_counted(
                "the memory store is full of clients that are being refused; raise MEMORY_MAX_KEYS",
            )));
        }
    }

    fn charge(entry: &mut Entry, charge: &mut Charge) {
        charge.apply_to(&mut entry.counter);
        let Some(tally) = charge.tally().filter(|_| charge.op != Op::LOOK) else {
            return;
        };
        let shares = charge
            .policy
            .used_after(tally, charge.op)
            .zip(&charge.policy.limits);
        // A limit of 0 refuses without its counter, and a shadow rule refuses nobody.
        let shares = shares.filter(|(_, limit)| limit.capacity() > 0);
        entry.fill = shares
            .map(|(used, limit)| used as f32 / limit.capacity() as f32)
            .fold(0.0, f32::max);
        let is_denial = charge
            .policy
            .limits
            .iter()
            .any(|limit| limit.capacity() == 0);
        entry.refusing = charge.is_over() && !is_denial && !charge.role.shadow;
    }
}

impl Store for Memory {
    fn settle<'a>(&'a self, charges: &'a mut [Charge]) -> Settling<'a> {
        Box::pin(async move { charges.iter_mut().for_each(|charge| self.apply(charge)) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{algorithm::tests::START, testing::plain_charge};

    fn hit(memory: &Memory, key: &str, addend: u64, now: Micros) -> Charge {
        let mut charge = Charge {
            now,
            ..plain_charge(key, 5, Op::Hit(addend))
        };
        memory.apply(&mut charge);
        charge
    }

    #[test]
    fn a_flood_stays_under_the_cap_and_evicts_the_emptiest() {
        let memory = Memory::new(64);
        assert!(hit(&memory, "refused", 6, START).is_over());
        hit(&memory, "busy", 4, START);
        for client in 0..10_000 {
            assert!(
                hit(&memory, &client.to_string(), 1, START)
                    .tally()
                    .is_some()
            );
            assert!(memory.len() <= 64);
        }
        assert!(hit(&memory, "refused", 1, START).is_over());
        assert!(hit(&memory, "busy", 2, START).is_over());
    }

    #[test]
    fn a_store_full_of_refused_clients_fails_new_ones_until_they_expire() {
        let memory = Memory::new(8);
        for client in 0..20 {
            assert!(hit(&memory, &client.to_string(), 6, START).is_over());
        }
        let failure = hit(&memory, "new", 1, START).outcome.unwrap().unwrap_err();
        assert!(failure.to_string().contains("MEMORY_MAX_KEYS"));
        assert!(
            hit(&memory, "new", 1, START + 2 * 86_400 * SECOND)
                .tally()
                .is_some()
        );
        assert_eq!(memory.len(), 1);
    }

    #[test]
    fn only_counters_that_refuse_someone_are_kept_at_any_cost() {
        let memory = Memory::new(1_000);
        for client in 0..900 {
            hit(&memory, &client.to_string(), 6, START);
        }
        for client in 1_000..3_000 {
            let mut charge = Charge {
                now: START,
                ..plain_charge(&client.to_string(), client % 2, Op::Hit(6))
            };
            charge.role.shadow = client % 2 == 1;
            memory.apply(&mut charge);
        }
        assert!((3_000..4_000).all(|client| {
            hit(&memory, &client.to_string(), 1, START)
                .tally()
                .is_some()
        }));
    }

    #[tokio::test(start_paused = true)]
    async fn expired_counters_are_swept() {
        let clock = Clock::fake(START);
        let memory = Memory::swept(64, clock.clone());
        hit(&memory, "a", 1, START);
        tokio::time::sleep(Duration::from_secs(10)).await;
        assert_eq!(memory.len(), 1);
        clock.advance(2 * 86_400 * SECOND);
        tokio::time::sleep(Duration::from_secs(10)).await;
        assert_eq!(memory.len(), 0);
    }
}
