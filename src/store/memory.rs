//! Counters in this process, up to a cap.

use std::{sync::Arc, time::Duration};

use bytes::{BufMut, BytesMut};
use foldhash::HashMap;
use futures_util::{StreamExt, stream};
use parking_lot::{Mutex, MutexGuard};

use super::{
    Backend, Charge, Digest, KeyHasher, Outcome, Outcomes, StoreError, Transaction,
    scan::{KEYS_PER_PAGE, KeyPage, Position},
};
use crate::{
    algorithm::{Answer, Counter, Op},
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
/// Keys come from clients, and must not decide how much memory a counter takes.
const LONGEST_NAME: usize = 1_024;

#[derive(Default)]
struct Kept {
    counter: Counter,
    /// Its key, for scans. Empty unless the store keeps names, and this one is short enough.
    name: Box<[u8]>,
    /// The share of its limit in use when last touched. The emptiest are evicted first.
    fill: f32,
    /// Until then it refuses its client's last hit, or blocks the client.
    refuses_until: Micros,
    /// Nobody gets past a limit if the counter of a shadow rule or of a trial is lost.
    is_unenforced: bool,
}

impl Kept {
    fn apply(&mut self, charge: &Charge) -> Answer {
        let answer = charge.apply(&mut self.counter);
        self.is_unenforced = charge.role.shadow || charge.key.is_trial;
        if answer.block() == 0 && (charge.op == Op::PEEK || answer.is_dry_run && !answer.is_over())
        {
            return answer;
        }
        let mut wait = if answer.is_over() { answer.retry() } else { 0 };
        self.fill = 0.0;
        for (limit, reading) in charge.policy.limits.iter().zip(&answer.readings) {
            match limit.capacity() {
                // It refuses without its counter.
                0 => wait = 0,
                capacity => {
                    self.fill = self.fill.max(reading.used_after() as f32 / capacity as f32)
                }
            }
        }
        self.refuses_until = charge.now + wait.max(answer.block());
        answer
    }

    fn is_evictable(&self, now: Micros) -> bool {
        self.is_unenforced || (self.refuses_until <= now && !self.counter.holds_leases(now))
    }
}

#[derive(Default)]
struct Shard {
    counters: HashMap<Digest, Kept>,
    /// When a scan last found nothing to evict.
    found_full: Option<Micros>,
    holds_trials: bool,
}

impl Shard {
    fn sweep(&mut self, now: Micros) {
        self.counters
            .retain(|_, kept| !kept.counter.is_expired(now));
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
            (self.counters.len() + capacity.div_ceil(EVICTED_SHARE)).saturating_sub(capacity);
        let mut evictable: Vec<_> = self
            .counters
            .iter()
            .filter(|(_, kept)| kept.is_evictable(now))
            .map(|(key, kept)| (kept.fill, *key))
            .collect();
        if wanted < evictable.len() {
            evictable.select_nth_unstable_by(wanted, |a, b| a.0.total_cmp(&b.0));
            evictable.truncate(wanted);
        }
        for (_, key) in &evictable {
            self.counters.remove(key);
        }
        let metric = match self.holds_trials {
            true => "headgate_trial_evictions_total",
            false => "headgate_memory_evictions_total",
        };
        metrics::counter!(metric).increment(evictable.len() as u64);
        self.found_full = (evictable.len() <= wanted / FUTILE_SHARE && wanted > 0).then_some(now);
        self.counters.len() < capacity
    }
}

pub(crate) struct Memory {
    /// The second half is for trials, so that none evicts a real counter.
    shards: Box<[Mutex<Shard>]>,
    keys_per_shard: usize,
    hasher: KeyHasher,
    keeps_names: bool,
}

impl Memory {
    pub fn new(max_keys: usize) -> Self {
        let shards = (max_keys / FEWEST_KEYS_PER_SHARD).clamp(1, MOST_SHARDS);
        let shard = |number| Shard {
            holds_trials: number >= shards,
            ..Shard::default()
        };
        Self {
            shards: (0..2 * shards).map(shard).map(Mutex::new).collect(),
            keys_per_shard: max_keys / shards,
            hasher: KeyHasher::default(),
            keeps_names: false,
        }
    }

    /// Only a store that keeps its keys' names can be scanned.
    pub fn keeping_names(self, keeps_names: bool) -> Self {
        Self {
            keeps_names,
            ..self
        }
    }

    /// A store that drops expired counters in the background, and not only when it is full.
    #[cfg(feature = "server")]
    pub fn swept(self, clock: crate::model::Clock) -> Arc<Self> {
        let memory = Arc::new(self);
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

    /// Drops the counters that have expired, and returns how many are left.
    pub fn sweep(&self, now: Micros) -> usize {
        let sweep = |shard: &Mutex<Shard>| {
            let mut shard = shard.lock();
            shard.sweep(now);
            shard.counters.len()
        };
        self.shards.iter().map(sweep).sum()
    }

    /// Without the counters of trials.
    pub fn len(&self) -> usize {
        let real = &self.shards[..self.shards.len() / 2];
        real.iter().map(|shard| shard.lock().counters.len()).sum()
    }

    /// The keys of the real counters, or else of the trials'.
    pub fn scan(&self, of_trials: bool, from: Option<Position>, now: Micros) -> KeyPage {
        let layout = self.hasher.identity();
        if from.is_some_and(|it| it.layout != layout) {
            return KeyPage::failed("the scan began on another replica, or before a restart");
        }
        let (real, trials) = self.shards.split_at(self.shards.len() / 2);
        let shards = if of_trials { trials } else { real };
        let (mut page, mut names) = (KeyPage::default(), BytesMut::new());
        for (part, shard) in shards.iter().enumerate().skip(from.map_or(0, |it| it.part)) {
            if page.keys.len() >= KEYS_PER_PAGE {
                let cursor = 0;
                page.next = Some(Position {
                    layout,
                    part,
                    cursor,
                });
                break;
            }
            for kept in shard
                .lock()
                .counters
                .values()
                .filter(|it| !it.counter.is_expired(now))
            {
                names.put_slice(&kept.name);
                page.keys.push(names.split().freeze());
            }
        }
        if page.keys.extract_if(.., |name| name.is_empty()).count() > 0 {
            let gap = format!("the memory store cannot list keys of over {LONGEST_NAME} bytes");
            page.gaps.push(gap);
        }
        page
    }

    pub fn apply(&self, charge: &Charge) -> Outcome {
        let key = self.hasher.digest(&charge.key);
        let shard = &self.shards[self.shard_of(key, charge)];
        self.apply_in(&mut shard.lock(), key, charge)
    }

    pub fn apply_transaction(&self, transaction: Transaction) -> Vec<Outcome> {
        let apply = self.lock(&transaction.charges);
        transaction.run(apply)
    }

    fn shard_of(&self, key: Digest, charge: &Charge) -> usize {
        let half = self.shards.len() / 2;
        let first = if charge.key.is_trial { half } else { 0 };
        first + key.0 as usize % half
    }

    /// Applies charges on the keys of these, and lets no other request come between them.
    fn lock<'a>(&'a self, charges: &[Charge]) -> impl FnMut(&Charge) -> Outcome + use<'a> {
        let shard_of = |charge: &Charge| self.shard_of(self.hasher.digest(&charge.key), charge);
        let mut numbers: Vec<_> = charges.iter().map(shard_of).collect();
        // Two requests that lock in one order cannot wait for each other.
        numbers.sort_unstable();
        numbers.dedup();
        let mut locked: Vec<MutexGuard<_>> =
            numbers.iter().map(|it| self.shards[*it].lock()).collect();
        move |charge| {
            let key = self.hasher.digest(&charge.key);
            let found = numbers.binary_search(&self.shard_of(key, charge));
            let place = found.map_err(|_| StoreError::not_counted("the key was not locked"))?;
            self.apply_in(&mut locked[place], key, charge)
        }
    }

    fn apply_in(&self, shard: &mut Shard, key: Digest, charge: &Charge) -> Outcome {
        if let Some(kept) = shard.counters.get_mut(&key) {
            return Ok(kept.apply(charge));
        }
        let mut kept = Kept::default();
        let answer = kept.apply(charge);
        if kept.counter.is_expired(charge.now) {
            return Ok(answer);
        }
        let capacity = self.keys_per_shard;
        if shard.counters.len() < capacity || shard.make_room(capacity, charge.now) {
            if self.keeps_names && charge.key().len() <= LONGEST_NAME {
                kept.name = charge.key().into();
            }
            shard.counters.insert(key, kept);
        } else if !answer.is_over() {
            metrics::counter!("headgate_memory_full_total").increment(1);
            return Err(StoreError::not_counted(
                "the memory store is full of clients that are being refused; raise MEMORY_MAX_KEYS",
            ));
        }
        Ok(answer)
    }
}

fn at_once(outcomes: Vec<Outcome>) -> Outcomes {
    stream::iter(outcomes.into_iter().enumerate()).boxed()
}

impl Backend for Memory {
    fn send(self: Arc<Self>, charges: Vec<Charge>) -> Outcomes {
        // Nobody may see the room between a release and its true cost.
        if charges.iter().any(|it| matches!(it.op, Op::Release(_))) {
            return at_once(charges.iter().map(self.lock(&charges)).collect());
        }
        at_once(charges.iter().map(|charge| self.apply(charge)).collect())
    }

    fn transact(self: Arc<Self>, transaction: Transaction) -> Result<Outcomes, Transaction> {
        Ok(at_once(self.apply_transaction(transaction)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        algorithm::{Algorithm, Leasing, Limit, Policy},
        model::{LeaseId, Unit},
        testing::{FakeClock, START, plain_charge, scripted_key},
    };

    /// Whether the hit is refused, under a limit of 5.
    fn hit(memory: &Memory, key: &str, addend: u64, now: Micros) -> Result<bool, StoreError> {
        let mut charge = plain_charge(key, 5, Op::Hit(addend));
        charge.now = now;
        Ok(memory.apply(&charge)?.is_over())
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
            charge.role.shadow = client % 2 == 1;
            memory.apply(&charge).unwrap();
        }
        for client in 3_000..4_000 {
            assert_eq!(hit(&memory, &client.to_string(), 1, START), Ok(false));
        }
    }

    #[test]
    fn a_client_that_is_no_longer_refused_and_holds_no_lease_is_evicted() {
        let by_the_second = Limit {
            algorithm: Algorithm::Gcra { burst: 1 },
            ..Limit::fixed(1, Unit::Second)
        };
        let refused_once = Policy::new([by_the_second, Limit::fixed(1_000, Unit::Day)], None);
        let leasing = Leasing {
            key: "request".into(),
            time: SECOND,
        };
        let leased = Policy::leased([Limit::in_flight(1)], leasing);
        let take = |id| Op::Take {
            lease: LeaseId(id),
            hits: 1,
            call: 1,
        };
        for (policy, ops) in [
            (refused_once, [Op::Hit(1); 2]),
            (leased, [take(1), take(2)]),
        ] {
            let (memory, clock, policy) = (Memory::new(8), FakeClock::new(), Arc::new(policy));
            let apply = |client: u32, op| {
                let key = scripted_key(&client.to_string());
                let mut charge = Charge::new(key, policy.clone(), op, clock.clock().now());
                charge.clock = clock.clock();
                memory.apply(&charge).map(|answer| answer.is_over())
            };
            for client in 0..8 {
                assert_eq!(ops.map(|op| apply(client, op)), [Ok(false), Ok(true)]);
            }
            assert!(apply(8, ops[0]).is_err());
            clock.advance(2 * SECOND);
            assert_eq!(apply(8, ops[0]), Ok(false));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn expired_counters_are_swept() {
        let clock = FakeClock::new();
        let memory = Memory::new(64).swept(clock.clock());
        hit(&memory, "a", 1, START).unwrap();
        tokio::time::sleep(Duration::from_secs(10)).await;
        assert_eq!(memory.len(), 1);
        clock.advance(2 * 86_400 * SECOND);
        tokio::time::sleep(Duration::from_secs(10)).await;
        assert_eq!(memory.len(), 0);
    }
}
