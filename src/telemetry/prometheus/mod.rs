//! Renders every metric in Prometheus's text format.
//!
//! The reference's stats are mapped when scraped, and not through the exporter: it cannot add up
//! stats that map to one series, nor forget series that have gone idle.

mod families;
mod mapping;
mod own;

use std::collections::BTreeMap;

use families::{Families, label};
pub(crate) use mapping::Mapping;
use mapping::{Mapped, MetricKind};
use metrics_exporter_prometheus::{BuildError, PrometheusHandle, formatting::sanitize_label_key};
use parking_lot::Mutex;

use super::{Sample, Series, Stats};

/// How many series may carry the counts of expired stats between two scrapes.
const MOST_RETIRED: usize = 50_000;

/// The bounds that a timer must count by, in milliseconds: the mapping's, and Headgate's own.
pub(crate) fn bucket_bounds(mapping: &Mapping, timer: &str) -> Vec<f64> {
    let own = own::call_duration().bounds_in_millis();
    [mapping.bucket_bounds(timer), own].concat()
}

pub(crate) struct Exposition {
    pub mapping: Mapping,
    extra_labels: Vec<(String, String)>,
    own: PrometheusHandle,
    /// What expired stats had added to series that other stats still feed, by name and labels.
    /// A sum that fell would read as a restart.
    retired: Mutex<BTreeMap<(String, String), f64>>,
}

impl Exposition {
    /// Installs the process-wide recorder, so it can be called once.
    pub fn install(mapping: Mapping, extra_tags: &[(String, String)]) -> Result<Self, BuildError> {
        let extra_labels = extra_tags
            .iter()
            .map(|(key, value)| (sanitize_label_key(key), value.clone()))
            .collect();
        Ok(Self {
            mapping,
            extra_labels,
            own: own::install()?,
            retired: Mutex::default(),
        })
    }

    /// Folds the recorder's raw samples into its histograms. Without scrapes they would pile up.
    pub fn run_upkeep(&self) {
        self.own.run_upkeep();
    }

    /// The mapped stat, and its labels as text.
    fn map(&self, stat: &str, kind: MetricKind) -> Option<(Mapped<'_>, String)> {
        let mut mapped = self.mapping.map(stat, kind)?;
        for (name, value) in &self.extra_labels {
            let entry = mapped.labels.entry(name.clone());
            entry.or_insert_with(|| value.clone());
        }
        let labels = mapped.labels.iter().map(|(name, value)| label(name, value));
        let labels = Vec::from_iter(labels).join(",");
        Some((mapped, labels))
    }

    pub fn retire(&self, series: &Series) {
        let mut retired = self.retired.lock();
        series.visit(&mut |stat, sample| {
            if let Sample::Counter(count) = sample
                && let Some((mapped, labels)) = self.map(stat, MetricKind::Counter)
            {
                let key = (mapped.name, labels);
                if retired.len() < MOST_RETIRED || retired.contains_key(&key) {
                    *retired.entry(key).or_default() += count.get() as f64 * mapped.scale;
                }
            }
        });
    }

    pub fn render(&self, stats: &Stats) -> String {
        // Held throughout, which also keeps concurrent scrapes from multiplying the memory used.
        let mut retired = self.retired.lock();
        let mut families = Families::default();
        for (name, kind, value) in own::of_process() {
            families.add(name, kind, "", value);
        }
        let duration = own::call_duration();
        families.add_timer(&duration, "", &stats.should_rate_limit.response_time);
        families.describe(&duration.name, duration.help);
        stats.visit(&mut |stat, sample| self.add(&mut families, stat, sample));
        retired.retain(|(name, labels), carried| {
            let Some(value) = families.value_mut(name, labels) else {
                return false;
            };
            *value += *carried;
            true
        });
        format!("{}{families}", self.own.render())
    }

    fn add(&self, families: &mut Families, stat: &str, sample: Sample) {
        let kind = match sample {
            Sample::Counter(_) => MetricKind::Counter,
            Sample::Gauge(_) => MetricKind::Gauge,
            Sample::Timer(_) => MetricKind::Observer,
        };
        let Some((mapped, labels)) = self.map(stat, kind) else {
            return;
        };
        let name = &mapped.name;
        let scaled = |value: u64| value as f64 * mapped.scale;
        match sample {
            Sample::Counter(count) => families.add(name, "counter", &labels, scaled(count.get())),
            Sample::Gauge(value) => families.add(name, "gauge", &labels, scaled(value)),
            Sample::Timer(timer) => families.add_timer(&mapped, &labels, timer),
        }
        families.describe(name, mapped.help);
    }
}
