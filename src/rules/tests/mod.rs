//! Loading, from a file's bytes, and what the tests of the other parts share.

mod keys;
mod lost_counts;
mod matching;
mod overlay;
mod trials;
mod warnings;
mod writing;

use proptest::prelude::*;

use super::*;
use crate::yaml::Diagnostic;
use crate::{
    model::Descriptor,
    testing::{mutated, seeded},
};

const CLEAN: &str = "\
# Café rules
domain: shop
descriptors:
  - key: user
    rate_limit: &hourly
      unit: hour
      requests_per_unit: 1000
  - key: path
    value: /orders/{id}
    match: path
    descriptors:
      - {key: address, value: 10.0.0.0/8, match: cidr, rate_limit: {<<: *hourly, name: inner}}
      - key: agent
        value: curl.*
        match: regex
        metadata: {tier: [gold, 1]}
        rate_limits:
          - {unit: second, requests_per_unit: 5, algorithm: gcra, replaces: [{name: inner}]}
          - {unit: minute, unit_multiplier: 5, requests_per_unit: 50, algorithm: sliding_window}
";

const CATALOG: &str = r#"{"version": 1, "methods": ["GET"], "paths": ["/a/{id}"],
    "endpoints": [{"p": 0, "m": 0}],
    "apilimits": [{"key": "k*", "limits": [{"ep": 0, "rl": 7}]}]}"#;

fn file(name: &str, bytes: impl Into<Vec<u8>>) -> File {
    File {
        name: name.into(),
        bytes: bytes.into(),
    }
}

fn load(bytes: impl Into<Vec<u8>>) -> Result<Rules, RuleError> {
    Rules::from_files(&[file("f", bytes)], LoadOptions::default())
}

fn listing(rules: &Rules) -> Vec<String> {
    let line = |(id, node): (NodeId, &RuleNode)| {
        let place = node.place.short();
        format!("{place} {}: {}", rules.label(id), node.describe())
    };
    rules.limited().map(line).collect()
}

/// Asserts that there is one diagnostic, and that it holds these words.
#[track_caller]
fn assert_only(diagnostics: &[Diagnostic], words: &str) {
    let is_found = matches!(diagnostics, [only] if only.to_string().contains(words));
    assert!(is_found, "no lone `{words}` in {diagnostics:?}");
}

fn one_level(rules: &[&str]) -> String {
    rules
        .iter()
        .fold("domain: d\ndescriptors:\n".to_owned(), |file, rule| {
            format!("{file}- {{{rule}}}\n")
        })
}

/// The label of the rule that the descriptor's last entry reaches.
fn reached(rules: &Rules, descriptor: &str) -> Option<String> {
    let entries = descriptor.parse::<Descriptor>().unwrap().entries;
    let trail = rules.walk(NodeId(0), &entries);
    trail
        .get(entries.len() - 1)
        .map(|id| rules.node(*id).label())
}

#[test]
fn every_way_of_saving_a_file_gives_the_same_rules() {
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{mark}{CLEAN}")
            .encode_utf16()
            .flat_map(bytes)
            .collect::<Vec<_>>()
    };
    let variants = [
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        format!("\u{feff}{CLEAN}").into(),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.chars().map(|c| c as u8).collect(),
        CLEAN.replace("1000", "'1000'").into(),
        CLEAN.replace("1000", "1_000").into(),
        CLEAN.replace("unit: hour", "unit: Hours").into(),
    ];
    let clean = listing(&load(CLEAN).unwrap());
    assert_eq!(clean[0], "f:4 user: 1000 per hour");
    for variant in variants {
        assert_eq!(listing(&load(variant).unwrap()), clean);
    }
}

#[test]
fn every_mistake_is_reported_at_once_with_its_place() {
    let file = "\
domain: d
descriptors:
- key: a
  ratelimit: {}
- key: b
  rate_limit: {unit: minit, requests_per_unit: 1.5}
";
    let expected = "\
f:4:3: unknown field `ratelimit`; did you mean `rate_limit`?
f:6:22: unknown unit `minit`; did you mean `minute`?
f:6:48: `requests_per_unit` is `1.5`, but must be a whole number from 0 to 9007199254740991, \
with no comma, dot or space";
    assert_eq!(load(file).unwrap_err().to_string(), expected);
}

#[test]
fn a_refusal_names_its_cause() {
    let limited = |limit: &str| one_level(&[&format!("key: a, rate_limit: {{{limit}}}")]);
    let bomb = (1..10).fold("a0: &a0 [x]\n".to_owned(), |file, n| {
        format!(
            "{file}a{n}: &a{n} [{}]\n",
            format!("*a{},", n - 1).repeat(9)
        )
    });
    for (file, cause) in [
        (
            CLEAN.replace("    rate_limit:", "\trate_limit:"),
            "f:5:1: a tab in the indentation",
        ),
        (
            CLEAN.replace("domain: ", "domain:\u{a0}"),
            "f:2:8: a non-breaking space after the colon",
        ),
        (format!("```yaml\n{CLEAN}```"), "Markdown fence"),
        ("descriptors: []".into(), "`domain` is missing"),
        ("domain: d\n---\ndomain: d".into(), "duplicate domain"),
        (
            one_level(&["key: a", "key: a"]),
            "duplicate rule `a`, first in f:3",
        ),
        (
            one_level(&["key: a, value: b, share_threshold: true"]),
            "needs a pattern",
        ),
        (
            one_level(&["key: a, value: 10.0.0.0/33, match: cidr"]),
            "not a CIDR range",
        ),
        (
            one_level(&["key: a, value: 'a)|(b', match: regex"]),
            "invalid regex",
        ),
        (
            one_level(&["key: a, value: '/a{id}', match: path"]),
            "one whole segment",
        ),
        (
            one_level(&[
                "key: a, rate_limits: [{unit: minute}, {unit: second, unit_multiplier: 60}]",
            ]),
            "the same window",
        ),
        (limited("requests_per_unit: 1"), "`unit` is missing"),
        (limited("unit: day, unlimited: true"), "takes no `unit`"),
        (
            limited("unit: day, unit_multiplier: 0"),
            "must be from 1 to 3650",
        ),
        (
            limited("unit: year, unit_multiplier: 11"),
            "at most ten years",
        ),
        (
            limited("unit: day, name: x, replaces: [{name: x}]"),
            "replaces itself",
        ),
        (
            limited("unit: day, requests_per_unit: 1, algorithm: gcra, sync_interval: 1s"),
            "needs a fixed_window",
        ),
        (
            CATALOG.replace(r#""ep": 0"#, r#""ep": 1"#),
            "`ep` is 1, but `endpoints` has 1 entries",
        ),
        (format!("// Ours\n{CATALOG}"), "f:1:1: a comment"),
        (
            CATALOG.replace(r#"["GET"]"#, "[/* all */ \"GET\"]"),
            "f:1:28: a comment",
        ),
        (CATALOG.replace("1,", "1, // new\n"), "f:1:16: a comment"),
        (CLEAN.replace("# Café rules", "// Ours"), "a comment"),
        (
            "{apiVersion: v1, kind: ConfigMap}".into(),
            "a Kubernetes resource",
        ),
        (bomb, "limit"),
        ("[".repeat(100_000), "depth limit"),
    ] {
        let message = load(file).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn rules_nest_to_the_stated_depth_and_no_further() {
    let nested = |depth| {
        format!(
            "{{domain: d, descriptors: [{}{}]}}",
            "{key: k, descriptors: [".repeat(depth),
            "]}".repeat(depth)
        )
    };
    let loader = std::thread::Builder::new()
        .stack_size(LOADER_STACK_BYTES)
        .spawn(move || {
            assert_eq!(
                load(nested(MAX_DEPTH)).unwrap().nodes().len(),
                MAX_DEPTH + 1
            );
            assert!(
                load(nested(MAX_DEPTH + 1))
                    .unwrap_err()
                    .to_string()
                    .contains("depth limit is 256")
            );
        });
    loader.unwrap().join().unwrap();
}

#[test]
fn fuzz_any_file_loads_or_is_refused_with_a_place() {
    proptest!(seeded(3_000), |(bytes in mutated(&[CLEAN.as_bytes(), CATALOG.as_bytes()]))| {
        if let Err(mistakes) = load(bytes) {
            let has_line = |mistake: &Diagnostic| mistake.place.line > 0;
            prop_assert!(mistakes.errors.iter().all(has_line), "{mistakes}");
        }
    });
}
