//! Turns StatsD names into Prometheus names and labels, by a statsd_exporter mapping.

mod file;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, anyhow, bail};
pub(super) use file::{DEFAULT_BUCKETS, MetricKind, Observer};
use file::{Document, MappingAction, MappingSpec, MatchType};
use metrics_exporter_prometheus::formatting::sanitize_label_key;
use regex::Regex;

use crate::model::go_regex;

/// The reference's names. A rule of one level has no `key2`, and the levels past the second add up.
const STANDARD: &str = r#"
mappings:
  - match: ratelimit.service.call.should_rate_limit.*
    name: ratelimit_service_should_rate_limit_error
    labels: {err_type: $1}
  - match: ratelimit_server.*.total_requests
    name: ratelimit_service_total_requests
    labels: {grpc_method: $1}
  - match: ratelimit_server.*.response_time
    name: ratelimit_service_response_time_seconds
    labels: {grpc_method: $1}
    observer_type: histogram
    scale: 0.001
  - match: "^ratelimit[.]service[.]rate_limit[.]([^.]*)[.]([^.]*)(?:[.]([^.]*)(?:[.].*)?)?[.]\
      (total_hits|within_limit|near_limit|over_limit|shadow_mode|total_negative_hits)$"
    match_type: regex
    name: ratelimit_service_rate_limit_$4
    labels: {domain: $1, key1: $2, key2: $3}
"#;

struct MappingRule {
    pattern: Regex,
    is_regex: bool,
    observer: Observer,
    spec: MappingSpec,
}

impl MappingRule {
    fn new(spec: MappingSpec, defaults: &MappingSpec) -> Result<Self> {
        let lacks_name = spec.name.is_empty() && spec.action != Some(MappingAction::Drop);
        if spec.pattern.is_empty() || lacks_name {
            bail!("needs both `match` and `name`");
        }
        let scale = spec.scale.unwrap_or(1.0);
        if !scale.is_finite() || scale <= 0.0 {
            bail!("has a `scale` that is not above 0");
        }
        let is_regex = spec.match_type.or(defaults.match_type) == Some(MatchType::Regex);
        let pattern = if is_regex {
            go_regex::compile(&spec.pattern)
        } else {
            let literals = Vec::from_iter(spec.pattern.split('*').map(regex::escape));
            go_regex::compile(&format!("^{}$", literals.join("([^.]*)")))
        };
        Ok(Self {
            pattern: pattern.map_err(|cause| anyhow!("is not a valid regex: {cause}"))?,
            is_regex,
            observer: spec.observer(defaults),
            spec,
        })
    }

    /// For each part of a glob, whether it is a `*`. The most specific glob has the least.
    fn wildcards(&self) -> Vec<bool> {
        let parts = self.spec.pattern.split('.');
        parts.map(|part| part == "*").collect()
    }

    fn applies_to(&self, kind: MetricKind) -> bool {
        self.spec.match_metric_type.is_none_or(|only| only == kind)
    }

    fn apply(&self, captures: &regex::Captures) -> Mapped<'_> {
        let expand = |template: &str| {
            let mut text = String::new();
            captures.expand(template, &mut text);
            text
        };
        let mut labels = BTreeMap::new();
        for (label, template) in &self.spec.labels {
            let value = expand(template.as_deref().unwrap_or_default());
            if !label.is_empty() && !value.is_empty() {
                labels.insert(sanitize_label_key(label), value);
            }
        }
        Mapped {
            name: metric_name(&expand(&self.spec.name)),
            help: self.spec.help.as_deref().unwrap_or_default(),
            labels,
            scale: self.spec.scale.unwrap_or(1.0),
            observer: &self.observer,
        }
    }
}

/// As in statsd_exporter, what a name cannot hold becomes `_`, and a run of dashes becomes one.
fn metric_name(text: &str) -> String {
    let mut name = String::with_capacity(text.len());
    if text.starts_with(|c: char| c.is_ascii_digit()) {
        name.push('_');
    }
    let mut previous = None;
    for c in text.chars() {
        if c.is_ascii_alphanumeric() || c == ':' {
            name.push(c);
        } else if c != '-' || previous != Some('-') {
            name.push('_');
        }
        previous = Some(c);
    }
    name
}

#[derive(Debug, PartialEq)]
pub(super) struct Mapped<'m> {
    pub name: String,
    pub help: &'m str,
    /// Those with an empty value are left out, as Prometheus would.
    pub labels: BTreeMap<String, String>,
    pub scale: f64,
    pub observer: &'m Observer,
}

pub(crate) struct Mapping {
    /// In the order that they are tried in.
    rules: Vec<MappingRule>,
    unmapped_observer: Observer,
    /// The file's fields that have no effect.
    pub ignored_fields: BTreeSet<&'static str>,
}

impl Mapping {
    pub fn read(path: &str) -> Result<Self> {
        Self::parse(&std::fs::read_to_string(path)?)
    }

    /// The reference's names. Its timer is in seconds unless `timer_in_millis`.
    pub fn standard(timer_in_millis: bool) -> Self {
        let mut mapping = Self::parse(STANDARD).expect("the standard mapping is valid");
        if timer_in_millis {
            for rule in &mut mapping.rules {
                rule.spec.scale = None;
            }
        }
        mapping
    }

    fn parse(yaml: &str) -> Result<Self> {
        let document =
            Document::parse(yaml).map_err(|error| anyhow!("{}", error.without_snippet()))?;
        if document.mappings.is_none() && document.defaults.is_none() {
            bail!("it has no `mappings`");
        }
        let defaults = document.defaults.unwrap_or_default();
        let mut ignored_fields = BTreeSet::from_iter(defaults.ignored_fields());
        let mut globs = Vec::new();
        let mut regexes = Vec::new();
        for (spec, number) in document.mappings.into_iter().flatten().zip(1..) {
            ignored_fields.extend(spec.ignored_fields());
            let pattern = spec.pattern.clone();
            let rule = MappingRule::new(spec, &defaults)
                .map_err(|cause| anyhow!("mapping {number} ({pattern:?}) {cause}"))?;
            if rule.is_regex {
                regexes.push(rule);
            } else {
                globs.push(rule);
            }
        }
        if defaults.glob_disable_ordering == Some(true) {
            globs.sort_by_key(MappingRule::wildcards);
        }
        Ok(Self {
            rules: globs.into_iter().chain(regexes).collect(),
            unmapped_observer: defaults.observer(&defaults),
            ignored_fields,
        })
    }

    /// `None` if the stat is dropped.
    pub(super) fn map(&self, stat: &str, kind: MetricKind) -> Option<Mapped<'_>> {
        for rule in self.rules.iter().filter(|rule| rule.applies_to(kind)) {
            if let Some(captures) = rule.pattern.captures(stat) {
                let mapped = rule.apply(&captures);
                let is_dropped =
                    rule.spec.action == Some(MappingAction::Drop) || mapped.name.is_empty();
                return (!is_dropped).then_some(mapped);
            }
        }
        Some(Mapped {
            name: metric_name(stat),
            help: "",
            labels: BTreeMap::new(),
            scale: 1.0,
            observer: &self.unmapped_observer,
        })
    }

    /// The bucket bounds of a timer, in its own milliseconds.
    pub fn bucket_bounds(&self, timer: &str) -> Vec<f64> {
        let mapped = self.map(timer, MetricKind::Observer);
        mapped.map_or_else(Vec::new, |it| it.bounds_in_millis())
    }
}

impl Mapped<'_> {
    pub fn bounds_in_millis(&self) -> Vec<f64> {
        match self.observer {
            Observer::Histogram(bounds) => bounds.iter().map(|le| le / self.scale).collect(),
            Observer::Summary(_) => Vec::new(),
        }
    }
}
