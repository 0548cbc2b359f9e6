//! Says why a descriptor found no limit.

use std::collections::BTreeSet;

use super::{Matcher, NodeId, RuleNode, Rules, lint::Lookalike, matcher::path};
use crate::{model::Entry, yaml::suggestion};

/// How many names a sentence lists.
const MOST_LISTED: usize = 8;
/// How many steps may be spent on trying the entries in other orders.
const MOST_STEPS: usize = 2_000;
/// How many names a typed one is compared with.
const MOST_COMPARED: usize = 10_000;

fn listed<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    let names: BTreeSet<_> = names.into_iter().collect();
    let first = names.iter().take(MOST_LISTED);
    let shown: Vec<_> = first.map(|name| format!("`{name}`")).collect();
    match names.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

fn wanted(keys: &BTreeSet<&str>) -> String {
    let list = listed(keys.iter().copied());
    match keys.len() {
        1 => format!("the key {list}"),
        _ => format!("one of the keys {list}"),
    }
}

/// What would make a rule take a value that it was probably meant for.
fn likely_fix(rule: &RuleNode, entry: &Entry) -> Option<String> {
    if !matches!(rule.matcher, Matcher::Exact | Matcher::Wildcard) {
        return None;
    }
    let (key, label) = (&entry.key, rule.label());
    if let Some(lookalike) = Lookalike::of(rule.matched_value()) {
        return Some(format!("`{label}` looks like {}", lookalike.advice()));
    }
    let own = rule.matched_value();
    let option = if own.to_lowercase() == entry.value.to_lowercase() {
        "lowercase"
    } else if own.starts_with('/') && path::normalize(own) == path::normalize(&entry.value) {
        "normalize_path"
    } else {
        return None;
    };
    Some(format!(
        "`{label}` is another spelling of it; to take both, \
         add `keys: {{{key}: {{{option}: true}}}}`"
    ))
}

impl Rules {
    pub(crate) fn why_no_domain(&self, domain: &str) -> String {
        if self.domains.is_empty() {
            return format!("unknown domain `{domain}`: no domain is loaded");
        }
        let hint = suggestion(domain, self.domain_names().take(MOST_COMPARED));
        if hint.is_empty() {
            let domains = listed(self.domain_names());
            return format!("unknown domain `{domain}`; the domains are {domains}");
        }
        format!("unknown domain `{domain}`{hint}")
    }

    /// One sentence for each reason.
    pub(crate) fn why_no_limit(&self, domain: &str, entries: &[Entry]) -> Vec<String> {
        let Some(root) = self.domain(domain) else {
            return vec![self.why_no_domain(domain)];
        };
        let trail = self.walk(root, entries);
        let reached = trail.last().copied().unwrap_or(root);
        let mut reasons = match entries.get(trail.len()) {
            Some(entry) => self.why_not_taken(reached, entry),
            None if entries.is_empty() => vec!["the descriptor has no entries".to_owned()],
            None => vec![self.why_no_limit_at(reached)],
        };
        let mut order = entries.to_vec();
        let mut steps_left = MOST_STEPS;
        if self.reorder(root, &mut order, &mut steps_left) && order != entries {
            let order: Vec<_> = order.iter().map(ToString::to_string).collect();
            reasons.push(format!(
                "the entries are in another order than the rules; this order matches: {}",
                order.join(",")
            ));
        }
        reasons
    }

    /// Two descriptors with the same keys miss for the same reason if this is the same: how many
    /// entries match, and whether the next one's key is known.
    pub(crate) fn kind_of_miss(&self, domain: &str, entries: &[Entry]) -> (usize, bool) {
        let Some(root) = self.domain(domain) else {
            return (0, false);
        };
        let trail = self.walk(root, entries);
        let reached = trail.last().copied().unwrap_or(root);
        let next = entries.get(trail.len());
        (
            trail.len(),
            next.is_some_and(|it| self.may_take_key(reached, &it.key)),
        )
    }

    fn keys_below(&self, id: NodeId) -> BTreeSet<&str> {
        self.children(id).map(|(_, child)| &*child.key).collect()
    }

    /// Every entry matched, and the last reached this rule.
    pub(super) fn why_no_limit_at(&self, reached: NodeId) -> String {
        let label = self.label(reached);
        let keys = self.keys_below(reached);
        if self.node(reached).trial.is_some() {
            return format!("the rule `{label}` matches, but its limits are only on trial");
        }
        if keys.is_empty() {
            return format!("the rule `{label}` matches, but has no limit");
        }
        let wanted = wanted(&keys);
        format!("`{label}` has no limit of its own; the next level wants {wanted}")
    }

    /// No rule below `reached` takes the entry.
    pub(super) fn why_not_taken(&self, reached: NodeId, entry: &Entry) -> Vec<String> {
        let Entry { key, value } = entry;
        let after = match self.node(reached).parent {
            None => "at the top level".to_owned(),
            Some(_) => format!("after `{}`", self.label(reached)),
        };
        let keys = self.keys_below(reached);
        if keys.is_empty() {
            return vec![format!(
                "there are no rules {after}, so the entry `{entry}` is one too many: \
                 a rule must match every entry"
            )];
        }
        if !keys.contains(key.as_str()) {
            let wanted = wanted(&keys);
            let hint = suggestion(key, keys.into_iter().take(MOST_COMPARED));
            return vec![format!(
                "no rule {after} has the key `{key}`; that level wants {wanted}{hint}"
            )];
        }

        let children = self.children(reached).map(|(_, child)| child);
        let rules: Vec<_> = children.filter(|child| *child.key == *key).collect();
        let values = listed(rules.iter().map(|rule| &*rule.value));
        // Anyone may ask for an explanation, so none may tell how near a secret a guess is.
        let compared = rules.iter().filter(|rule| !rule.is_secret());
        let compared = compared.take(MOST_COMPARED);
        let exact = compared
            .clone()
            .filter(|rule| matches!(rule.matcher, Matcher::Exact));
        let hint = suggestion(value, exact.map(|rule| &*rule.value));
        let mut reasons = vec![format!(
            "no rule {after} takes the value `{value}` for the key `{key}`; \
             that level takes {values}{hint}"
        )];
        let fixes = compared.filter_map(|rule| likely_fix(rule, entry));
        reasons.extend(fixes.take(MOST_LISTED));
        reasons
    }

    /// Searches for an order of `entries` that leads from `parent` to a limit, and leaves them so.
    fn reorder(&self, parent: NodeId, entries: &mut [Entry], steps_left: &mut usize) -> bool {
        if entries.is_empty() {
            return self.node(parent).is_limited();
        }
        for candidate in 0..entries.len() {
            if *steps_left == 0 {
                return false;
            }
            *steps_left -= 1;
            entries.swap(0, candidate);
            if let Some(next) = self.step(parent, &entries[0].key, &entries[0].value)
                && self.reorder(next, &mut entries[1..], steps_left)
            {
                return true;
            }
            entries.swap(0, candidate);
        }
        false
    }
}
