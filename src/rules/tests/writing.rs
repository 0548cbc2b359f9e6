//! A source's rules, written as a file, load as they did.

use super::*;
use crate::{model::Request, rules::spec::Draft};

const EVERY_FIELD: &str = r#"
domain: "007"
keys:
  ip: {ipv4_prefix: 24, ipv6_prefix: 64}
  "pa*": {lowercase: true, normalize_path: true}
descriptors:
- {key: ip, value: 10.0.0.0/8, match: cidr, share_threshold: true, rate_limit: {unlimited: true}}
- key: "no"
  value: "a\e[2J\u009b\n: #'\""
  match: exact
  shadow_mode: true
  detailed_metric: true
  resizable: true
  metadata: {"1": [true, "true", 1.5, "1.5", null, {a: inf}]}
  rate_limit: {unit: week, requests_per_unit: 0, time_zone: Asia/Tokyo, starts_on: sunday, name: "null"}
- key: path
  value_to_metric: true
  lease_key: id
  lease_time: 1500ms
  rate_limits:
  - {in_flight: 3}
  - {unit: month, requests_per_unit: 9, starts_on: 15, block_for: [40d, 960h1s]}
  - {unit: hour, unit_multiplier: 2, requests_per_unit: 9, algorithm: token_bucket, burst: 2}
  trial_limits: [{in_flight: 2}]
- {key: tried, trial_limits: [{unit: day, requests_per_unit: 1}]}
- key: other
  quota_mode: true
  rate_limit: {unit: day, requests_per_unit: 1, algorithm: sliding_window, slices: 3, charge: served, sync_interval: 250ms, replaces: [{name: "null"}]}
"#;

fn written(files: &[&str], options: &LoadOptions) -> Written {
    let files = Vec::from_iter(files.iter().map(|text| file("f", *text)));
    Written::of(Draft::from_files(&files, options), options)
}

fn contents(rules: &Rules) -> Vec<String> {
    let line = |(id, node): (NodeId, &RuleNode)| {
        let (label, matcher) = (rules.label(id), node.matcher.name());
        let fields = (node.flags, &node.action, &node.metadata);
        format!("{label} {matcher} {} {fields:?}", rules.describe(id))
    };
    let mut lines = Vec::from_iter(rules.nodes().map(line));
    lines.sort();
    lines
}

#[test]
fn every_field_and_a_catalog_come_back() {
    for source in [CLEAN, EVERY_FIELD, CATALOG] {
        let text = written(&[source], &LoadOptions::default()).text;
        assert!(!text.contains(['\x1b', '\u{9b}']));
        let [before, after] = [source, &text].map(|it| load(it).unwrap());
        assert_eq!(contents(&after), contents(&before), "{text}");
    }
}

#[test]
fn a_merged_domain_becomes_one_document() {
    let first = one_level(&["key: a, value: 'x*', share_threshold: true, descriptors: [{key: b}]"]);
    let second =
        one_level(&["key: a, value: 'x*', rate_limit: {unit: day}, descriptors: [{key: c}]"]);
    let options = LoadOptions {
        merge_domains: true,
        ..LoadOptions::default()
    };
    let text = written(&[&first, &second], &options).text;
    let merged = Rules::from_files(&[file("f", first), file("f", second)], options).unwrap();
    assert_eq!(contents(&load(text).unwrap()), contents(&merged));
}

#[test]
fn a_secret_is_written_as_the_hash_that_still_matches_it() {
    let source = one_level(&[
        "key: k, value: SK-live, rate_limit: {unit: day}",
        "key: k, value: sk-live, rate_limit: {unit: hour}",
        "key: k, value: 'sk-.*', match: regex, share_threshold: true, rate_limit: {unit: day}",
        "key: 'k*', value: sk-other, rate_limit: {unit: day}",
    ]);
    let overlay = "- keys: {k: {secret: true, lowercase: true}}\n- {rule: '*', shadow_mode: true}";
    let written = written(&[&source], &overlay::options(overlay).unwrap());
    assert_eq!((written.hidden_patterns, written.needs_overlay), (2, true));
    assert!(!written.text.to_lowercase().contains("sk-") && !written.text.contains("shadow"));

    let rules = overlay::overlaid(&written.text, overlay);
    let request = Request::new("d", [Descriptor::new([("k", "Sk-Live")])]);
    let prepared = rules.prepare(&request).descriptors[0].to_string();
    assert_eq!(reached(&rules, &prepared), Some(prepared));
}

#[test]
fn fuzz_whatever_loads_is_written_to_load_alike() {
    proptest!(seeded(2_000), |(bytes in mutated(&[CLEAN.as_bytes(), EVERY_FIELD.as_bytes()]))| {
        let source = String::from_utf8_lossy(&bytes);
        if let Ok(before) = load(&*source) {
            let text = written(&[&source], &LoadOptions::default()).text;
            prop_assert_eq!(contents(&load(text).unwrap()), contents(&before));
        }
    });
}
