//! Per-rule stats, with a cap on the names that clients can bring about.

use std::{
    borrow::Cow,
    collections::BTreeSet,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
};

#[cfg(feature = "server")]
use dashmap::DashMap;
#[cfg(feature = "server")]
use parking_lot::RwLock;
use regex::Regex;

use super::{Count, Sample, Visitor};

/// A longer path from a client is counted as overflow, so that the cap bounds memory too.
const LONGEST_CAPPED_PATH: usize = 512;
const OVERFLOW: &str = "_overflow";

#[derive(Clone, Copy)]
pub(crate) enum RuleStat {
    TotalHits,
    WithinLimit,
    NearLimit,
    OverLimit,
    OverLimitWithLocalCache,
    ShadowMode,
    TotalNegativeHits,
    DomainNotFound,
}

const STAT_NAMES: [&str; 8] = [
    "total_hits",
    "within_limit",
    "near_limit",
    "over_limit",
    "over_limit_with_local_cache",
    "shadow_mode",
    "total_negative_hits",
    "domain_not_found",
];
/// These first few are reported from zero, so that `rate()` sees a rule's first refusal.
const ALWAYS_REPORTED: usize = 4;

/// The stats of one `domain.rule.path`.
#[derive(Debug, Default)]
pub(crate) struct Series {
    path: Arc<str>,
    counts: [Count; STAT_NAMES.len()],
    is_capped: bool,
    /// The sum of the counts at the last sweep.
    swept_at: AtomicU64,
}

impl Series {
    pub fn add(&self, stat: RuleStat, amount: u64) {
        self.counts[stat as usize].add(amount);
    }

    pub(super) fn visit(&self, visit: &mut Visitor) {
        let has_hits = self.counts[RuleStat::TotalHits as usize].get() > 0;
        let starts_at_zero = has_hits && !self.is_capped;
        for (index, (count, stat)) in self.counts.iter().zip(STAT_NAMES).enumerate() {
            if count.get() > 0 || (starts_at_zero && index < ALWAYS_REPORTED) {
                let name = format!("ratelimit.service.rate_limit.{}.{stat}", self.path);
                visit(&name, Sample::Counter(count));
            }
        }
    }

    /// Whether nothing was added since this was last asked.
    fn was_idle(&self) -> bool {
        let sum = self
            .counts
            .iter()
            .map(Count::get)
            .fold(1, u64::wrapping_add);
        let previous = self.swept_at.swap(sum, Relaxed);
        previous == sum
    }
}

/// Only the server keeps these stats, which spares the library a concurrent map.
#[cfg(not(feature = "server"))]
pub(crate) enum SeriesTable {}

#[cfg(not(feature = "server"))]
impl SeriesTable {
    pub fn pinned(&self, _: &str) -> Arc<Series> {
        match *self {}
    }

    pub fn capped(&self, _: &str, _: Option<&str>) -> Arc<Series> {
        match *self {}
    }

    pub(super) fn visit(&self, _: &mut Visitor) {
        match *self {}
    }
}

#[cfg(feature = "server")]
pub(crate) struct SeriesTable {
    series: DashMap<Arc<str>, Arc<Series>>,
    capped: AtomicUsize,
    cap: usize,
    /// Shared by the readers. They hold every series, which would pass for a rule's hold on it.
    reading: RwLock<()>,
}

#[cfg(feature = "server")]
impl SeriesTable {
    pub fn new(cap: usize) -> Self {
        Self {
            series: DashMap::new(),
            capped: AtomicUsize::new(0),
            cap,
            reading: RwLock::default(),
        }
    }

    /// For a name that the rules fix. It stays for as long as it is held.
    pub fn pinned(&self, path: &str) -> Arc<Series> {
        self.get_or_add(&sanitized(path), false)
    }

    /// For a name that holds a client's text. Past the cap, it counts as its domain's overflow.
    pub fn capped(&self, path: &str, known_domain: Option<&str>) -> Arc<Series> {
        if path.len() <= LONGEST_CAPPED_PATH {
            let path = sanitized(path);
            if let Some(series) = self.series.get(&*path) {
                return series.clone();
            }
            if self.capped_len() < self.cap {
                return self.get_or_add(&path, true);
            }
        }
        metrics::counter!("headgate_stats_overflow_total").increment(1);
        match known_domain {
            Some(domain) => self.pinned(&format!("{domain}.{OVERFLOW}")),
            None => self.pinned(OVERFLOW),
        }
    }

    fn get_or_add(&self, path: &str, is_capped: bool) -> Arc<Series> {
        if let Some(series) = self.series.get(path) {
            return series.clone();
        }
        let path = Arc::<str>::from(path);
        let add = || {
            if is_capped {
                self.capped.fetch_add(1, Relaxed);
            }
            Arc::new(Series {
                path: path.clone(),
                is_capped,
                ..Series::default()
            })
        };
        self.series.entry(path.clone()).or_insert_with(add).clone()
    }

    pub fn capped_len(&self) -> usize {
        self.capped.load(Relaxed)
    }

    pub(super) fn visit(&self, visit: &mut Visitor) {
        let _reading = self.reading.read();
        for series in self.snapshot() {
            series.visit(visit);
        }
    }

    /// Taken first, so that a slow reader holds no lock that a call needs.
    fn snapshot(&self) -> Vec<Arc<Series>> {
        self.series
            .iter()
            .map(|entry| entry.value().clone())
            .collect()
    }

    /// Removes the series that may name a value of one of these keys, which may hold a `*`. Those
    /// of the rules in force are held, and stay.
    pub fn forget_values_of(&self, keys: &BTreeSet<String>) {
        // Of a wildcard, the longest piece will do. Dots may have become underscores.
        let plain = |text: &str| sanitized(text).replace('.', "_");
        let longest_piece = |key: &String| key.split('*').max_by_key(|it| it.len()).map(plain);
        let pieces = Vec::from_iter(keys.iter().filter_map(longest_piece));
        let _no_readers = self.reading.write();
        for series in self.snapshot() {
            let path = plain(&series.path);
            if !pieces.iter().any(|piece| path.contains(piece)) {
                continue;
            }
            // The table and this loop hold it.
            let is_unused = |_: &_, series: &Arc<Series>| Arc::strong_count(series) == 2;
            if self.series.remove_if(&series.path, is_unused).is_some() && series.is_capped {
                self.capped.fetch_sub(1, Relaxed);
            }
        }
    }

    /// Removes, and returns, the series that nobody holds and that were idle since the last sweep.
    pub fn sweep(&self) -> Vec<Arc<Series>> {
        let mut expired = Vec::new();
        self.series.retain(|_, series| {
            let stays = !series.was_idle() || Arc::strong_count(series) > 1;
            if !stays {
                if series.is_capped {
                    self.capped.fetch_sub(1, Relaxed);
                }
                expired.push(series.clone());
            }
            stays
        });
        expired
    }
}

/// `:`, `|` and the dots of an IPv4 address become `_`, as in the reference. So does anything
/// that could end a line.
fn sanitized(path: &str) -> Cow<'_, str> {
    static IPV4: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"[0-9]{1,3}(?:\.[0-9]{1,3}){3}").expect("the pattern is valid")
    });
    let is_reserved = |c: char| matches!(c, ':' | '|' | '\u{2028}' | '\u{2029}') || c.is_control();
    let path = IPV4.replace_all(path, |found: &regex::Captures| found[0].replace('.', "_"));
    if path.contains(is_reserved) {
        path.replace(is_reserved, "_").into()
    } else {
        path
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn totals(table: &SeriesTable) -> Vec<(String, u64)> {
        let mut totals: Vec<_> = table
            .snapshot()
            .iter()
            .map(|series| (series.path.to_string(), series.counts[0].get()))
            .collect();
        totals.sort();
        totals
    }

    #[test]
    fn past_the_cap_hits_are_counted_as_overflow() {
        let table = SeriesTable::new(2);
        for path in ["d.a", "d.b", "d.c", "d.e", "d.a"] {
            table.capped(path, Some("d")).add(RuleStat::TotalHits, 1);
        }
        assert_eq!(
            totals(&table),
            [
                ("d._overflow".into(), 2),
                ("d.a".into(), 2),
                ("d.b".into(), 1)
            ]
        );
    }

    #[test]
    fn idle_series_make_room_and_held_ones_stay() {
        let table = SeriesTable::new(2);
        let _held = table.pinned("d.rule");
        table.capped("d.idle", None).add(RuleStat::TotalHits, 1);
        for _ in 0..2 {
            table.capped("d.busy", None).add(RuleStat::TotalHits, 1);
            table.sweep();
        }
        assert_eq!(totals(&table), [("d.busy".into(), 2), ("d.rule".into(), 0)]);
        assert_eq!(table.capped_len(), 1);
    }

    #[test]
    fn a_secret_is_forgotten_though_the_stats_are_being_read() {
        let table = SeriesTable::new(2);
        table.capped("d.key_sk", None).add(RuleStat::TotalHits, 1);
        let keys = BTreeSet::from(["key".to_owned()]);

        std::thread::scope(|scope| {
            table.visit(&mut |_, _| {
                let forgetting = scope.spawn(|| table.forget_values_of(&keys));
                while !forgetting.is_finished() && table.reading.try_read().is_some() {
                    std::thread::yield_now();
                }
            });
        });

        assert_eq!(totals(&table), []);
    }

    #[test]
    fn a_clients_text_cannot_forge_a_statsd_line() {
        assert_eq!(
            sanitized("d.ip_10.0.0.1.v_1.2\nx:9|c"),
            "d.ip_10_0_0_1.v_1.2_x_9_c"
        );
    }
}
