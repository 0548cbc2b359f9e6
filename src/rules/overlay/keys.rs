//! Sets the options of the overlay's `keys`.

use super::{index::ItemIndex, item::Item};
use crate::{
    rules::{keys::KeysByDomain, lint::RuleKeys, numbering, spec},
    yaml::Diagnostics,
};

/// What has come of one item.
#[derive(Clone, Default)]
struct Outcome {
    has_domain: bool,
    /// For each of its keys, whether a rule has it, and the warning if none does.
    keys: Vec<(bool, Option<String>)>,
}

/// Returns whether each item is for any of the domains.
pub(super) fn apply(
    items: &[Item],
    domains: &[spec::Domain],
    keys: &mut KeysByDomain,
    diagnostics: &mut Diagnostics,
) -> Vec<bool> {
    let index = ItemIndex::new(&Vec::from_iter(items.iter().map(|item| [item.domain])));
    let mut outcomes = vec![Outcome::default(); items.len()];
    for domain in domains {
        let mut used = None;
        for number in index.candidates(&[&domain.name]) {
            let (item, outcome) = (&items[number], &mut outcomes[number]);
            if !item.is_for(domain) {
                continue;
            }
            outcome.has_domain = true;
            outcome.keys.resize(item.keys.len(), (false, None));
            for (key, (is_used, warning)) in item.keys.iter().zip(&mut outcome.keys) {
                let of_domain = keys.entry(domain.name.clone()).or_default();
                item.set_options(key, of_domain.entry(key.name));
                let used = used.get_or_insert_with(|| RuleKeys::of(&domain.rules));
                *is_used = *is_used || used.has(key.name);
                if !*is_used && warning.is_none() {
                    *warning = used.warning_for(key.name);
                }
            }
        }
    }
    for (item, outcome) in items.iter().zip(&outcomes) {
        if !outcome.has_domain {
            // Requests can come before their domain does, and their secrets must be known by then.
            for key in &item.keys {
                item.set_options(key, keys.entry(String::new()).or_default().entry(key.name));
            }
        }
        // Envoy Gateway's first snapshot is empty.
        if !domains.is_empty() {
            report(item, outcome, diagnostics);
        }
    }
    outcomes.iter().map(|it| it.has_domain).collect()
}

fn report(item: &Item, outcome: &Outcome, diagnostics: &mut Diagnostics) {
    if !outcome.has_domain {
        let pattern = item.domain;
        let message = format!("this item matches nothing: no domain is named `{pattern}`");
        diagnostics.warn(&item.place, message);
    }
    for (key, (is_used, warning)) in item.keys.iter().zip(&outcome.keys) {
        if let (false, Some(warning)) = (is_used, warning) {
            diagnostics.warn(&key.place, warning);
        }
    }
}

/// A secret that is named by its position is in clear after the next edit of the policy.
pub(super) fn warn_of_numbered_secrets(item: &Item, diagnostics: &mut Diagnostics) {
    for key in item.keys.iter().filter(|key| item.makes_secret(key)) {
        if numbering::is_numbered(key.name) && !key.name.contains('*') {
            let message = format!(
                "Envoy Gateway gives `{}` to another header when the policy's rules are \
                 renumbered, and this one's values are then in clear; write `\"rule-*\"`",
                key.name
            );
            diagnostics.warn(&key.place, message);
        }
    }
}
