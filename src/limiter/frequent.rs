//! Finds the most frequent descriptors in bounded memory, by the Misra-Gries summary.
//!
//! A count may fall short, but is never too high.

use std::{cmp::Reverse, hash::BuildHasher};

use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::{
    model::{Descriptor, Micros, Request, SECOND},
    rules::Rules,
};

const MOST_TRACKED: usize = 256;
/// A longer descriptor is not tracked, which bounds a table at half a megabyte.
const LONGEST_TRACKED: usize = 2_048;
/// A descriptor that has not come for this long is dropped.
const LONGEST_IDLE: Micros = 3_600 * SECOND;

#[derive(Clone)]
pub(crate) struct Tracked {
    pub domain: String,
    pub descriptor: Descriptor,
    pub count: u64,
    /// On the steady clock, as are all times here.
    pub last_seen: Micros,
}

impl Tracked {
    pub fn request(&self) -> Request {
        Request::new(&self.domain, [self.descriptor.clone()])
    }
}

#[derive(Default)]
pub(crate) struct Frequent {
    /// How often the counts halve, if they do.
    half_life: Option<Micros>,
    /// Whether the descriptors that miss for one reason count as one, which the first stands for.
    is_by_kind_of_miss: bool,
    hasher: foldhash::quality::RandomState,
    table: Mutex<Tally>,
}

#[derive(Default)]
struct Tally {
    /// By hash, so that counting a known descriptor allocates nothing.
    tracked: foldhash::HashMap<u64, Tracked>,
    halved: Micros,
}

impl Tally {
    fn age(&mut self, half_life: Option<Micros>, now: Micros) {
        let Some(half_life) = half_life else {
            return;
        };
        let halvings = now.saturating_sub(self.halved) / half_life;
        if halvings > 0 || self.tracked.is_empty() {
            self.halved = now;
            self.shrink(|it| {
                // One that has only just come must not be halved away.
                let is_recent = now.saturating_sub(it.last_seen) < half_life;
                (it.count >> halvings.min(63)).max(is_recent.into())
            });
        }
    }

    fn shrink(&mut self, smaller: impl Fn(&Tracked) -> u64) {
        self.tracked.retain(|_, tracked| {
            tracked.count = smaller(tracked);
            tracked.count > 0
        });
    }
}

impl Frequent {
    pub fn halving_every(half_life: Micros) -> Self {
        Self {
            half_life: Some(half_life),
            ..Self::default()
        }
    }

    pub fn by_kind_of_miss() -> Self {
        Self {
            is_by_kind_of_miss: true,
            ..Self::default()
        }
    }

    /// The same for the descriptors that it counts as one.
    pub fn hash(&self, rules: &Rules, domain: &str, descriptor: &Descriptor) -> u64 {
        let entries = &descriptor.entries;
        if !self.is_by_kind_of_miss {
            return self.hasher.hash_one((domain, entries, descriptor.limit));
        }
        let keys = SmallVec::<[&str; 8]>::from_iter(entries.iter().map(|it| &*it.key));
        self.hasher
            .hash_one((domain, keys, rules.kind_of_miss(domain, entries)))
    }

    pub fn count(&self, rules: &Rules, domain: &str, descriptor: &Descriptor, now: Micros) {
        if domain.len() + descriptor.bytes() > LONGEST_TRACKED {
            return;
        }
        let hash = self.hash(rules, domain, descriptor);
        // A call never waits for this table. One that finds it busy goes uncounted.
        let Some(mut table) = self.table.try_lock() else {
            return;
        };
        table.age(self.half_life, now);
        if let Some(tracked) = table.tracked.get_mut(&hash) {
            tracked.count += 1;
            tracked.last_seen = now;
            return;
        }
        if table.tracked.len() >= MOST_TRACKED {
            table.shrink(|it| it.count - 1);
        }
        // Taking the room just made keeps an example on show when no descriptor ever repeats.
        if table.tracked.len() < MOST_TRACKED {
            let descriptor = Descriptor {
                hits: None,
                refund: false,
                partial: false,
                lease: None,
                ..descriptor.clone()
            };
            let tracked = Tracked {
                domain: domain.to_owned(),
                descriptor,
                count: 1,
                last_seen: now,
            };
            table.tracked.insert(hash, tracked);
        }
    }

    /// Reads each descriptor as these rules do, since a reload may have made a value secret.
    fn reread(&self, table: &mut Tally, rules: &Rules) {
        for mut tracked in std::mem::take(&mut table.tracked).into_values() {
            let request = tracked.request();
            if let Some(descriptor) = rules.prepare_command(&request).descriptors.first() {
                tracked.descriptor = descriptor.clone();
            }
            let hash = self.hash(rules, &tracked.domain, &tracked.descriptor);
            if let Some(same) = table.tracked.get(&hash) {
                tracked.count += same.count;
                tracked.last_seen = tracked.last_seen.max(same.last_seen);
            }
            table.tracked.insert(hash, tracked);
        }
    }

    /// The descriptors must have been prepared by these rules.
    pub fn forget(&self, rules: &Rules, domain: &str, descriptors: &[Descriptor]) {
        let mut table = self.table.lock();
        self.reread(&mut table, rules);
        for descriptor in descriptors {
            table.tracked.remove(&self.hash(rules, domain, descriptor));
        }
    }

    /// The most frequent first. Those that are not `wanted` are dropped for good.
    pub fn list(
        &self,
        rules: &Rules,
        now: Micros,
        wanted: impl Fn(&Tracked) -> bool,
    ) -> Vec<Tracked> {
        let mut table = self.table.lock();
        table.age(self.half_life, now);
        self.reread(&mut table, rules);
        let is_recent = |tracked: &Tracked| now.saturating_sub(tracked.last_seen) < LONGEST_IDLE;
        table.tracked.retain(|_, it| is_recent(it) && wanted(it));
        let mut list: Vec<_> = table.tracked.values().cloned().collect();
        drop(table);
        list.sort_by_cached_key(|it| (Reverse(it.count), it.descriptor.to_string()));
        list
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(frequent: &Frequent, user: &str, now: Micros) {
        frequent.count(
            &Rules::default(),
            "d",
            &Descriptor::new([("user", user)]),
            now,
        );
    }

    fn counts(frequent: &Frequent, now: Micros) -> Vec<u64> {
        let list = frequent.list(&Rules::default(), now, |_| true);
        list.iter().map(|tracked| tracked.count).collect()
    }

    #[test]
    fn descriptors_that_never_repeat_neither_overfill_nor_empty_the_table() {
        let frequent = Frequent::default();
        for number in 0..3 * MOST_TRACKED {
            count(&frequent, &number.to_string(), 0);
            let tracked = frequent.table.lock().tracked.len();
            assert!((1..=MOST_TRACKED).contains(&tracked));
        }
    }

    #[test]
    fn counts_halve_or_else_last_until_an_idle_hour() {
        let halving = Frequent::halving_every(60 * SECOND);
        let lasting = Frequent::default();
        for _ in 0..8 {
            count(&halving, "alice", 0);
            count(&lasting, "alice", 0);
        }
        count(&halving, "bob", 59 * SECOND);
        assert_eq!(counts(&halving, 60 * SECOND), [4, 1]);
        assert_eq!(counts(&halving, 120 * SECOND), [2]);
        assert_eq!(counts(&lasting, LONGEST_IDLE - 1), [8]);
        assert!(counts(&lasting, LONGEST_IDLE).is_empty());
    }
}
