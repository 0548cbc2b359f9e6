//! Counts the descriptors of a replay that reach no rule.

use std::{cmp::Reverse, collections::BTreeMap};

use crate::{
    model::{Descriptor, text::counted},
    rules::Rules,
};

const MOST_KINDS: usize = 100;
const MOST_DESCRIBED: usize = 5;

#[derive(Default)]
pub(super) struct Unmatched {
    pub total: u64,
    /// By their domain and their keys.
    kinds: BTreeMap<(String, String), Kind>,
}

struct Kind {
    count: u64,
    /// Those of the first.
    reasons: Vec<String>,
}

impl Unmatched {
    /// Takes a descriptor whose secrets are hashed.
    pub fn add(&mut self, rules: &Rules, domain: &str, descriptor: &Descriptor) {
        self.total += 1;
        let keys = Vec::from_iter(descriptor.entries.iter().map(|it| it.key.as_str()));
        let name = (domain.to_owned(), keys.join(","));
        if let Some(kind) = self.kinds.get_mut(&name) {
            kind.count += 1;
        } else if self.kinds.len() < MOST_KINDS {
            let reasons = rules.why_no_limit(domain, &descriptor.entries);
            self.kinds.insert(name, Kind { count: 1, reasons });
        }
    }

    /// A sentence for each of the most frequent kinds.
    pub fn describe(&self) -> Vec<String> {
        let mut kinds = Vec::from_iter(&self.kinds);
        kinds.sort_by_key(|(_, kind)| Reverse(kind.count));
        kinds.truncate(MOST_DESCRIBED);
        let sentence = |((domain, keys), kind): (&(String, String), &Kind)| {
            let (count, reasons) = (counted(kind.count, "descriptor"), kind.reasons.join("; "));
            format!("{count} with `{keys}` in the domain `{domain}` reached no rule: {reasons}")
        };
        kinds.into_iter().map(sentence).collect()
    }
}
