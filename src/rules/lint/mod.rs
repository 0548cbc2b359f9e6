//! Warnings about rules that load, but cannot work as they are written.

mod counting;
mod notes;
mod syntax;

use std::collections::BTreeSet;

pub(super) use counting::mismatched_limits;
use foldhash::HashMap;
pub(super) use syntax::{Lookalike, mistaken_syntax};

use super::{
    LoadOptions, Matcher, NodeId, RuleNode, Rules,
    keys::is_marker,
    matcher::glob,
    read::fields::RULE_FIELDS,
    spec::{self, Draft},
};
use crate::yaml::{Diagnostics, suggestion};

/// Each pattern is compared with earlier ones. This bound keeps that linear in the file.
const PATTERNS_COMPARED: usize = 256;
/// How many names an unknown one is compared with, which keeps the work linear in the file.
const NAMES_COMPARED: usize = 64;

/// The warnings that take the whole tree to see.
pub(super) fn check(rules: &Rules, options: &LoadOptions, diagnostics: &mut Diagnostics) {
    // A broken rule is left out of the tree, and its absence would raise false warnings.
    if diagnostics.has_errors() {
        return;
    }
    for (id, node) in rules.nodes() {
        hidden_children(rules, id, diagnostics);
        idle_value_to_metric(node, diagnostics);
    }
    unknown_replaces(rules, diagnostics);
    counting::missing_lease_keys(rules, diagnostics);
    shadow_quotas(rules, options, diagnostics);
}

/// A request is refused only when all its quotas are spent, and a shadow quota never is.
fn shadow_quotas(rules: &Rules, options: &LoadOptions, diagnostics: &mut Diagnostics) {
    let mut first_enforced: HashMap<NodeId, NodeId> = HashMap::default();
    let mut shadows = Vec::new();
    for (id, node) in rules.nodes() {
        let is_quota = node.policy().is_some() && (node.flags.quota_mode || options.all_quotas);
        if is_quota && node.flags.shadow_mode {
            shadows.push(id);
        } else if is_quota {
            first_enforced.entry(rules.root_of(id)).or_insert(id);
        }
    }
    for shadow in shadows {
        let Some(enforced) = first_enforced.get(&rules.root_of(shadow)) else {
            continue;
        };
        let fix = if options.all_quotas {
            "QUOTA_MODE makes every rule a quota, so try the rule in a domain of its own"
        } else {
            "remove `quota_mode` while the rule is in `shadow_mode`"
        };
        let message = format!(
            "a shadow quota is never spent, so no quota refuses a request that matches `{}`, \
             not even `{}` in {}; {fix}",
            rules.label(shadow),
            rules.label(*enforced),
            rules.node(*enforced).place.short()
        );
        diagnostics.warn(&rules.node(shadow).place, message);
    }
}

/// Rules that can never match, because an earlier pattern takes all their values.
fn hidden_children(rules: &Rules, parent: NodeId, diagnostics: &mut Diagnostics) {
    let patterns = rules.children(parent).filter(|(_, node)| is_pattern(node));
    let patterns: Vec<_> = patterns.take(PATTERNS_COMPARED).collect();
    for (id, node) in rules.children(parent) {
        let is_bare = matches!(node.matcher, Matcher::Any);
        if !is_bare && (!is_pattern(node) || is_route_name(node)) {
            continue;
        }
        // Every pattern is tried before the bare key, wherever it stands.
        let mut tried_first = patterns.iter().filter(|(other, _)| is_bare || *other < id);
        let Some((_, cover)) = tried_first.find(|(_, earlier)| covers(earlier, node)) else {
            continue;
        };
        let message = format!(
            "`{}` can never match: `{}` in {} is tried first, and takes all its values",
            node.label(),
            cover.label(),
            cover.place.short()
        );
        diagnostics.warn(&node.place, message);
    }
}

fn is_pattern(node: &RuleNode) -> bool {
    matches!(
        node.matcher,
        Matcher::Wildcard | Matcher::WildcardKey | Matcher::Regex(_)
    )
}

/// Envoy Gateway sends a route's name as key and value, `*` and all, which is an exact match.
fn is_route_name(node: &RuleNode) -> bool {
    is_marker(&node.key, node.stated_value())
}

/// Whether `earlier` takes every entry that `later` would.
fn covers(earlier: &RuleNode, later: &RuleNode) -> bool {
    if matches!(earlier.matcher, Matcher::Regex(_)) {
        return earlier.key == later.key && matches!(earlier.matched_value(), ".*" | "^.*$");
    }
    // Only a `*` matches a `*`, so a pattern that matches another's text matches all that it does.
    let takes_any_value = matches!(later.matcher, Matcher::Regex(_)) || later.value.is_empty();
    let value = if takes_any_value {
        "*"
    } else {
        later.matched_value()
    };
    earlier.wildcard_fits(&later.key, value)
}

/// Fields that have no effect where they stand.
pub(super) fn idle_fields(rule: &spec::Rule, diagnostics: &mut Diagnostics) {
    if counts(rule) {
        return;
    }
    for def in RULE_FIELDS {
        let (field, Some(is_stated)) = (def.name, def.needs_counting) else {
            continue;
        };
        let names_leases = field == "lease_key" && rule.has_limits();
        let bears_on_trial = field == "quota_mode" && !rule.trial_limits.is_empty();
        if !is_stated(rule) || names_leases || bears_on_trial || is_repeated_below(rule, is_stated)
        {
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

fn idle_value_to_metric(node: &RuleNode, diagnostics: &mut Diagnostics) {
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

fn unknown_replaces(rules: &Rules, diagnostics: &mut Diagnostics) {
    let mut names: HashMap<NodeId, BTreeSet<&str>> = HashMap::default();
    for (id, node) in rules.limited() {
        let in_domain = names.entry(rules.root_of(id)).or_default();
        in_domain.extend(node.names());
    }
    for (id, node) in rules.limited() {
        for (place, name) in &node.replaces {
            let known = names.entry(rules.root_of(id)).or_default();
            if known.contains(name.as_str()) {
                continue;
            }
            let hint = suggestion(name, known.iter().copied().take(NAMES_COMPARED));
            diagnostics.warn(
                place,
                format!(
                    "`replaces` names `{name}`, but no rule of this domain has that name{hint}"
                ),
            );
        }
    }
}

/// The keys that some domains' rules have.
#[derive(Default)]
pub(super) struct RuleKeys<'r> {
    exact: BTreeSet<&'r str>,
    wildcards: BTreeSet<&'r str>,
}

impl<'r> RuleKeys<'r> {
    pub fn of(rules: &'r [spec::Rule]) -> Self {
        let mut keys = Self::default();
        keys.add(rules);
        keys
    }

    fn add(&mut self, rules: &'r [spec::Rule]) {
        for rule in rules {
            if rule.key.contains('*') {
                self.wildcards.insert(&rule.key);
            } else {
                self.exact.insert(&rule.key);
            }
            self.add(&rule.children);
        }
    }

    /// With no rules at all, every limit is an override.
    fn is_empty(&self) -> bool {
        self.exact.is_empty() && self.wildcards.is_empty()
    }

    /// Whether a name in `keys` stands for any of them.
    pub fn has(&self, name: &str) -> bool {
        let overlaps = |key: &&str| glob::overlap(key, name);
        self.exact.contains(name)
            || self.wildcards.iter().any(overlaps)
            || (name.contains('*') && self.exact.iter().any(overlaps))
    }

    /// A warning, if `keys` names this key and no rule has it.
    pub fn warning_for(&self, key: &str) -> Option<String> {
        if self.is_empty() || self.has(key) {
            return None;
        }
        let hint = suggestion(key, self.exact.iter().copied().take(NAMES_COMPARED));
        Some(format!(
            "`keys` names `{key}`, but no rule has that key{hint}"
        ))
    }
}

pub(super) fn unused_keys(draft: &mut Draft) {
    if draft.keys.is_empty() || draft.diagnostics.has_errors() {
        return;
    }
    let mut by_domain: HashMap<&str, RuleKeys> = HashMap::default();
    for domain in &draft.domains {
        let used = by_domain.entry(&domain.name).or_default();
        used.add(&domain.rules);
    }
    // A catalog's own entry for `method` is not the user's to mend.
    for key in draft.keys.iter().filter(|key| !key.options.uppercase) {
        let used = by_domain.entry(&key.domain).or_default();
        if let Some(warning) = used.warning_for(&key.name) {
            draft.diagnostics.warn(&key.place, warning);
        }
    }
}
