//! Warnings about rules that load, but cannot work as they are written.

mod hidden;
mod idle;
mod names;
mod syntax;

use foldhash::HashMap;
pub(super) use idle::idle_fields;
pub(super) use names::{RuleKeys, unused_keys};
pub(super) use syntax::{Lookalike, mistaken_syntax};

use super::{Diagnostics, LoadOptions, NodeId, Rules};

/// The warnings that take the whole tree to see.
pub(super) fn check(rules: &Rules, options: &LoadOptions, diagnostics: &mut Diagnostics) {
    // A broken rule is left out of the tree, and its absence would raise false warnings.
    if diagnostics.has_errors() {
        return;
    }
    for (id, node) in rules.nodes() {
        hidden::hidden_children(rules, id, diagnostics);
        idle::idle_value_to_metric(node, diagnostics);
    }
    names::unknown_replaces(rules, diagnostics);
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
