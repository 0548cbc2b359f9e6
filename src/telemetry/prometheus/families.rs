//! Adds up series, and writes them in Prometheus's text format.

use std::{
    collections::BTreeMap,
    fmt::{self, Display},
};

use super::mapping::{Mapped, Observer};
use crate::telemetry::Timer;

/// What tells the series of one metric apart. The order of the fields is that of the page.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct SeriesKey {
    /// As text, but without the last one of a bucket or a quantile.
    labels: String,
    suffix: &'static str,
    /// Buckets must be in the order of their bounds, which is not that of their text.
    position: usize,
    /// The `le` or the `quantile`.
    last_label: String,
}

impl SeriesKey {
    fn plain(labels: &str) -> Self {
        Self {
            labels: labels.into(),
            ..Self::default()
        }
    }
}

struct Family {
    kind: &'static str,
    help: String,
    series: BTreeMap<SeriesKey, f64>,
}

/// Metrics by name.
#[derive(Default)]
pub(super) struct Families(BTreeMap<String, Family>);

impl Families {
    /// Adds to a counter or a gauge.
    pub fn add(&mut self, name: &str, kind: &'static str, labels: &str, value: f64) {
        self.add_series(name, kind, SeriesKey::plain(labels), value);
    }

    /// A name keeps the type that it first had. Prometheus would refuse the whole page otherwise.
    fn add_series(&mut self, name: &str, kind: &'static str, key: SeriesKey, value: f64) {
        let family = self.0.entry(name.into()).or_insert_with(|| Family {
            kind,
            help: String::new(),
            series: BTreeMap::new(),
        });
        if family.kind == kind {
            *family.series.entry(key).or_default() += value;
        }
    }

    /// The first help that a metric is given stays.
    pub fn describe(&mut self, name: &str, help: &str) {
        if let Some(family) = self.0.get_mut(name)
            && family.help.is_empty()
        {
            family.help = help.replace('\\', r"\\").replace('\n', r"\n");
        }
    }

    /// The value of a counter or a gauge, if anything has added to it.
    pub fn value_mut(&mut self, name: &str, labels: &str) -> Option<&mut f64> {
        let family = self.0.get_mut(name)?;
        family.series.get_mut(&SeriesKey::plain(labels))
    }

    pub fn add_timer(&mut self, mapped: &Mapped, labels: &str, timer: &Timer) {
        let kind = match mapped.observer {
            Observer::Histogram(_) => "histogram",
            Observer::Summary(_) => "summary",
        };
        let mut add = |suffix, position, last_label, value| {
            let key = SeriesKey {
                labels: labels.into(),
                suffix,
                position,
                last_label,
            };
            self.add_series(&mapped.name, kind, key, value);
        };
        let counts = timer.cumulative_buckets(&mapped.bounds_in_millis());
        let total = counts.last().copied().unwrap_or(0) as f64;
        match mapped.observer {
            Observer::Histogram(bounds) => {
                for (position, (bound, count)) in bounds.iter().zip(counts).enumerate() {
                    add("_bucket", position, label("le", bound), count as f64);
                }
                add("_bucket", usize::MAX, label("le", "+Inf"), total);
            }
            Observer::Summary(quantiles) => {
                for quantile in quantiles {
                    let millis = timer.recent_quantile(*quantile).unwrap_or(f64::NAN);
                    add("", 0, label("quantile", quantile), millis * mapped.scale);
                }
            }
        }
        let sum = timer.sum_in_millis() * mapped.scale;
        add("_sum", 0, String::new(), sum);
        add("_count", 0, String::new(), total);
    }
}

pub(super) fn label(name: &str, value: impl Display) -> String {
    let escaped = value
        .to_string()
        .replace('\\', r"\\")
        .replace('"', r#"\""#)
        .replace('\n', r"\n");
    format!("{name}=\"{escaped}\"")
}

impl Display for Families {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, family) in &self.0 {
            if !family.help.is_empty() {
                writeln!(f, "# HELP {name} {}", family.help)?;
            }
            writeln!(f, "# TYPE {name} {}", family.kind)?;
            for (key, value) in &family.series {
                write!(f, "{name}{}", key.suffix)?;
                match (key.labels.as_str(), key.last_label.as_str()) {
                    ("", "") => writeln!(f, " {value}")?,
                    ("", labels) | (labels, "") => writeln!(f, "{{{labels}}} {value}")?,
                    (labels, last) => writeln!(f, "{{{labels},{last}}} {value}")?,
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::{
        sync::atomic::{AtomicBool, Ordering::Relaxed},
        time::Duration,
    };

    use super::*;

    fn page(timer: &Timer) -> String {
        let mapped = Mapped {
            name: "t".into(),
            help: "",
            labels: BTreeMap::new(),
            scale: 1.0,
            observer: &Observer::Histogram(vec![2.0, 10.0]),
        };
        let mut families = Families::default();
        families.add_timer(&mapped, "", timer);
        families.to_string()
    }

    #[test]
    fn buckets_are_cumulative_and_in_the_order_of_their_bounds() {
        let timer = Timer::new(&[2.0, 10.0]);
        for millis in [2, 3, 50] {
            timer.record(Duration::from_millis(millis));
        }
        let expected = [
            "# TYPE t histogram",
            r#"t_bucket{le="2"} 1"#,
            r#"t_bucket{le="10"} 2"#,
            r#"t_bucket{le="+Inf"} 3"#,
            "t_count 3",
            "t_sum 55",
        ];
        assert_eq!(Vec::from_iter(page(&timer).lines()), expected);
    }

    #[test]
    fn a_histogram_agrees_with_itself_while_calls_are_recorded() {
        let timer = Timer::new(&[2.0, 10.0]);
        let is_done = AtomicBool::new(false);
        let pages: Vec<_> = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    timer.record(Duration::from_millis(1));
                }
            });
            let pages = (0..2_000).map(|_| page(&timer)).collect();
            is_done.store(true, Relaxed);
            pages
        });
        for page in pages {
            let buckets_and_count = page.lines().skip(1).take(4);
            let values = Vec::from_iter(buckets_and_count.map(|line| line.rsplit(' ').next()));
            assert_eq!(values, [values[0]; 4], "{page}");
        }
    }
}
