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

fn series(mapping: &Mapping, stat: &str, kind: MetricKind) -> Option<String> {
    mapping
        .map(stat, kind)
        .map(|mapped| format!("{}{:?}", mapped.name, mapped.labels))
}

#[test]
fn globs_come_before_regexes_and_may_be_for_one_kind() {
    let mapping = Mapping::parse(SAMPLE).unwrap();
    assert_eq!(
        series(&mapping, "a.b.c", MetricKind::Counter).unwrap(),
        "glob_b_total{}"
    );
    assert_eq!(
        series(&mapping, "a.b.c", MetricKind::Gauge).unwrap(),
        r#"by_regex{"fixed": "7", "rest": "b.c"}"#
    );
    assert_eq!(series(&mapping, "x.y", MetricKind::Counter), None);
    assert_eq!(
        series(&mapping, "no.rule-here", MetricKind::Counter).unwrap(),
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
            MetricKind::Counter,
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

#[test]
fn any_field_may_be_empty_or_repeated() {
    let yaml = r#"
defaults:
mappings:
  - match: a.*
    name: first
    name: mapped
    match_type: ""
    action:
    labels:
    scale:
    help:
    observer_type: histogram
    histogram_options:
    summary_options:
    buckets: []
  - {match: b.*, name: labelled, action: "", timer_type: "", labels: {gone: null, version: 1.10}}
---
"#;
    let mapping = Mapping::parse(yaml).unwrap();
    assert_eq!(
        series(&mapping, "a.b", MetricKind::Counter).unwrap(),
        "mapped{}"
    );
    assert_eq!(mapping.bucket_bounds("a.b").len(), 16);
    let labelled = series(&mapping, "b.c", MetricKind::Counter).unwrap();
    assert_eq!(labelled, r#"labelled{"version": "1.10"}"#);
}

#[test]
fn a_file_needs_no_mapping_but_must_be_about_them() {
    for yaml in [
        "mappings:",
        "mappings: []",
        "defaults: {timer_type: histogram}",
    ] {
        let mapping = Mapping::parse(yaml).unwrap();
        assert_eq!(
            series(&mapping, "a.b", MetricKind::Counter).unwrap(),
            "a_b{}"
        );
    }
    for yaml in ["", "domain: shop"] {
        let error = Mapping::parse(yaml).err().unwrap();
        assert_eq!(error.to_string(), "it has no `mappings`");
    }
}

#[test]
fn without_ordering_the_most_specific_glob_wins() {
    let winner = |unordered: bool| {
        let yaml = format!(
            "defaults: {{glob_disable_ordering: {unordered}}}\n\
             mappings: [{{match: a.*, name: wide}}, {{match: a.b, name: narrow}}]"
        );
        series(&Mapping::parse(&yaml).unwrap(), "a.b", MetricKind::Counter).unwrap()
    };
    assert_eq!([false, true].map(winner), ["wide{}", "narrow{}"]);
}

#[test]
fn fields_without_effect_are_listed() {
    let yaml =
        "defaults: {ttl: 1m}\nmappings: [{match: a, name: a, summary_options: {max_age: 5m}}]";
    let ignored = Mapping::parse(yaml).unwrap().ignored_fields;
    assert_eq!(Vec::from_iter(ignored), ["max_age", "ttl"]);
    let never_expires = Mapping::parse("defaults: {ttl: 0}").unwrap();
    assert!(never_expires.ignored_fields.is_empty());
}

#[test]
fn names_are_escaped_as_statsd_exporter_does() {
    assert_eq!(metric_name("9.rule-0-match--1"), "_9_rule_0_match_1");
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn fuzz_mappings(bytes in mutated(&[SAMPLE.as_bytes()])) {
        let is_legal = |name: &String| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_:".contains(c))
        };
        match Mapping::parse(&String::from_utf8_lossy(&bytes)) {
            Ok(mapping) => {
                if let Some(mapped) = mapping.map("a.b.c", MetricKind::Counter) {
                    prop_assert!(is_legal(&mapped.name) && mapped.labels.keys().all(is_legal));
                }
            }
            Err(error) => prop_assert!(!error.to_string().is_empty()),
        }
    }
}
