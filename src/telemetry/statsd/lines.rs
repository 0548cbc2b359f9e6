//! Writes stats as StatsD or DogStatsD lines.

use crate::telemetry::{Sample, Stats, mogrifier::Mogrifier, sample::Sink};

pub(crate) enum Dialect {
    Statsd,
    DogStatsd(Vec<Mogrifier>),
}

pub(crate) struct Format {
    pub dialect: Dialect,
    /// For every stat.
    pub tags: Vec<(String, String)>,
}

impl Format {
    /// The lines for all that has changed since the last call.
    pub(super) fn take_lines(&self, stats: &Stats) -> String {
        let mut lines = String::new();
        stats.visit(&mut |stat, sample| {
            let values = self.take_values(sample);
            if values.is_empty() {
                return;
            }
            let (name, suffix) = match &self.dialect {
                Dialect::Statsd => (self.name_with_tags(stat), String::new()),
                Dialect::DogStatsd(mogrifiers) => self.name_and_tags(stat, mogrifiers),
            };
            for value in values {
                lines += &format!("{name}:{value}{suffix}\n");
            }
        });
        lines
    }

    /// Each value with its type.
    fn take_values(&self, sample: Sample) -> Vec<String> {
        let sink = match self.dialect {
            Dialect::Statsd => Sink::Statsd,
            Dialect::DogStatsd(_) => Sink::DogStatsd,
        };
        match sample {
            Sample::Counter(count) => match count.take_delta(sink) {
                0 => Vec::new(),
                delta => vec![format!("{delta}|c")],
            },
            Sample::Gauge(value) => vec![format!("{value}|g")],
            Sample::Timer(timer) => {
                let (samples, rate) = timer.take_samples(sink);
                let rate = if rate < 1.0 {
                    format!("|@{rate:.9}")
                } else {
                    String::new()
                };
                let value = |millis| format!("{millis:.6}|ms{rate}");
                samples.into_iter().map(value).collect()
            }
        }
    }

    /// StatsD has no tags, so they go in the name.
    fn name_with_tags(&self, stat: &str) -> String {
        let mut name = stat.to_owned();
        for (key, value) in &self.tags {
            name += &format!(".__{key}={}", value.replace(['.', ':', '|'], "_"));
        }
        name
    }

    fn name_and_tags(&self, stat: &str, mogrifiers: &[Mogrifier]) -> (String, String) {
        let renamed = mogrifiers.iter().find_map(|each| each.apply(stat));
        let (name, own_tags) = renamed.unwrap_or_else(|| (stat.to_owned(), Vec::new()));
        let mut tags = String::new();
        for (key, value) in self.tags.iter().chain(&own_tags) {
            tags += if tags.is_empty() { "|#" } else { "," };
            tags += &format!("{key}:{}", value.replace([',', '|', '\n'], "_"));
        }
        (name, tags)
    }
}
