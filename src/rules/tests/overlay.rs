//! What an overlay makes of a source's rules.

use std::sync::Arc;

use super::*;

const SOURCE: &str = "\
domain: shop
descriptors:
- {key: user, rate_limit: {unit: minute, requests_per_unit: 5}}
- {key: user, value: root, rate_limit: {unlimited: true}}
- key: path
  value: '/o/{id}'
  match: exact
  descriptors:
  - {key: user, rate_limits: [{unit: second, requests_per_unit: 1}, {unit: day, charge: always}]}
";

pub(super) fn options(overlay: &str) -> Result<LoadOptions, RuleError> {
    Ok(LoadOptions {
        overlay_path: Some("o".into()),
        overlay: Some(Arc::new(Overlay::new(vec![file("o", overlay)], false)?)),
        ..LoadOptions::default()
    })
}

pub(super) fn overlaid(source: &str, overlay: &str) -> Rules {
    Rules::from_files(&[file("f", source)], options(overlay).unwrap()).unwrap()
}

fn summary(rules: &Rules, label: &str) -> String {
    let mut limited = rules.limited();
    let (_, node) = limited.find(|(id, _)| rules.label(*id) == label).unwrap();
    let summary = node.describe();
    summary.split("; changed by").next().unwrap().into()
}

#[test]
fn entries_set_only_their_own_fields_and_later_ones_win() {
    for (entries, expected) in [
        (
            &["rate_limit: {algorithm: gcra, burst: 20}"][..],
            "5 per minute, gcra with burst 20",
        ),
        (
            &["rate_limit: {burst: 20}", "rate_limit: {algorithm: gcra}"],
            "5 per minute, gcra with burst 20",
        ),
        (
            &[
                "rate_limit: {algorithm: gcra, burst: 20}",
                "rate_limit: {algorithm: sliding_log}, shadow_mode: true",
            ],
            "5 per minute, sliding_log; shadow_mode",
        ),
        (
            &[
                "rate_limit: {sync_interval: 1s}, shadow_mode: true",
                "rate_limit: {algorithm: gcra}, shadow_mode: false",
                "rate_limit: {sync_interval: null}",
            ],
            "5 per minute, gcra with burst 5",
        ),
        (&["rate_limit: {requests_per_unit: }"], "5 per minute"),
        (&["rate_limit: {unlimited: true}"], "unlimited"),
        (
            &["rate_limits: [{unit: hour, requests_per_unit: 7}, {unit: day}]"],
            "7 per hour; 0 per day",
        ),
    ] {
        let line = |fields| format!("- {{domain: 's*', rule: user, {fields}}}\n");
        let rules = overlaid(SOURCE, &entries.iter().map(line).collect::<String>());
        assert_eq!(summary(&rules, "user"), expected);
        let is_of_charge = |it: &Diagnostic| it.message.contains("`charge: admitted`");
        assert!(rules.warnings.iter().all(is_of_charge), "{entries:?}");
    }
}

#[test]
fn rate_limit_changes_each_of_several_limits_and_no_level_above_them() {
    let rules = overlaid(SOURCE, "- {rule: 'path*', rate_limit: {charge: admitted}}");
    assert_eq!(
        summary(&rules, "path=/o/{id},user"),
        "1 per second, charge: admitted; 0 per day, charge: admitted"
    );
    assert_eq!((rules.limited().count(), rules.warnings.len()), (3, 0));
}

#[test]
fn a_level_with_no_limit_can_be_named_alone() {
    let rules = overlaid(SOURCE, "- {rule: 'path=/o/{id}', match: path}");
    assert_eq!(reached(&rules, "path=/o/7,user=a").unwrap(), "user");
    assert_eq!(rules.warnings, []);
}

#[test]
fn an_entry_that_cannot_apply_is_a_warning_and_changes_nothing() {
    let untouched = listing(&load(SOURCE).unwrap());
    for (entry, warning) in [
        ("domain: other, rule: '*', shadow_mode: true", "no domain"),
        ("rule: use, shadow_mode: true", "matches nothing"),
        (
            "rule: 'path=/o/{id}', rate_limit: {burst: 1}",
            "matches nothing",
        ),
        (
            "rule: user=root, rate_limit: {algorithm: gcra}",
            "unlimited",
        ),
        ("rule: user, share_threshold: true", "needs a pattern"),
        (
            "rule: '*,user', rate_limit: {unit: hour}",
            "the same window",
        ),
        (
            "rule: '*user', rate_limit: {algorithm: gcra, sync_interval: 1s}",
            "(2 rules in all)",
        ),
    ] {
        let rules = overlaid(SOURCE, &format!("\n- {{{entry}}}"));
        assert_only(&rules.warnings, warning);
        assert_eq!(rules.warnings[0].place.short(), "o:2");
        assert_eq!(listing(&rules), untouched);
    }
}

#[test]
fn an_item_that_does_not_fit_leaves_the_others_in_force() {
    let overlay = "\
- {rule: user, rate_limit: {algorithm: gcra, charge: admitted}}
- {rule: user, rate_limit: {sync_interval: 1s}}
- {rule: user, rate_limit: {burst: 2}}";
    let rules = overlaid(SOURCE, overlay);
    assert_eq!(summary(&rules, "user"), "5 per minute, gcra with burst 2");
    assert_only(&rules.warnings, "o:2:3: this item does not fit `user`");
}

#[test]
fn a_mistake_in_the_overlay_has_its_line_and_fix() {
    for (overlay, mistake) in [
        ("domain: d", "o:1:1: an overlay must be a list"),
        ("- {rule: a, rate_limit: {algorithm: gcar}}", "mean `gcra`"),
        (
            "- {rul: a, shadow_mode: true}",
            "o:1:4: unknown field `rul`",
        ),
        ("- {rule: a, value: b}", "unknown field `value`"),
        ("- {shadow_mode: true}", "`rule` is missing"),
        ("- {rule: *, shadow_mode: true}", "put it in quotes"),
    ] {
        assert_only(&options(overlay).unwrap_err().errors, mistake);
    }
}

#[test]
fn a_count_that_a_new_overlay_loses_is_a_warning() {
    let first = overlaid(SOURCE, "- {rule: user, rate_limit: {algorithm: gcra}}");
    let second = overlaid(SOURCE, "");
    assert_only(&second.counts_lost_since(&first), "`user`");
}

#[test]
fn fuzz_no_overlay_holds_back_the_sources_rules() {
    let sample = "\
- {domain: '*', rule: '*', rate_limit: {algorithm: sliding_window, slices: 4, unit_multiplier: 2}}
- {rule: 'path*', match: regex, share_threshold: true, rate_limits: [{unit: day, name: n}]}
- {rule: 'user=*', rate_limit: {unlimited: false, unit: hour, replaces: [{name: n}]}}";
    proptest!(seeded(2_000), |(bytes in mutated(&[sample.as_bytes()]))| {
        if let Ok(options) = options(&String::from_utf8_lossy(&bytes)) {
            prop_assert!(Rules::from_files(&[file("f", SOURCE)], options).is_ok());
        }
    });
}

#[test]
fn a_new_match_reaches_each_part_of_a_merged_rule() {
    let limit = "rate_limit: {unit: day}";
    let first = format!("{{domain: d, descriptors: [{{key: path, value: '/o/{{id}}', {limit}}}]}}");
    let below = format!("descriptors: [{{key: user, {limit}}}]");
    let second = first.replace(limit, &below);
    let options = LoadOptions {
        merge_domains: true,
        ..options("- {rule: 'path=/o/{id}', match: path}").unwrap()
    };
    let rules = Rules::from_files(&[file("f", first), file("g", second)], options).unwrap();
    let descriptor = Descriptor::new([("path", "/o/7"), ("user", "a")]);
    assert_eq!(rules.walk(NodeId(0), &descriptor.entries).len(), 2);
}

#[test]
fn an_item_that_changes_what_counts_without_saying_so_is_a_warning() {
    let gcra = one_level(&["key: user, rate_limit: {unit: day, algorithm: gcra}"]);
    let leased = one_level(&["key: user, lease_key: id, rate_limit: {unit: day}"]);
    let stated = one_level(&["key: user, rate_limit: {unit: day, charge: always}"]);
    for (source, fields, default) in [
        (SOURCE, "rate_limit: {algorithm: gcra}", Some("admitted")),
        (
            SOURCE,
            "rate_limit: {algorithm: sliding_log}",
            Some("admitted"),
        ),
        (
            SOURCE,
            "rate_limits: [{unit: day, algorithm: gcra}]",
            Some("admitted"),
        ),
        (
            &gcra,
            "rate_limit: {algorithm: fixed_window}",
            Some("always"),
        ),
        (
            SOURCE,
            "rate_limit: {algorithm: gcra, charge: always}",
            None,
        ),
        (
            SOURCE,
            "rate_limit: {algorithm: gcra, charge: admitted}",
            None,
        ),
        (&gcra, "rate_limit: {algorithm: sliding_log}", None),
        (&leased, "rate_limit: {algorithm: gcra}", None),
        (&stated, "rate_limit: {algorithm: gcra}", None),
    ] {
        let warnings = overlaid(source, &format!("- {{rule: user, {fields}}}")).warnings;
        match default {
            Some(default) => assert_only(&warnings, &format!("default of `charge: {default}`")),
            None => assert_eq!(warnings, [], "{fields}"),
        }
    }
}

#[test]
fn each_of_many_items_reaches_its_own_rule_and_no_other() {
    let long = "x".repeat(100);
    let rules =
        (0..300).map(|n| format!("key: route, value: {long}{n}y, rate_limit: {{unit: day}}"));
    let rules = Vec::from_iter(rules);
    let source = one_level(&Vec::from_iter(rules.iter().map(String::as_str)));
    for form in ["route=LONGNy", "*xNy", "route=*xNy*", "r*LONGNy"] {
        let item = |n: u64| {
            let rule = form.replace("LONG", &long).replace('N', &n.to_string());
            format!("- {{domain: 'd*', rule: '{rule}', rate_limit: {{requests_per_unit: {n}}}}}\n")
        };
        let rules = overlaid(&source, &String::from_iter((0..300).map(item)));
        let size = |(_, node): (_, &RuleNode)| node.policy().unwrap().limits[0].requests;
        assert!(rules.limited().map(size).eq(0..300), "{form}");
        assert!(rules.limited().all(|(_, it)| it.overlaid_by.len() == 1));
    }
}

#[test]
fn a_secret_that_is_named_by_its_position_is_a_warning() {
    let source = one_level(&["key: rule-0-match-0, rate_limit: {unit: day}"]);
    let secret = |name| overlaid(&source, &format!("- keys: {{'{name}': {{secret: true}}}}"));
    assert_only(&secret("rule-0-match-0").warnings, "write `\"rule-*\"`");
    assert_eq!(secret("rule-*").warnings, []);
    assert_only(&secret("rules-*").warnings, "no rule has that key");
}
