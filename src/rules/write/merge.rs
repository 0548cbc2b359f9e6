//! Makes one document of a merged domain's several, so that it loads with no setting.

use std::collections::{BTreeMap, hash_map::Entry};

use foldhash::HashMap;

use crate::rules::spec::{self, Draft};

pub(super) struct Document {
    pub domain: spec::Domain,
    pub keys: Vec<spec::Key>,
}

/// In the order of their names.
pub(super) fn by_domain(draft: Draft) -> impl Iterator<Item = Document> {
    let mut documents = BTreeMap::<String, Document>::new();
    for mut domain in draft.domains {
        let rules = std::mem::take(&mut domain.rules);
        let keys = Vec::new();
        let entry = documents.entry(domain.name.clone());
        let document = entry.or_insert(Document { domain, keys });
        document.domain.rules.extend(rules);
    }
    let mut seen = foldhash::HashSet::default();
    for key in draft.keys {
        let is_new = seen.insert((key.domain.clone(), key.name.clone()));
        if let Some(document) = documents.get_mut(&key.domain).filter(|_| is_new) {
            document.keys.push(key);
        }
    }
    documents.into_values().map(|mut document| {
        merge(&mut document.domain.rules);
        document
    })
}

fn merge(rules: &mut Vec<spec::Rule>) {
    let mut positions = HashMap::default();
    for rule in std::mem::take(rules) {
        match positions.entry((rule.key.clone(), rule.value.clone())) {
            Entry::Occupied(first) => join(&mut rules[*first.get()], rule),
            Entry::Vacant(vacant) => {
                vacant.insert(rules.len());
                rules.push(rule);
            }
        }
    }
    for rule in rules {
        merge(&mut rule.children);
    }
}

/// Two flags shape the rules below, and hold whoever states them. All else goes with the limit.
fn join(first: &mut spec::Rule, mut later: spec::Rule) {
    first.children.append(&mut later.children);
    if later.has_limits() {
        std::mem::swap(first, &mut later);
        first.children = later.children;
    }
    first.flags.share_threshold |= later.flags.share_threshold;
    first.flags.value_to_metric |= later.flags.value_to_metric;
}
