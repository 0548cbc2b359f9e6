//! What a load makes of `trial_limits`.

use super::{overlay::overlaid, *};

const HOURLY: &str = "rate_limit: {unit: hour, requests_per_unit: 9}";
const SYNCED: &str = "rate_limit: {unit: hour, requests_per_unit: 9, sync_interval: 1s}";

fn rule(in_force: &str, trial: &str) -> String {
    format!("{{domain: d, descriptors: [{{key: k, {in_force}, trial_limits: [{trial}]}}]}}")
}

fn trial_of(rules: &Rules) -> Option<&crate::algorithm::Policy> {
    rules.limited().find_map(|(_, node)| node.trial.as_deref())
}

#[test]
fn a_trial_is_checked_as_limits_in_force_are() {
    for (trial, mistake) in [
        ("{requests_per_unit: 1}", "`unit` is missing"),
        ("{unit: day}, {unit: day}", "a second fixed_window"),
        ("{in_flight: 1}", "needs a `lease_key`"),
        ("{unlimited: true}", "would show nothing"),
    ] {
        assert_only(&load(rule(HOURLY, trial)).unwrap_err().errors, mistake);
    }
    let rules = load(rule(HOURLY, "{unit: day, replaces: [{name: a}]}")).unwrap();
    assert_only(&rules.warnings, "no effect in `trial_limits`");
}

#[test]
fn a_trial_that_memcached_cannot_count_is_skipped_with_a_warning() {
    let options = LoadOptions {
        simple_counts_only: true,
        ..LoadOptions::default()
    };
    let load = |trial| Rules::from_files(&[file("f", rule(HOURLY, trial))], options.clone());
    assert!(trial_of(&load("{unit: day}").unwrap()).is_some());
    for trial in ["{unit: day, algorithm: gcra}", "{unit: day, block_for: 2d}"] {
        let rules = load(trial).unwrap();
        assert_only(&rules.warnings, "this trial is skipped");
        assert_eq!(listing(&rules), ["f:1 k: 9 per hour"]);
    }
}

#[test]
fn a_trial_is_synced_as_its_rule_is_where_it_can_be() {
    let rules = load(rule(SYNCED, "{unit: minute}")).unwrap();
    assert!(rules.warnings.is_empty() && trial_of(&rules).unwrap().sync_interval.is_some());
    for trial in ["{unit: minute, algorithm: gcra}", "{unit: second}"] {
        let rules = load(rule(SYNCED, trial)).unwrap();
        assert_only(&rules.warnings, "cannot be synced");
        assert_eq!(trial_of(&rules).unwrap().sync_interval, None);
    }
}

#[test]
fn an_overlay_adds_replaces_or_removes_a_trial_and_loses_no_count() {
    let two = "[{unit: day, requests_per_unit: 2}]";
    for (stated, overlay, expected) in [
        ("", two, "9 per hour; on trial: 2 per day"),
        ("{unit: hour}", two, "9 per hour; on trial: 2 per day"),
        ("{unit: hour}", "null", "9 per hour"),
        ("{unit: hour}", "[]", "9 per hour"),
    ] {
        let source = rule(HOURLY, stated);
        let rules = overlaid(&source, &format!("- {{rule: k, trial_limits: {overlay}}}"));
        assert_eq!(
            listing(&rules),
            [format!("f:1 k: {expected}; changed by o:1")]
        );
        assert!(rules.counts_lost_since(&load(source).unwrap()).is_empty());
    }
    let rules = overlaid(
        &rule(HOURLY, ""),
        "- {rule: k, trial_limits: [{in_flight: 1}]}",
    );
    assert_only(&rules.warnings, "is left out there");
}
