//! Which edits start a count again.

use super::*;

const DAY: &str = "unit: day, requests_per_unit: 3";
const SECOND: &str = "unit: second, requests_per_unit: 3";

fn lost(before: &str, after: &str, per_second_store: bool) -> Vec<Diagnostic> {
    let rules = |rule| {
        let options = LoadOptions {
            per_second_store,
            ..LoadOptions::default()
        };
        Rules::from_files(&[file("f", one_level(&[rule]))], options).unwrap()
    };
    rules(after).counts_lost_since(&rules(before))
}

fn limited(limits: &[&str]) -> String {
    format!("key: user, rate_limits: [{{{}}}]", limits.join("}, {"))
}

#[test]
fn another_form_or_shape_of_counter_is_named() {
    let gcra = &format!("{DAY}, algorithm: gcra");
    let window = &format!("{DAY}, algorithm: sliding_window");
    let edits: [(&[&str], &[&str]); 8] = [
        (&[DAY], &[&format!("{DAY}, charge: served")]),
        (&[DAY], &[DAY, SECOND]),
        (&[DAY], &[&format!("{DAY}, charge: admitted")]),
        (&[DAY], &["unit: hour, unit_multiplier: 24"]),
        (&[DAY], &[SECOND]),
        (&[gcra], &[window]),
        (&[window], &[&format!("{window}, slices: 6")]),
        (&[gcra, SECOND], &[gcra, "unit: minute"]),
    ];
    for (one, other) in edits {
        for (before, after) in [(one, other), (other, one)] {
            let warnings = lost(&limited(before), &limited(after), false);
            assert_only(&warnings, "f:3:3: `user` in the domain `d` starts counting");
        }
    }
}

#[test]
fn an_edit_that_keeps_the_counts_is_quiet() {
    let gcra = &format!("{DAY}, algorithm: gcra");
    let edits: [(&[&str], &[&str]); 7] = [
        (&[DAY], &["unit: day, requests_per_unit: 9, name: n"]),
        (&[DAY], &[&format!("{DAY}, sync_interval: 1s")]),
        (&[DAY], &["unlimited: true"]),
        (&[gcra], &[&format!("{gcra}, burst: 9, charge: always")]),
        (&[gcra], &[SECOND, gcra]),
        (&[DAY, SECOND], &[SECOND, DAY]),
        (&[DAY, SECOND], &[SECOND, "unit: hour, unit_multiplier: 24"]),
    ];
    for (one, other) in edits {
        for (before, after) in [(one, other), (other, one)] {
            assert_eq!(lost(&limited(before), &limited(after), true), []);
        }
    }
}

#[test]
fn a_move_between_two_redises_is_named_only_if_there_are_two() {
    let gcra = &format!("{SECOND}, algorithm: gcra");
    let (before, after) = (limited(&[gcra]), limited(&[gcra, DAY]));
    assert_only(&lost(&before, &after, true), "by the second");
    assert_eq!(lost(&before, &after, false), []);
}

#[test]
fn sharing_above_a_rule_moves_its_counts() {
    let above = |fields| {
        format!(
            "key: path, {fields}, descriptors: [{{{}}}]",
            limited(&[DAY])
        )
    };
    let apart = above("value: '/a/*'");
    let shared = above("value: '/a/*', share_threshold: true");
    let widened = above("value: '/*', share_threshold: true");
    assert_only(&lost(&apart, &shared, false), "`path=/a/*,user`");
    assert_only(
        &lost(&above("value: null"), &shared, false),
        "share_threshold",
    );
    assert_only(&lost(&shared, &widened, false), "a pattern on its path");
    assert_eq!(lost(&apart, &above("value: '/*'"), false), []);
    assert_eq!(lost(&above("value: a"), &above("value: b"), false), []);
}
