//! Finds the rule for one entry among the rules of one level.

use foldhash::HashMap;
use smallvec::SmallVec;

use super::{Matcher, ranges::Ranges, templates::Templates};
use crate::rules::{Node, NodeId};

/// The rules of one level, indexed.
#[derive(Debug, Default)]
pub(in crate::rules) struct Level {
    by_key: HashMap<Box<str>, Values>,
    /// In file order.
    wildcard_keys: Vec<NodeId>,
    /// The rules with `share_threshold`, by the text that they count under.
    shared: HashMap<Box<str>, SmallVec<[NodeId; 1]>>,
    /// The rules that may take a secret value.
    pub by_tag: HashMap<Box<str>, NodeId>,
}

/// The rules of one level that have the same key.
#[derive(Debug, Default)]
struct Values {
    exact: HashMap<Box<str>, NodeId>,
    paths: Option<Box<Templates<NodeId>>>,
    ranges: Option<Box<Ranges>>,
    /// Wildcards and regexes, in file order.
    patterns: Vec<NodeId>,
    any: Option<NodeId>,
}

impl Level {
    /// Adds a rule. If an earlier one means the same, that one stays, and is returned.
    pub fn insert(&mut self, id: NodeId, node: &Node) -> Option<NodeId> {
        if node.is_secret() {
            self.by_tag.entry(node.tag().into()).or_insert(id);
        }
        if matches!(node.matcher, Matcher::WildcardKey) {
            self.wildcard_keys.push(id);
            if node.value.is_empty() {
                return None;
            }
        }
        let values = self.by_key.entry(node.key.clone()).or_default();
        if matches!(node.matcher, Matcher::Wildcard | Matcher::Regex(_)) {
            values.patterns.push(id);
        }
        let kept = match node.matcher {
            // As in the reference, an entry that spells out a wildcard is an exact match for it.
            Matcher::Exact | Matcher::Wildcard | Matcher::WildcardKey => {
                *values.exact.entry(node.value.clone()).or_insert(id)
            }
            Matcher::Path => {
                let paths = values.paths.get_or_insert_default();
                paths.insert(node.matched_value(), id)
            }
            Matcher::Cidr(range) => values.ranges.get_or_insert_default().insert(range, id),
            Matcher::Regex(_) => id,
            Matcher::Any => *values.any.get_or_insert(id),
        };
        (kept != id).then_some(kept)
    }

    pub fn share(&mut self, text: String, id: NodeId) {
        self.shared.entry(text.into()).or_default().push(id);
    }

    pub fn shared_under(&self, text: &str) -> &[NodeId] {
        self.shared.get(text).map_or(&[], |ids| ids)
    }

    /// The path template and the range that take a value, whether or not another rule comes first.
    pub fn find_respelling(&self, key: &str, value: &str) -> impl Iterator<Item = NodeId> {
        let values = self.by_key.get(key);
        let path = values.and_then(|values| values.paths.as_ref()?.find(value));
        let range = values.and_then(|values| values.ranges.as_ref()?.find(value));
        path.into_iter().chain(range)
    }

    /// `shown` is the value, or its hash if it is a secret. `fits` tries a wildcard or a regex.
    pub fn find(
        &self,
        key: &str,
        shown: &str,
        value: &str,
        fits: impl Fn(NodeId) -> bool,
    ) -> Option<NodeId> {
        let first_fit = |ids: &[NodeId]| ids.iter().copied().find(|id| fits(*id));
        let Some(values) = self.by_key.get(key) else {
            return first_fit(&self.wildcard_keys);
        };
        if let Some(id) = values.exact.get(shown) {
            return Some(*id);
        }
        if let Some(id) = values.paths.as_ref().and_then(|paths| paths.find(value)) {
            return Some(id);
        }
        if let Some(id) = values.ranges.as_ref().and_then(|ranges| ranges.find(value)) {
            return Some(id);
        }
        // Ids grow in file order.
        let patterns = [first_fit(&values.patterns), first_fit(&self.wildcard_keys)];
        patterns.into_iter().flatten().min().or(values.any)
    }

    /// The exact rule, or else the bare key.
    pub fn find_without_patterns(&self, key: &str, shown: &str) -> Option<NodeId> {
        let values = self.by_key.get(key)?;
        values.exact.get(shown).copied().or(values.any)
    }
}
