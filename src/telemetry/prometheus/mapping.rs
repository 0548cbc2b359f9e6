//! Turns StatsD names into Prometheus names and labels, by a statsd_exporter mapping.

use std::collections::BTreeMap;

use metrics_exporter_prometheus::formatting::{sanitize_label_key, sanitize_metric_name};
use regex::Regex;
use serde::Deserialize;

/// Prometheus's usual buckets, after five that show calls faster than 5 ms.
const DEFAULT_BUCKETS: [f64; 16] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    5.0, 10.0,
];
const DEFAULT_QUANTILES: [f64; 3] = [0.5, 0.9, 0.99];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Kind {
    Counter,
    Gauge,
    #[serde(alias = "timer")]
    Observer,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum MatchType {
    Glob,
    Regex,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum ObserverType {
    Histogram,
    Summary,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Action {
    #[default]
    Map,
    Drop,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Document {
    /// Has the fields of a mapping, of which only those for timers and `match_type` apply.
    defaults: Entry,
    mappings: Option<Vec<Entry>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Entry {
    #[serde(rename = "match")]
    pattern: String,
    match_type: Option<MatchType>,
    match_metric_type: Option<Kind>,
    action: Action,
    name: String,
    labels: BTreeMap<String, String>,
    scale: Option<f64>,
    observer_type: Option<ObserverType>,
    timer_type: Option<ObserverType>,
    buckets: Option<Vec<f64>>,
    histogram_options: ObserverOptions,
    quantiles: Option<Vec<Quantile>>,
    summary_options: ObserverOptions,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ObserverOptions {
    buckets: Option<Vec<f64>>,
    quantiles: Option<Vec<Quantile>>,
}

#[derive(Deserialize)]
struct Quantile {
    quantile: f64,
}

impl Entry {
    fn observer(&self, defaults: &Self) -> Observer {
        let both = [self, defaults];
        if both
            .iter()
            .find_map(|entry| entry.observer_type.or(entry.timer_type))
            == Some(ObserverType::Histogram)
        {
            let stated = both.iter().find_map(|entry| {
                entry
                    .histogram_options
                    .buckets
                    .clone()
                    .or_else(|| entry.buckets.clone())
            });
            let mut bounds = stated.unwrap_or(DEFAULT_BUCKETS.into());
            bounds.retain(|bound| bound.is_finite());
            bounds.sort_by(f64::total_cmp);
            bounds.dedup();
            return Observer::Histogram(bounds);
        }
        let stated = both.iter().find_map(|entry| {
            entry
                .summary_options
                .quantiles
                .as_ref()
                .or(entry.quantiles.as_ref())
        });
        Observer::Summary(stated.map_or(DEFAULT_QUANTILES.into(), |stated| {
            stated
                .iter()
                .map(|each| each.quantile.clamp(0.0, 1.0))
                .collect()
        }))
    }
}

/// How a timer is exported.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Observer {
    Histogram(Vec<f64>),
    Summary(Vec<f64>),
}

struct Rule {
    pattern: Regex,
    entry: Entry,
    observer: Observer,
}

#[derive(Debug, PartialEq)]
pub(super) struct Mapped<'m> {
    pub name: String,
    /// Those with an empty value are left out, as Prometheus would.
    pub labels: BTreeMap<String, String>,
    pub scale: f64,
    pub observer: &'m Observer,
}

pub(crate) struct Mapping {
    /// Globs first.
    rules: Vec<Rule>,
    unmapped_observer: Observer,
}

impl Mapping {
    pub fn parse(yaml: &str) -> Result<Self, String> {
        let document: Document =
            serde_saphyr::from_str(yaml).map_err(|error| error.without_snippet().to_string())?;
        if document.mappings.is_none() {
            return Err("it has no `mappings`".into());
        }
        Self::compile(document)
    }

    /// The reference's names. Its timer is in seconds unless `timer_in_millis`.
    pub fn standard(timer_in_millis: bool) -> Self {
        let entry = |pattern: &str, name: &str, labels: &[&str]| Entry {
            pattern: pattern.into(),
            name: format!("ratelimit_service_{name}"),
            labels: labels
                .iter()
                .zip(1..)
                .map(|(label, group)| ((*label).to_owned(), format!("${group}")))
                .collect(),
            ..Entry::default()
        };
        let response_time = entry(
            "ratelimit_server.*.response_time",
            "response_time_seconds",
            &["grpc_method"],
        );
        let mut mappings = vec![
            entry(
                "ratelimit.service.call.should_rate_limit.*",
                "should_rate_limit_error",
                &["err_type"],
            ),
            entry(
                "ratelimit_server.*.total_requests",
                "total_requests",
                &["grpc_method"],
            ),
            Entry {
                observer_type: Some(ObserverType::Histogram),
                scale: (!timer_in_millis).then_some(0.001),
                ..response_time
            },
        ];
        // A rule of one level has no `key2`, and the levels past the second add up.
        let per_rule = r"^ratelimit\.service\.rate_limit\.([^.]*)\.([^.]*)(?:\.([^.]*)(?:\..*)?)?\.(total_hits|within_limit|near_limit|over_limit|shadow_mode|total_negative_hits)$";
        mappings.push(Entry {
            match_type: Some(MatchType::Regex),
            ..entry(per_rule, "rate_limit_$4", &["domain", "key1", "key2"])
        });
        let unmapped = || Self {
            rules: Vec::new(),
            unmapped_observer: Observer::Summary(Vec::new()),
        };
        Self::compile(Document {
            defaults: Entry::default(),
            mappings: Some(mappings),
        })
        .unwrap_or_else(|_| unmapped())
    }

    fn compile(Document { defaults, mappings }: Document) -> Result<Self, String> {
        let is_regex =
            |entry: &Entry| entry.match_type.or(defaults.match_type) == Some(MatchType::Regex);
        let mut rules = Vec::new();
        for (entry, number) in mappings.into_iter().flatten().zip(1..) {
            let mistake = |what: &str| format!("mapping {number} ({:?}) {what}", entry.pattern);
            if entry.pattern.is_empty() || (entry.name.is_empty() && entry.action == Action::Map) {
                return Err(mistake("needs both `match` and `name`"));
            }
            if entry
                .scale
                .is_some_and(|scale| !(scale.is_finite() && scale > 0.0))
            {
                return Err(mistake("has a `scale` that is not above 0"));
            }
            let glob = || {
                format!(
                    "^{}$",
                    entry
                        .pattern
                        .split('*')
                        .map(regex::escape)
                        .collect::<Vec<_>>()
                        .join("([^.]*)")
                )
            };
            let pattern = Regex::new(&if is_regex(&entry) {
                entry.pattern.clone()
            } else {
                glob()
            });
            let pattern = pattern.map_err(|error| {
                mistake(&format!(
                    "is not a valid regex: {}",
                    error.to_string().lines().last().unwrap_or_default()
                ))
            })?;
            rules.push(Rule {
                pattern,
                observer: entry.observer(&defaults),
                entry,
            });
        }
        rules.sort_by_key(|rule| is_regex(&rule.entry));
        Ok(Self {
            rules,
            unmapped_observer: defaults.observer(&defaults),
        })
    }

    /// `None` if the stat is dropped.
    pub(super) fn map(&self, stat: &str, kind: Kind) -> Option<Mapped<'_>> {
        let mut fitting = self
            .rules
            .iter()
            .filter(|rule| rule.entry.match_metric_type.is_none_or(|only| only == kind));
        let Some((rule, captures)) =
            fitting.find_map(|rule| Some((rule, rule.pattern.captures(stat)?)))
        else {
            return Some(Mapped {
                name: sanitize_metric_name(stat),
                labels: BTreeMap::new(),
                scale: 1.0,
                observer: &self.unmapped_observer,
            });
        };
        let expand = |template: &str| {
            let mut text = String::new();
            captures.expand(template, &mut text);
            text
        };
        let labels = rule
            .entry
            .labels
            .iter()
            .map(|(label, template)| (sanitize_label_key(label), expand(template)));
        let mapped = Mapped {
            name: sanitize_metric_name(&expand(&rule.entry.name)),
            labels: labels
                .filter(|(label, value)| !label.is_empty() && !value.is_empty())
                .collect(),
            scale: rule.entry.scale.unwrap_or(1.0),
            observer: &rule.observer,
        };
        (rule.entry.action == Action::Map && !mapped.name.is_empty()).then_some(mapped)
    }

    /// The bucket bounds of a timer, in its own milliseconds.
    pub fn bucket_bounds(&self, timer: &str) -> Vec<f64> {
        match self.map(timer, Kind::Observer) {
            Some(Mapped {
                observer: Observer::Histogram(bounds),
                scale,
                ..
            }) => bounds.iter().map(|bound| bound / scale).collect(),
            _ => Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{mutated, seeded};

    const SAMPLE: &str = r#"
defaults: {observer_type: histogram, buckets: [2, 1]}
mappings:
  - {match: 'a\.(.*)', match_type: regex, name: by_regex, labels: {rest: $1, fixed: 7}}
  - {match: a.*.c, name: 'glob_${1}_total', match_metric_type: counter}
  - {match: t.*, name: timer, scale: 0.001}
  - {match: x.*, action: drop}
"#;

    fn series(mapping: &Mapping, stat: &str, kind: Kind) -> Option<String> {
        mapping
            .map(stat, kind)
            .map(|mapped| format!("{}{:?}", mapped.name, mapped.labels))
    }

    #[test]
    fn globs_come_before_regexes_and_may_be_for_one_kind() {
        let mapping = Mapping::parse(SAMPLE).unwrap();
        assert_eq!(
            series(&mapping, "a.b.c", Kind::Counter).unwrap(),
            "glob_b_total{}"
        );
        assert_eq!(
            series(&mapping, "a.b.c", Kind::Gauge).unwrap(),
            r#"by_regex{"fixed": "7", "rest": "b.c"}"#
        );
        assert_eq!(series(&mapping, "x.y", Kind::Counter), None);
        assert_eq!(
            series(&mapping, "no.rule-here", Kind::Counter).unwrap(),
            "no_rule_here{}"
        );
        assert_eq!(mapping.bucket_bounds("t.call"), [1_000.0, 2_000.0]);
    }

    #[test]
    fn the_standard_mapping_keeps_two_levels() {
        let labels = |path| {
            series(
                &Mapping::standard(false),
                &format!("ratelimit.service.rate_limit.{path}.over_limit"),
                Kind::Counter,
            )
            .unwrap()
        };
        assert_eq!(
            labels("d.a"),
            r#"ratelimit_service_rate_limit_over_limit{"domain": "d", "key1": "a"}"#
        );
        assert_eq!(
            labels("d.a.b.c"),
            r#"ratelimit_service_rate_limit_over_limit{"domain": "d", "key1": "a", "key2": "b"}"#
        );
    }

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn fuzz_mappings(bytes in mutated(&[SAMPLE.as_bytes()])) {
            let legal = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_:".contains(c));
            match Mapping::parse(&String::from_utf8_lossy(&bytes)) {
                Ok(mapping) => prop_assert!(mapping.map("a.b.c", Kind::Counter).is_none_or(|mapped| legal(&mapped.name) && mapped.labels.keys().all(|label| legal(label)))),
                Err(message) => prop_assert!(!message.is_empty()),
            }
        }
    }
}
