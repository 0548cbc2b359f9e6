//! Finds the rule for one entry among the rules of one level.

use std::collections::BTreeSet;

use foldhash::HashMap;
use ipnet::IpNet;
use smallvec::SmallVec;

use super::matcher::{Matcher, address, templates::Templates};

/// Ids grow in file order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeId(pub usize);

/// The rules of one level, indexed.
#[derive(Debug, Default)]
pub(super) struct Level {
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
    pub fn insert(
        &mut self,
        id: NodeId,
        key: &str,
        shown: &str,
        value: &str,
        matcher: &Matcher,
    ) -> Option<NodeId> {
        if matches!(matcher, Matcher::WildcardKey) {
            self.wildcard_keys.push(id);
            if shown.is_empty() {
                return None;
            }
        }
        let values = self.by_key.entry(key.into()).or_default();
        if matches!(matcher, Matcher::Wildcard | Matcher::Regex(_)) {
            values.patterns.push(id);
        }
        let kept = match *matcher {
            // As in the reference, an entry that spells out a wildcard is an exact match for it.
            Matcher::Exact | Matcher::Wildcard | Matcher::WildcardKey => {
                *values.exact.entry(shown.into()).or_insert(id)
            }
            Matcher::Path => {
                let paths = values.paths.get_or_insert_default();
                paths.insert(value, id)
            }
            Matcher::Cidr(range) => values.ranges.get_or_insert_default().insert(range, id),
            Matcher::Regex(_) => id,
            Matcher::Any => *values.any.get_or_insert(id),
        };
        (kept != id).then_some(kept)
    }

    /// Whether some rule may take an entry with this key.
    pub fn may_take_key(&self, key: &str) -> bool {
        self.by_key.contains_key(key) || !self.wildcard_keys.is_empty()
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
        let patterns = [first_fit(&values.patterns), first_fit(&self.wildcard_keys)];
        patterns.into_iter().flatten().min().or(values.any)
    }

    /// The exact rule, or else the bare key.
    pub fn find_without_patterns(&self, key: &str, shown: &str) -> Option<NodeId> {
        let values = self.by_key.get(key)?;
        values.exact.get(shown).copied().or(values.any)
    }
}

/// IPv4 and IPv6 ranges, where the longest prefix wins.
///
/// A lookup costs one probe for each prefix length in use, however many ranges there are.
#[derive(Debug, Default)]
struct Ranges {
    rules: HashMap<IpNet, NodeId>,
    lengths: BTreeSet<u8>,
}

impl Ranges {
    /// Returns the rule that has the range: this one, unless an earlier one does.
    fn insert(&mut self, range: IpNet, id: NodeId) -> NodeId {
        self.lengths.insert(range.prefix_len());
        *self.rules.entry(range).or_insert(id)
    }

    /// The narrowest range that holds all of an address or a network.
    fn find(&self, text: &str) -> Option<NodeId> {
        let network = address::parse(text)?;
        let mut lengths = self.lengths.range(..=network.prefix_len()).rev();
        lengths.find_map(|length| self.rules.get(&address::widen(network, *length)).copied())
    }
}
