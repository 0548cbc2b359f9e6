//! Renders every metric in Prometheus's text format.
//!
//! The reference's stats are mapped when scraped, and not through the exporter: it cannot add up
//! stats that map to one series, nor forget series that have gone idle.

mod mapping;
mod own;

use std::{collections::BTreeMap, fmt::Write};

pub(crate) use mapping::Mapping;
use mapping::{Kind, Mapped, Observer};
use metrics_exporter_prometheus::{PrometheusHandle, formatting::sanitize_label_key};
use parking_lot::Mutex;

use super::{Sample, Series, Stats, Timer};

/// How many series may carry the counts of expired stats between two scrapes.
const MOST_RETIRED: usize = 50_000;

/// The series of one metric, by suffix and rendered labels.
struct Family {
    kind: &'static str,
    series: BTreeMap<(&'static str, String), f64>,
}

#[derive(Default)]
struct Families(BTreeMap<String, Family>);

impl Families {
    /// A name keeps the type that it first had. Prometheus would refuse the whole page otherwise.
    fn add(
        &mut self,
        name: &str,
        kind: &'static str,
        suffix: &'static str,
        labels: String,
        value: f64,
    ) {
        if !self.0.contains_key(name) {
            self.0.insert(
                name.to_owned(),
                Family {
                    kind,
                    series: BTreeMap::new(),
                },
            );
        }
        if let Some(family) = self.0.get_mut(name).filter(|family| family.kind == kind) {
            *family.series.entry((suffix, labels)).or_default() += value;
        }
    }

    fn add_timer(&mut self, mapped: &Mapped, labels: &str, timer: &Timer) {
        let with = |label: &str, value: &dyn std::fmt::Display| {
            format!(
                "{labels}{}{label}=\"{value}\"",
                if labels.is_empty() { "" } else { "," }
            )
        };
        let kind = match mapped.observer {
            Observer::Histogram(bounds) => {
                for (bound, count) in bounds.iter().zip(timer.cumulative_buckets()) {
                    self.add(
                        &mapped.name,
                        "histogram",
                        "_bucket",
                        with("le", bound),
                        count as f64,
                    );
                }
                self.add(
                    &mapped.name,
                    "histogram",
                    "_bucket",
                    with("le", &"+Inf"),
                    timer.count() as f64,
                );
                "histogram"
            }
            Observer::Summary(quantiles) => {
                for quantile in quantiles {
                    let millis = timer.recent_quantile(*quantile).unwrap_or(f64::NAN);
                    self.add(
                        &mapped.name,
                        "summary",
                        "",
                        with("quantile", quantile),
                        millis * mapped.scale,
                    );
                }
                "summary"
            }
        };
        self.add(
            &mapped.name,
            kind,
            "_sum",
            labels.into(),
            timer.sum_in_millis() * mapped.scale,
        );
        self.add(
            &mapped.name,
            kind,
            "_count",
            labels.into(),
            timer.count() as f64,
        );
    }

    fn write(self, page: &mut String) -> std::fmt::Result {
        for (name, family) in self.0 {
            writeln!(page, "# TYPE {name} {}", family.kind)?;
            let mut series = Vec::from_iter(family.series);
            if family.kind == "histogram" {
                // Buckets must be in the order of their bounds, which is not that of their text.
                let split = |labels: &str| {
                    let (others, bound) = labels.rsplit_once("le=\"").unwrap_or((labels, ""));
                    (
                        others.trim_end_matches(',').to_owned(),
                        bound
                            .trim_end_matches('"')
                            .parse::<f64>()
                            .unwrap_or(f64::NAN)
                            .to_bits(),
                    )
                };
                series.sort_by_cached_key(|((_, labels), _)| split(labels));
            }
            for ((suffix, labels), value) in series {
                let (open, close) = if labels.is_empty() {
                    ("", "")
                } else {
                    ("{", "}")
                };
                writeln!(page, "{name}{suffix}{open}{labels}{close} {value}")?;
            }
        }
        Ok(())
    }
}

pub(crate) struct Exposition {
    pub mapping: Mapping,
    extra_labels: Vec<(String, String)>,
    own: PrometheusHandle,
    /// What expired stats had added to series that other stats still feed. A sum that fell would read as a restart.
    retired: Mutex<BTreeMap<(String, String), f64>>,
}

impl Exposition {
    /// Installs the process-wide recorder, so it can be called once.
    pub fn install(mapping: Mapping, extra_tags: &[(String, String)]) -> Result<Self, String> {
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
    fn map(&self, stat: &str, kind: Kind) -> Option<(Mapped<'_>, String)> {
        let mut mapped = self.mapping.map(stat, kind)?;
        for (label, value) in &self.extra_labels {
            mapped
                .labels
                .entry(label.clone())
                .or_insert_with(|| value.clone());
        }
        let escaped = |value: &str| {
            value
                .replace('\\', r"\\")
                .replace('"', r#"\""#)
                .replace('\n', r"\n")
        };
        let labels: Vec<_> = mapped
            .labels
            .iter()
            .map(|(label, value)| format!("{label}=\"{}\"", escaped(value)))
            .collect();
        Some((mapped, labels.join(",")))
    }

    pub fn retire(&self, series: &Series) {
        let mut retired = self.retired.lock();
        series.visit(&mut |stat, sample| {
            if let (Sample::Counter(count), Some((mapped, labels))) =
                (sample, self.map(stat, Kind::Counter))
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
            families.add(name, kind, "", String::new(), value);
        }
        stats.visit(&mut |stat, sample| {
            let kind = match sample {
                Sample::Counter(_) => Kind::Counter,
                Sample::Gauge(_) => Kind::Gauge,
                Sample::Timer(_) => Kind::Observer,
            };
            let Some((mapped, labels)) = self.map(stat, kind) else {
                return;
            };
            match sample {
                Sample::Counter(count) => families.add(
                    &mapped.name,
                    "counter",
                    "",
                    labels,
                    count.get() as f64 * mapped.scale,
                ),
                Sample::Gauge(value) => families.add(
                    &mapped.name,
                    "gauge",
                    "",
                    labels,
                    value as f64 * mapped.scale,
                ),
                Sample::Timer(timer) => families.add_timer(&mapped, &labels, timer),
            }
        });
        retired.retain(|(name, labels), carried| {
            let live = families
                .0
                .get_mut(name)
                .and_then(|family| family.series.get_mut(&("", labels.clone())));
            live.map(|value| *value += *carried).is_some()
        });
        let mut page = self.own.render();
        // Writing to a string cannot fail.
        _ = families.write(&mut page);
        page
    }
}
