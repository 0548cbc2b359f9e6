//! The text that a matched entry is counted under, and when that is another rule's text too.

use std::borrow::Cow;

use super::{
    Matcher, Node, NodeId, Rules,
    describe::joined,
    keys::KeyOptions,
    matcher::{glob, path},
};
use crate::{algorithm::Policy, descriptor::Entry};

/// What the form of a counter's key keeps apart by itself.
#[derive(Clone, Copy)]
pub(crate) struct KeyForm<'a> {
    /// Whether a shared pattern differs from a value with the same text.
    pub marks_patterns: bool,
    /// Whether a rule with this policy, given the same entries, could get the same key.
    pub is_shared_with: &'a dyn Fn(&Policy) -> bool,
}

impl Node {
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
        let options = self.key_options(&entry.key);
        if options.secret {
            // It is the hash of the canonical value.
            return entry.value.as_str().into();
        }
        self.canonical(&entry.value, options)
    }

    /// The value that an entry of this domain is counted under when its limit is an override.
    pub fn counted_without_rule<'a>(&self, entry: &'a Entry) -> Cow<'a, str> {
        self.key_options(&entry.key).network(&entry.value)
    }

    /// The one text for all the values that count as this one.
    pub(super) fn canonical<'v>(&self, value: &'v str, options: KeyOptions) -> Cow<'v, str> {
        match self.matcher {
            Matcher::Exact => value.into(),
            Matcher::Path => path::without_query(value).into(),
            Matcher::Cidr(range) => options.network_within(value, range.prefix_len()),
            _ => options.network(value),
        }
    }
}

impl Rules {
    /// Whether `counted`, the text that a rule gives `entry`, belongs to one of its siblings.
    ///
    /// `/login?x` is counted as `/login` under `/{page}`, and an exact `/login` may stand beside
    /// that rule. `next` is the entry that follows.
    pub(crate) fn belongs_to_sibling(
        &self,
        id: NodeId,
        entry: &Entry,
        next: Option<&Entry>,
        counted: &str,
        form: KeyForm,
    ) -> bool {
        let node = self.node(id);
        let Some(parent) = node.parent.filter(|_| !node.flags.share_threshold) else {
            return false;
        };
        if counted != entry.value {
            let owner = self.step(parent, &entry.key, counted);
            // Several patterns can each take a part of one network.
            if node.key_options(&entry.key).has_prefix() && owner != Some(id) {
                return true;
            }
            if let Some(owner) = owner.filter(|owner| *owner != id)
                && !self.node(owner).flags.share_threshold
                && self.may_count(owner, next, form)
            {
                return true;
            }
        }
        if form.marks_patterns {
            return false;
        }
        let Some(level) = &self.node(parent).level else {
            return false;
        };
        level.shared_under(counted).iter().any(|other| {
            let sibling = self.node(*other);
            glob::matches(&sibling.key, &entry.key)
                && sibling.pattern(entry) == counted
                && self.may_count(*other, next, form)
        })
    }

    /// Whether a counter of the same form can lie at this rule, or below it if an entry follows.
    fn may_count(&self, id: NodeId, next: Option<&Entry>, form: KeyForm) -> bool {
        let node = self.node(id);
        match next {
            None => node.policy().is_some_and(|it| (form.is_shared_with)(it)),
            Some(next) => node.level.as_ref().is_some_and(|it| it.may_take(&next.key)),
        }
    }
}
