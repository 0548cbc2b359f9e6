//! Names that refer to nothing.

use std::collections::BTreeSet;

use foldhash::HashMap;

use crate::rules::{
    Diagnostics, NodeId, Rules,
    diagnostic::suggestion,
    matcher::glob,
    spec::{self, Draft},
};

/// How many names an unknown one is compared with, which keeps the work linear in the file.
const NAMES_COMPARED: usize = 64;

pub(super) fn unknown_replaces(rules: &Rules, diagnostics: &mut Diagnostics) {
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
pub(in crate::rules) struct RuleKeys<'r> {
    exact: BTreeSet<&'r str>,
    wildcards: BTreeSet<&'r str>,
}

impl<'r> RuleKeys<'r> {
    pub fn add(&mut self, rules: &'r [spec::Rule]) {
        for rule in rules {
            if rule.key.contains('*') {
                self.wildcards.insert(&rule.key);
            } else {
                self.exact.insert(&rule.key);
            }
            self.add(&rule.children);
        }
    }

    /// A warning, if `keys` names this key and no rule has it.
    pub fn warning_for(&self, key: &str) -> Option<String> {
        // With no rules at all, every limit comes with its request.
        let has_no_rules = self.exact.is_empty() && self.wildcards.is_empty();
        let is_used =
            self.exact.contains(key) || self.wildcards.iter().any(|rule| glob::matches(rule, key));
        if has_no_rules || is_used {
            return None;
        }
        let hint = suggestion(key, self.exact.iter().copied().take(NAMES_COMPARED));
        Some(format!(
            "`keys` names `{key}`, but no rule has that key{hint}"
        ))
    }
}

pub(in crate::rules) fn unused_keys(draft: &mut Draft) {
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
