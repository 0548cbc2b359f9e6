//! Fields that have no effect where they stand.

use crate::rules::{Diagnostics, Matcher, Node, read::fields::RULE_FIELDS, spec};

pub(in crate::rules) fn idle_fields(rule: &spec::Rule, diagnostics: &mut Diagnostics) {
    if counts(rule) {
        return;
    }
    for def in RULE_FIELDS {
        let (field, Some(is_stated)) = (def.name, def.needs_counting) else {
            continue;
        };
        let names_leases = field == "lease_key" && !rule.limits.is_empty();
        if !is_stated(rule) || names_leases || is_repeated_below(rule, is_stated) {
            continue;
        }
        let mut message = format!("`{field}` has no effect on a descriptor without a limit");
        if !rule.children.is_empty() {
            message.push_str(", and nested rules do not inherit it");
        }
        diagnostics.warn(&rule.place, message);
    }
}

fn counts(rule: &spec::Rule) -> bool {
    !rule.limits.is_empty() && !rule.limits.iter().any(|limit| limit.unlimited)
}

/// Envoy Gateway sets a flag on every level, and that misleads nobody if each limit below has it.
fn is_repeated_below(rule: &spec::Rule, is_stated: fn(&spec::Rule) -> bool) -> bool {
    let mut has_limit_below = false;
    let mut pending = Vec::from_iter(&rule.children);
    while let Some(rule) = pending.pop() {
        // The overlay has the last word on its rules.
        if counts(rule) && !is_stated(rule) && rule.overlaid_by.is_empty() {
            return false;
        }
        has_limit_below |= !rule.limits.is_empty();
        pending.extend(&rule.children);
    }
    has_limit_below
}

pub(super) fn idle_value_to_metric(node: &Node, diagnostics: &mut Diagnostics) {
    if !node.flags.value_to_metric {
        return;
    }
    let reason = if matches!(node.matcher, Matcher::Exact) {
        "on an exact value, which is in the stat's name already"
    } else if node.flags.share_threshold {
        "beside `share_threshold`, which keeps the pattern in the stat's name"
    } else {
        return;
    };
    let message = format!("`value_to_metric` has no effect {reason}");
    diagnostics.warn(&node.place, message);
}
