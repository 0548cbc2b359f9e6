//! Compiled rules, and the walk that matches a descriptor.

use std::{borrow::Cow, sync::Arc};

use foldhash::HashMap;
use serde_json::{Map, Value};
use smallvec::SmallVec;

use super::{
    Diagnostic, Matcher, Place,
    matcher::{Level, glob_matches},
    spec::Flags,
};
use crate::{algorithm::Policy, descriptor::Entry};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeId(pub usize);

#[derive(Debug)]
pub(crate) enum Action {
    Nothing,
    Unlimited { name: Option<Arc<str>> },
    Limit(Arc<Policy>),
}

/// A rule, or the root of a domain, whose key is the domain's name.
#[derive(Debug)]
pub(crate) struct Node {
    pub place: Place,
    pub parent: Option<NodeId>,
    pub key: Box<str>,
    pub value: Box<str>,
    pub matcher: Matcher,
    pub flags: Flags,
    pub action: Action,
    pub replaces: Vec<(Place, String)>,
    pub metadata: Option<Map<String, Value>>,
    /// In file order.
    pub children: Vec<NodeId>,
    pub(super) level: Option<Box<Level>>,
}

impl Node {
    /// Whether a wildcard or a regex takes the entry.
    fn fits(&self, entry: &Entry) -> bool {
        match &self.matcher {
            Matcher::Regex(regex) => regex.is_match(&entry.value),
            _ => self.wildcard_fits(&entry.key, &entry.value),
        }
    }

    pub(super) fn wildcard_fits(&self, key: &str, value: &str) -> bool {
        glob_matches(&self.key, key) && (self.value.is_empty() || glob_matches(&self.value, value))
    }

    /// `key` or `key=value`.
    pub fn label(&self) -> String {
        self.joined('=')
    }

    fn joined(&self, separator: char) -> String {
        if self.value.is_empty() {
            self.key.to_string()
        } else {
            format!("{}{separator}{}", self.key, self.value)
        }
    }

    /// What stands for all the values that this rule matches, in keys and in stat names.
    pub fn pattern(&self, entry: &Entry) -> Cow<'_, str> {
        // The reference only strips the request's own key from its joined pattern.
        if *self.key == entry.key {
            Cow::Borrowed(&self.value)
        } else {
            self.joined('_').into()
        }
    }

    /// The value that a matched entry is counted under.
    pub fn counted_value<'a>(&'a self, entry: &'a Entry) -> Cow<'a, str> {
        if self.flags.share_threshold {
            self.pattern(entry)
        } else {
            self.matcher.canonical(&entry.value)
        }
    }

    pub fn policy(&self) -> Option<&Arc<Policy>> {
        match &self.action {
            Action::Limit(policy) => Some(policy),
            _ => None,
        }
    }

    /// The names that `replaces` can refer to this rule by.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let unlimited = if let Action::Unlimited { name } = &self.action {
            name.as_deref()
        } else {
            None
        };
        let limits = self.policy().into_iter().flat_map(|policy| &policy.limits);
        limits
            .filter_map(|limit| limit.name.as_deref())
            .chain(unlimited)
    }

    /// What the rule does, in words.
    pub fn describe(&self) -> String {
        let mut parts = match &self.action {
            Action::Nothing => return "no limit".into(),
            Action::Unlimited { .. } => vec!["unlimited".to_owned()],
            Action::Limit(policy) => policy.limits.iter().map(ToString::to_string).collect(),
        };
        parts.extend(
            self.policy()
                .and_then(|policy| policy.sync_interval)
                .map(|interval| format!("synced every {interval:?}")),
        );
        parts.extend(self.names().map(|name| format!("named {name}")));
        parts.extend(
            self.replaces
                .iter()
                .map(|(_, name)| format!("replaces {name}")),
        );
        let flags = [
            ("shadow_mode", self.flags.shadow_mode),
            ("quota_mode", self.flags.quota_mode),
            ("share_threshold", self.flags.share_threshold),
        ];
        parts.extend(
            flags
                .into_iter()
                .filter(|(_, set)| *set)
                .map(|(name, _)| name.to_owned()),
        );
        parts.join("; ")
    }
}

/// The rules that a walk passed, one for each entry that matched.
pub(crate) type Trail = SmallVec<[NodeId; 4]>;

/// A validated set of rules, for any number of domains.
#[derive(Debug, Default)]
pub struct Rules {
    pub(super) domains: HashMap<Box<str>, NodeId>,
    /// Parents come before their children.
    pub(super) nodes: Vec<Node>,
    pub(crate) warnings: Vec<Diagnostic>,
}

impl Rules {
    pub(crate) fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.0]
    }

    pub(crate) fn nodes(&self) -> impl ExactSizeIterator<Item = (NodeId, &Node)> {
        self.nodes
            .iter()
            .enumerate()
            .map(|(index, node)| (NodeId(index), node))
    }

    /// The rules that have a limit, or are unlimited.
    pub(crate) fn limited(&self) -> impl Iterator<Item = (NodeId, &Node)> {
        self.nodes()
            .filter(|(_, node)| !matches!(node.action, Action::Nothing))
    }

    pub(crate) fn domain(&self, name: &str) -> Option<NodeId> {
        self.domains.get(name).copied()
    }

    pub(crate) fn domain_names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.domains.keys().map(AsRef::as_ref)
    }

    /// "3 rules in 1 domain".
    pub(crate) fn summary(&self) -> String {
        let counted = |count: usize, noun: &str| {
            format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
        };
        format!(
            "{} in {}",
            counted(self.limited().count(), "rule"),
            counted(self.domains.len(), "domain")
        )
    }

    /// Follows the entries down from a domain's root for as long as they match. There is no backtracking.
    pub(crate) fn walk(&self, root: NodeId, entries: &[Entry]) -> Trail {
        let mut trail = Trail::new();
        let mut at = root;
        for entry in entries {
            let level = self.node(at).level.as_ref();
            let Some(next) = level.and_then(|level| {
                level.find(&entry.key, &entry.value, |id| self.node(id).fits(entry))
            }) else {
                break;
            };
            trail.push(next);
            at = next;
        }
        trail
    }

    /// The domain's root, and then each rule down to `id`.
    pub(crate) fn lineage(&self, id: NodeId) -> Vec<&Node> {
        let mut lineage: Vec<_> =
            std::iter::successors(Some(self.node(id)), |node| Some(self.node(node.parent?)))
                .collect();
        lineage.reverse();
        lineage
    }

    /// The rule's path as people read it: `plan=free,user`.
    pub(crate) fn label(&self, id: NodeId) -> String {
        self.lineage(id)
            .iter()
            .skip(1)
            .map(|node| node.label())
            .collect::<Vec<_>>()
            .join(",")
    }

    /// The rule's path as the reference prints it: `shop.plan_free.user`.
    pub(crate) fn dotted_path(&self, id: NodeId) -> String {
        self.lineage(id)
            .iter()
            .map(|node| node.joined('_'))
            .collect::<Vec<_>>()
            .join(".")
    }
}
