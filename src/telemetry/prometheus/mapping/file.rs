//! A statsd_exporter mapping file, as it is written. Any field may be null or empty.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, de::IgnoredAny};
use serde_saphyr::DuplicateKeyPolicy;

/// Prometheus's usual buckets, after five that show calls faster than 5 ms.
pub(in crate::telemetry) const DEFAULT_BUCKETS: [f64; 16] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    5.0, 10.0,
];
const DEFAULT_QUANTILES: [f64; 3] = [0.5, 0.9, 0.99];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum MetricKind {
    Counter,
    Gauge,
    #[serde(alias = "timer")]
    Observer,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum MatchType {
    #[serde(alias = "")]
    Glob,
    Regex,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum ObserverType {
    Histogram,
    #[serde(alias = "")]
    Summary,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum MappingAction {
    #[serde(alias = "")]
    Map,
    Drop,
}

/// How a timer is exported.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Observer {
    Histogram(Vec<f64>),
    Summary(Vec<f64>),
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Document {
    /// Has the fields of a mapping, of which those for timers and for matching apply.
    #[serde(deserialize_with = "some_even_if_null")]
    pub defaults: Option<MappingSpec>,
    #[serde(deserialize_with = "some_even_if_null")]
    pub mappings: Option<Vec<MappingSpec>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct MappingSpec {
    #[serde(rename = "match", deserialize_with = "default_if_null")]
    pub pattern: String,
    pub match_type: Option<MatchType>,
    pub match_metric_type: Option<MetricKind>,
    pub glob_disable_ordering: Option<bool>,
    pub action: Option<MappingAction>,
    #[serde(deserialize_with = "default_if_null")]
    pub name: String,
    pub help: Option<String>,
    #[serde(deserialize_with = "default_if_null")]
    pub labels: BTreeMap<String, Option<String>>,
    pub scale: Option<f64>,
    pub observer_type: Option<ObserverType>,
    pub timer_type: Option<ObserverType>,
    pub buckets: Option<Vec<f64>>,
    #[serde(deserialize_with = "default_if_null")]
    pub histogram_options: ObserverOptions,
    pub quantiles: Option<Vec<Quantile>>,
    #[serde(deserialize_with = "default_if_null")]
    pub summary_options: ObserverOptions,
    pub ttl: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct ObserverOptions {
    buckets: Option<Vec<f64>>,
    quantiles: Option<Vec<Quantile>>,
    max_age: Option<IgnoredAny>,
    age_buckets: Option<IgnoredAny>,
    buf_cap: Option<IgnoredAny>,
    native_histogram_bucket_factor: Option<IgnoredAny>,
    native_histogram_max_buckets: Option<IgnoredAny>,
}

#[derive(Deserialize)]
pub(super) struct Quantile {
    quantile: Option<f64>,
}

fn default_if_null<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de> + Default,
{
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

fn some_even_if_null<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de> + Default,
{
    default_if_null(deserializer).map(Some)
}

impl Document {
    /// As in Go, a repeated key takes its last value, and only the first document counts.
    pub fn parse(yaml: &str) -> Result<Self, serde_saphyr::Error> {
        let options = serde_saphyr::options! { duplicate_keys: DuplicateKeyPolicy::LastWins };
        let documents: Vec<Self> = serde_saphyr::from_str_multiple_with_options(yaml, options)?;
        Ok(documents.into_iter().next().unwrap_or_default())
    }
}

/// The first list that is stated, and is not empty.
fn first_stated<T>(lists: [&Option<Vec<T>>; 4]) -> Option<&Vec<T>> {
    lists.into_iter().flatten().find(|list| !list.is_empty())
}

impl MappingSpec {
    pub fn observer(&self, defaults: &Self) -> Observer {
        let stated = |spec: &Self| spec.observer_type.or(spec.timer_type);
        match stated(self).or(stated(defaults)) {
            Some(ObserverType::Histogram) => Observer::Histogram(self.bounds(defaults)),
            _ => Observer::Summary(self.quantiles(defaults)),
        }
    }

    fn bounds(&self, defaults: &Self) -> Vec<f64> {
        let stated = first_stated([
            &self.histogram_options.buckets,
            &self.buckets,
            &defaults.histogram_options.buckets,
            &defaults.buckets,
        ]);
        let mut bounds = stated.cloned().unwrap_or(DEFAULT_BUCKETS.into());
        bounds.retain(|bound| bound.is_finite());
        bounds.sort_by(f64::total_cmp);
        bounds.dedup();
        bounds
    }

    fn quantiles(&self, defaults: &Self) -> Vec<f64> {
        let stated = first_stated([
            &self.summary_options.quantiles,
            &self.quantiles,
            &defaults.summary_options.quantiles,
            &defaults.quantiles,
        ]);
        let Some(stated) = stated else {
            return DEFAULT_QUANTILES.into();
        };
        let share = |stated: &Quantile| stated.quantile.unwrap_or(0.0).clamp(0.0, 1.0);
        let mut quantiles = Vec::from_iter(stated.iter().map(share));
        quantiles.sort_by(f64::total_cmp);
        quantiles.dedup();
        quantiles
    }

    /// The fields that are set, which statsd_exporter acts on and Headgate does not.
    pub fn ignored_fields(&self) -> impl Iterator<Item = &'static str> {
        let summary = &self.summary_options;
        let histogram = &self.histogram_options;
        let expires = !matches!(self.ttl.as_deref(), None | Some("0" | "0s"));
        let fields = [
            ("ttl", expires),
            ("max_age", summary.max_age.is_some()),
            ("age_buckets", summary.age_buckets.is_some()),
            ("buf_cap", summary.buf_cap.is_some()),
            (
                "native_histogram_bucket_factor",
                histogram.native_histogram_bucket_factor.is_some(),
            ),
            (
                "native_histogram_max_buckets",
                histogram.native_histogram_max_buckets.is_some(),
            ),
        ];
        fields
            .into_iter()
            .filter_map(|(name, is_set)| is_set.then_some(name))
    }
}
