//! Follows a descriptor's entries down the tree.

use smallvec::SmallVec;

use super::{
    Matcher, NodeId, RuleNode, Rules,
    matcher::{address, glob, templates::Templates},
    secret,
};
use crate::model::Entry;

/// The rules that a walk passed, one for each entry that matched.
pub(crate) type Trail = SmallVec<[NodeId; 4]>;

impl RuleNode {
    /// Whether a wildcard or a regex takes the entry.
    fn fits(&self, key: &str, value: &str) -> bool {
        match &self.matcher {
            Matcher::Regex(regex) => regex.is_match(value),
            _ => self.wildcard_fits(key, value),
        }
    }

    /// Whether its pattern would take another rule's value, if that rule were not there.
    pub(super) fn takes_value_of(&self, other: &Self) -> bool {
        let value = other.matched_value();
        match &self.matcher {
            Matcher::Exact => false,
            Matcher::Cidr(range) => address::parse(value).is_some_and(|it| range.contains(&it)),
            Matcher::Path => {
                let mut templates = Templates::default();
                templates.insert(self.matched_value(), ());
                templates.find(value).is_some()
            }
            _ => self.fits(&other.key, value),
        }
    }

    pub(super) fn wildcard_fits(&self, key: &str, value: &str) -> bool {
        if !glob::matches(&self.key, key) {
            return false;
        }
        let pattern = self.matched_value();
        if pattern.is_empty() {
            return true;
        }
        if *self.key == *key {
            return glob::matches(pattern, value);
        }
        // Which options apply to the value under a wildcard key is known only now.
        glob::matches(&self.key_options(key, value).normalize(pattern), value)
    }
}

impl Rules {
    /// Follows prepared entries down from a root for as long as they match, with no backtracking.
    pub(crate) fn walk(&self, root: NodeId, entries: &[Entry]) -> Trail {
        let mut trail = Trail::new();
        let mut parent = root;
        for entry in entries {
            let Some(next) = self.step(parent, &entry.key, &entry.value) else {
                break;
            };
            trail.push(next);
            parent = next;
        }
        trail
    }

    pub(crate) fn may_take_key(&self, parent: NodeId, key: &str) -> bool {
        let level = self.node(parent).level.as_ref();
        level.is_some_and(|level| level.may_take_key(key))
    }

    /// The rule below `parent` that takes a prepared entry.
    pub(super) fn step(&self, parent: NodeId, key: &str, value: &str) -> Option<NodeId> {
        let parent = self.node(parent);
        let level = parent.level.as_ref()?;
        if !parent.key_options(key, value).secret {
            return level.find(key, value, value, |id| self.node(id).fits(key, value));
        }
        let Some(tag) = secret::tag_of(value) else {
            return level.find_without_patterns(key, value);
        };
        let rule = *level.by_tag.get(tag)?;
        glob::matches(&self.node(rule).key, key).then_some(rule)
    }

    /// The rule that takes a secret value. Exact rules are known by their hashes.
    pub(super) fn step_by_secret(
        &self,
        parent: NodeId,
        key: &str,
        value: &str,
        hash: &str,
    ) -> Option<NodeId> {
        let level = self.node(parent).level.as_ref()?;
        level.find(key, hash, value, |id| self.node(id).fits(key, value))
    }
}
