//! The way back from the text in a counter's key to the rules that count under it.

use super::{NodeId, Rules, matcher::glob, secret};
use crate::model::Entry;

/// What a counter's key says of one entry.
pub(crate) struct KeyPart {
    /// With the value that it is counted under.
    pub entry: Entry,
    /// Its rule's, if the key names that.
    pub pattern: Option<String>,
    /// Whether the value is a shared pattern. `None` in a form of key that does not tell.
    pub is_shared: Option<bool>,
}

pub(crate) struct Owner {
    pub rule: NodeId,
    /// Whether it has the first claim to the text. Another has it only where this one counts apart.
    pub is_first: bool,
}

impl Rules {
    /// The rules below `parent` that may have written this part of a key.
    pub(crate) fn owners(&self, parent: NodeId, part: &KeyPart) -> Vec<Owner> {
        let Entry { key, value } = &part.entry;
        let first = |rule| Owner {
            rule,
            is_first: true,
        };
        if let Some(pattern) = &part.pattern {
            let named = self.children(parent).filter(|(_, rule)| {
                glob::matches(&rule.key, key)
                    && rule.pattern(&part.entry) == **pattern
                    && !rule.flags.share_threshold
            });
            return named.map(|(id, _)| first(id)).collect();
        }
        let mut owners = Vec::new();
        if part.is_shared != Some(false) {
            owners.extend(self.sharing(parent, &part.entry, value).map(first));
        }
        if part.is_shared != Some(true) && self.could_be_counted(parent, &part.entry) {
            let taker = self.step(parent, key, value);
            let mut rules = self.counting_apart(parent, key, value);
            rules.dedup();
            owners.extend(rules.into_iter().map(|rule| Owner {
                rule,
                is_first: Some(rule) == taker,
            }));
        }
        owners
    }

    /// Whether preparing some value gives this one. `level` is any rule of the domain.
    fn could_be_counted(&self, level: NodeId, entry: &Entry) -> bool {
        let options = self.node(level).key_options(&entry.key, &entry.value);
        if options.secret {
            return secret::is_hash(&entry.value);
        }
        options.normalize(&entry.value) == entry.value
    }

    /// Whether a client with this value, which may be a secret's hash, is counted under the entry.
    /// `rule` is the one that took the entry, or else the root.
    pub(crate) fn is_counted_under(&self, value: &str, entry: &Entry, rule: NodeId) -> bool {
        if value == entry.value {
            return true;
        }
        let node = self.node(rule);
        let sent = Entry {
            key: entry.key.clone(),
            value: value.to_owned(),
        };
        if let Some(parent) = node.parent.filter(|_| node.flags.share_threshold) {
            return self.step_unprepared(parent, &sent) == Some(rule);
        }
        let options = node.key_options(&sent.key, value);
        let matched = self.matched(node.parent, &sent, options);
        let counted = match node.parent {
            None => options.network(&matched),
            Some(_) => node.canonical(&matched, options),
        };
        if !options.secret {
            return counted == entry.value;
        }
        let hash = secret::without_tag(&entry.value);
        hash == secret::hash(&counted) || hash == secret::without_tag(value)
    }
}
