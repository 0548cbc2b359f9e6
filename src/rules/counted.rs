//! The text that a matched entry is counted under, and when that is another rule's text too.

use std::{borrow::Cow, collections::BTreeSet};

use super::{
    Matcher, NodeId, RuleNode, Rules,
    keys::KeyOptions,
    matcher::{glob, path},
    tree::joined,
};
use crate::model::{Descriptor, Entry};

/// What the form of a counter's key keeps apart by itself.
#[derive(Clone, Copy)]
pub(crate) struct KeyForm<'a> {
    /// Whether a shared pattern differs from a value with the same text.
    pub marks_patterns: bool,
    /// Whether this rule, given the same entries, could get the same key.
    pub is_shared_with: &'a dyn Fn(&RuleNode) -> bool,
}

impl RuleNode {
    /// What stands for all the values that this rule matches, in keys and in stat names.
    pub fn pattern(&self, entry: &Entry) -> Cow<'_, str> {
        // The reference only strips the request's own key from its joined pattern.
        if *self.key == entry.key {
            Cow::Borrowed(&self.value)
        } else {
            joined(&self.key, '_', &self.value).into()
        }
    }

    /// The value that a matched entry is counted under.
    pub fn counted_value<'a>(&'a self, entry: &'a Entry) -> Cow<'a, str> {
        if self.flags.share_threshold {
            return self.pattern(entry);
        }
        let options = self.key_options(&entry.key, &entry.value);
        if options.secret {
            // It is the hash of the canonical value.
            return entry.value.as_str().into();
        }
        self.canonical(&entry.value, options)
    }

    /// Whether it may count several values under one text, even with no prefix or sharing.
    pub fn respells_values(&self) -> bool {
        matches!(self.matcher, Matcher::Path | Matcher::Cidr(_))
    }

    /// The one text for all the values that count as this one.
    pub fn canonical<'v>(&self, value: &'v str, options: KeyOptions) -> Cow<'v, str> {
        match self.matcher {
            Matcher::Exact => value.into(),
            Matcher::Path => path::without_query(value).into(),
            Matcher::Cidr(range) => options.network_within(value, range.prefix_len()),
            _ => options.network(value),
        }
    }
}

impl Rules {
    /// The value that an entry is counted under when its limit is an override.
    pub(crate) fn counted_without_rule<'a>(&self, domain: &str, entry: &'a Entry) -> Cow<'a, str> {
        self.key_options(domain, entry).network(&entry.value)
    }

    /// A prepared descriptor as its counter names the client: by its network, say, or with no port.
    pub(crate) fn as_counted<'d>(
        &self,
        domain: &str,
        descriptor: &'d Descriptor,
        trail: &[NodeId],
    ) -> Cow<'d, Descriptor> {
        let mut client = Cow::Borrowed(descriptor);
        for (position, entry) in descriptor.entries.iter().enumerate() {
            let counted = match trail.get(position) {
                Some(rule) => self.spelling_for(*rule, entry),
                None => self.counted_without_rule(domain, entry),
            };
            if counted != entry.value {
                client.to_mut().entries[position].value = counted.into_owned();
            }
        }
        client
    }

    /// The canonical value, unless a command that was given it would reach another rule.
    fn spelling_for<'e>(&self, rule: NodeId, entry: &'e Entry) -> Cow<'e, str> {
        let node = self.node(rule);
        let options = node.key_options(&entry.key, &entry.value);
        let canonical = node.canonical(&entry.value, options);
        let reached = || self.step(node.parent?, &entry.key, &canonical);
        if canonical == entry.value || reached() == Some(rule) {
            canonical
        } else {
            entry.value.as_str().into()
        }
    }

    /// Whether `counted`, the text that a rule gives an entry, would put it on a sibling's counter.
    ///
    /// `/login?x` is counted as `/login` under `/{page}`, and an exact `/login` may stand beside
    /// that rule. `trail` starts at the rule, and `entries` at its entry.
    pub(crate) fn belongs_to_sibling(
        &self,
        trail: &[NodeId],
        entries: &[Entry],
        counted: &str,
        form: KeyForm,
    ) -> bool {
        let ([id, trail @ ..], [entry, entries @ ..]) = (trail, entries) else {
            return false;
        };
        let node = self.node(*id);
        let Some(parent) = node.parent.filter(|_| !node.flags.share_threshold) else {
            return false;
        };
        let collides = |sibling: NodeId| self.counts_alike(sibling, trail, entries, form);
        if counted != entry.value {
            let owner = self.step(parent, &entry.key, counted);
            // Several patterns can each take a part of one network.
            if node.key_options(&entry.key, &entry.value).has_prefix() && owner != Some(*id) {
                return true;
            }
            if let Some(owner) = owner.filter(|owner| owner != id)
                && !self.node(owner).flags.share_threshold
                && collides(owner)
            {
                return true;
            }
        }
        !form.marks_patterns && self.sharing(parent, entry, counted).any(collides)
    }

    /// Whether a counter at or below `other` can have the texts that `trail` gives `entries`.
    fn counts_alike(
        &self,
        other: NodeId,
        trail: &[NodeId],
        entries: &[Entry],
        form: KeyForm,
    ) -> bool {
        let ([id, trail @ ..], [entry, entries @ ..]) = (trail, entries) else {
            return (form.is_shared_with)(self.node(other));
        };
        let node = self.node(*id);
        let counted = node.counted_value(entry);
        let mut rules = BTreeSet::new();
        if node.flags.share_threshold || !form.marks_patterns {
            rules.extend(self.sharing(other, entry, &counted));
        }
        if !node.flags.share_threshold || !form.marks_patterns {
            rules.extend(self.counting_apart(other, &entry.key, &counted));
        }
        let mut rules = rules.into_iter();
        rules.any(|rule| self.counts_alike(rule, trail, entries, form))
    }

    /// The rules below `parent` that count all their values under this text.
    pub(super) fn sharing(
        &self,
        parent: NodeId,
        entry: &Entry,
        text: &str,
    ) -> impl Iterator<Item = NodeId> {
        let level = self.node(parent).level.as_deref();
        let candidates = level.map_or(&[][..], |level| level.shared_under(text));
        candidates.iter().copied().filter(move |id| {
            let rule = self.node(*id);
            glob::matches(&rule.key, &entry.key) && rule.pattern(entry) == text
        })
    }

    /// The rules below `parent` that can count some spelling of a value under this text.
    pub(super) fn counting_apart(&self, parent: NodeId, key: &str, text: &str) -> Vec<NodeId> {
        let parent_node = self.node(parent);
        let options = parent_node.key_options(key, text);
        let mut rules = Vec::new();
        if let Some(level) = &parent_node.level {
            rules.extend(level.find_respelling(key, text));
        }
        rules.extend(self.step(parent, key, text));
        rules.retain(|id| {
            let rule = self.node(*id);
            !rule.flags.share_threshold && rule.canonical(text, options) == text
        });
        rules
    }
}
