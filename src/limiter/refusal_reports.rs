//! Tells operators which rule refused which client.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::Serialize;

use crate::{
    clock::{Micros, SECOND},
    descriptor::Descriptor,
    telemetry::REFUSAL_LOG_TARGET,
};

/// The facts of one refusal, as the log and the dynamic metadata give them.
#[derive(Serialize)]
pub(super) struct RefusalReport {
    pub domain: String,
    /// The rule's path, or `override`.
    pub rule: String,
    pub descriptor: String,
    /// The rule's file and line, or `request`.
    pub source: String,
    pub limit: String,
    /// The request was let through all the same.
    pub shadow: bool,
}

/// At most so many lines a second.
pub(crate) struct RefusalLog {
    per_second: u64,
    second: AtomicU64,
    offered: AtomicU64,
}

impl RefusalLog {
    pub fn new(per_second: u64) -> Self {
        Self {
            per_second,
            second: AtomicU64::new(0),
            offered: AtomicU64::new(0),
        }
    }

    pub(super) fn write(&self, now: Micros, report: impl FnOnce() -> RefusalReport) {
        let mut skipped = 0;
        if self.second.load(Relaxed) != now / SECOND
            && self.second.swap(now / SECOND, Relaxed) != now / SECOND
        {
            skipped = self
                .offered
                .swap(0, Relaxed)
                .saturating_sub(self.per_second);
        }
        if self.offered.fetch_add(1, Relaxed) < self.per_second {
            let RefusalReport {
                domain,
                rule,
                descriptor,
                source,
                limit,
                shadow,
            } = report();
            let message = if shadow { "shadow refusal" } else { "refused" };
            tracing::info!(target: REFUSAL_LOG_TARGET, domain, rule, descriptor, source, limit, shadow, skipped, "{message}");
        }
    }
}

const MOST_TRACKED: usize = 256;
/// A longer descriptor is not tracked, which bounds the table at half a megabyte.
const LONGEST_TRACKED: usize = 2_048;
const HALF_LIFE: Duration = Duration::from_secs(60);

/// The most-refused clients of late, by the Misra-Gries summary: a count may fall short, but is never made up.
pub(crate) struct MostRefused {
    table: Mutex<Table>,
}

struct Table {
    counts: foldhash::HashMap<(String, Descriptor), u64>,
    halved: Instant,
}

impl Table {
    fn age(&mut self) {
        let halvings = self.halved.elapsed().as_secs() / HALF_LIFE.as_secs();
        if halvings > 0 {
            self.halved = Instant::now();
            self.shrink(|count| count >> halvings.min(63));
        }
    }

    fn shrink(&mut self, smaller: impl Fn(u64) -> u64) {
        self.counts.retain(|_, count| {
            *count = smaller(*count);
            *count > 0
        });
    }
}

impl Default for MostRefused {
    fn default() -> Self {
        Self {
            table: Mutex::new(Table {
                counts: foldhash::HashMap::default(),
                halved: Instant::now(),
            }),
        }
    }
}

impl MostRefused {
    fn client(domain: &str, descriptor: &Descriptor) -> (String, Descriptor) {
        (
            domain.to_owned(),
            Descriptor {
                hits: None,
                refund: false,
                partial: false,
                lease: None,
                ..descriptor.clone()
            },
        )
    }

    pub(super) fn count(&self, domain: &str, descriptor: &Descriptor) {
        let bytes = descriptor.bytes();
        // A call never waits for this table. A refusal that finds it busy goes uncounted.
        let Some(mut table) = self.table.try_lock().filter(|_| bytes <= LONGEST_TRACKED) else {
            return;
        };
        table.age();
        let client = Self::client(domain, descriptor);
        if table.counts.len() < MOST_TRACKED || table.counts.contains_key(&client) {
            *table.counts.entry(client).or_default() += 1;
        } else {
            table.shrink(|count| count - 1);
        }
    }

    pub(super) fn forget(&self, domain: &str, descriptor: &Descriptor) {
        self.table
            .lock()
            .counts
            .remove(&Self::client(domain, descriptor));
    }

    /// Domain, descriptor and refusals, the most first.
    pub fn top(&self, count: usize) -> Vec<(String, Descriptor, u64)> {
        let mut table = self.table.lock();
        table.age();
        let mut clients: Vec<_> = table
            .counts
            .iter()
            .map(|((domain, descriptor), refusals)| (domain.clone(), descriptor.clone(), *refusals))
            .collect();
        drop(table);
        clients.sort_by_cached_key(|(_, descriptor, refusals)| {
            (std::cmp::Reverse(*refusals), descriptor.to_string())
        });
        clients.truncate(count);
        clients
    }
}
