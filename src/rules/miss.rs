//! Says why a descriptor found no limit.

use std::collections::BTreeSet;

use super::{Action, Matcher, NodeId, Rules, nearest};
use crate::descriptor::Entry;

/// How many names a sentence lists.
const MOST_LISTED: usize = 8;
/// How many walks may be spent on trying the entries in other orders.
const MOST_ORDERS: usize = 2_000;
/// How many names a typed one is compared with.
const MOST_COMPARED: usize = 10_000;

fn listed<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    let names: BTreeSet<_> = names.into_iter().collect();
    let shown: Vec<_> = names
        .iter()
        .take(MOST_LISTED)
        .map(|name| format!("`{name}`"))
        .collect();
    match names.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

fn wanted<'a>(keys: impl Iterator<Item = &'a str>) -> String {
    let keys: BTreeSet<_> = keys.collect();
    format!(
        "{} {}",
        if keys.len() == 1 {
            "the key"
        } else {
            "one of the keys"
        },
        listed(keys)
    )
}

fn suggestion<'a>(typed: &str, candidates: impl Iterator<Item = &'a str>) -> String {
    nearest(typed, candidates.take(MOST_COMPARED))
        .map(|meant| format!("; did you mean `{meant}`?"))
        .unwrap_or_default()
}

impl Rules {
    pub(crate) fn why_no_domain(&self, domain: &str) -> String {
        match (
            suggestion(domain, self.domain_names()),
            self.domain_names().len(),
        ) {
            (_, 0) => format!("unknown domain `{domain}`: no domain is loaded"),
            (hint, _) if hint.is_empty() => {
                format!(
                    "unknown domain `{domain}`; the domains are {}",
                    listed(self.domain_names())
                )
            }
            (hint, _) => format!("unknown domain `{domain}`{hint}"),
        }
    }

    /// One sentence for each reason. `trail` is the walk of `entries` from `root`.
    pub(crate) fn why_no_limit(
        &self,
        root: NodeId,
        entries: &[Entry],
        trail: &[NodeId],
    ) -> Vec<String> {
        let reached = trail.last().copied().unwrap_or(root);
        let node = self.node(reached);
        let children = || node.children.iter().map(|id| self.node(*id));
        let keys = || children().map(|child| &*child.key);
        let after = if trail.is_empty() {
            "at the top level".to_owned()
        } else {
            format!("after `{}`", self.label(reached))
        };

        let reason = match entries.get(trail.len()) {
            None if entries.is_empty() => "the descriptor has no entries".to_owned(),
            None if node.children.is_empty() => format!(
                "the rule `{}` matches, but has no limit",
                self.label(reached)
            ),
            None => {
                format!(
                    "`{}` has no limit of its own; the next level wants {}",
                    self.label(reached),
                    wanted(keys())
                )
            }
            Some(entry) if node.children.is_empty() => {
                format!(
                    "there are no rules {after}, so the entry `{entry}` is one too many: a rule must match every entry"
                )
            }
            Some(entry) if keys().any(|key| key == entry.key) => {
                let rivals = || children().filter(|child| *child.key == entry.key);
                let exact = rivals()
                    .filter(|child| matches!(child.matcher, Matcher::Exact))
                    .map(|child| &*child.value);
                let (values, hint) = (
                    listed(rivals().map(|child| &*child.value)),
                    suggestion(&entry.value, exact),
                );
                format!(
                    "no rule {after} takes the value `{}` for the key `{}`; that level takes {values}{hint}",
                    entry.value, entry.key
                )
            }
            Some(entry) => {
                format!(
                    "no rule {after} has the key `{}`; that level wants {}{}",
                    entry.key,
                    wanted(keys()),
                    suggestion(&entry.key, keys())
                )
            }
        };

        let mut reasons = vec![reason];
        let mut order = entries.to_vec();
        if self.reorder(root, &mut order, 0, &mut { MOST_ORDERS }) {
            let order: Vec<_> = order.iter().map(ToString::to_string).collect();
            reasons.push(format!(
                "the entries are in another order than the rules; this order matches: {}",
                order.join(",")
            ));
        }
        reasons
    }

    /// Searches for an order of `entries[placed..]` that leads from `at` to a limit.
    fn reorder(
        &self,
        at: NodeId,
        entries: &mut [Entry],
        placed: usize,
        budget: &mut usize,
    ) -> bool {
        if placed == entries.len() {
            return !matches!(self.node(at).action, Action::Nothing);
        }
        for candidate in placed..entries.len() {
            let Some(left) = budget.checked_sub(1) else {
                return false;
            };
            *budget = left;
            entries.swap(placed, candidate);
            if self
                .walk(at, &entries[placed..=placed])
                .first()
                .is_some_and(|next| self.reorder(*next, entries, placed + 1, budget))
            {
                return true;
            }
            entries.swap(placed, candidate);
        }
        false
    }
}
