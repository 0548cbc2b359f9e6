//! Compiled rules: a tree for each domain.

use std::{collections::BTreeSet, sync::Arc};

use foldhash::HashMap;
use serde_json::{Map, Value};

use super::{
    Matcher,
    keys::{DomainKeys, KeyOptions},
    level::{Level, NodeId},
    secret,
    spec::{Flags, Numbering},
};
use crate::{
    algorithm::{Leasing, Policy},
    model::Entry,
    yaml::{Diagnostic, Place},
};

#[derive(Debug, Default)]
pub(crate) enum Action {
    #[default]
    Nothing,
    Unlimited {
        name: Option<Arc<str>>,
        leasing: Option<Leasing>,
    },
    Limit(Arc<Policy>),
}

/// A rule, or the root of a domain, whose key is the domain's name.
#[derive(Debug, Default)]
pub(crate) struct RuleNode {
    pub place: Place,
    pub parent: Option<NodeId>,
    pub key: Box<str>,
    /// As it may be shown: normalized, and hashed if it is a secret.
    pub value: Box<str>,
    /// `None` where they are all the same as `value`.
    pub(super) spellings: Option<Box<Spellings>>,
    pub matcher: Matcher,
    /// Those of its domain, if that has any.
    pub(super) keys: Option<Arc<DomainKeys>>,
    pub flags: Flags,
    pub action: Action,
    /// Its `trial_limits`.
    pub trial: Option<Arc<Policy>>,
    pub replaces: Vec<(Place, String)>,
    pub metadata: Option<Map<String, Value>>,
    pub(super) overlaid_by: Vec<Place>,
    /// In file order.
    pub children: Vec<NodeId>,
    pub(super) level: Option<Box<Level>>,
}

/// The forms of a rule's value that may be secret, and so are never shown.
pub(super) struct Spellings {
    pub stated: Box<str>,
    pub normalized: Box<str>,
}

impl std::fmt::Debug for Spellings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Spellings").finish_non_exhaustive()
    }
}

impl RuleNode {
    /// A node with no value, no limit and no place in a tree yet.
    pub(super) fn new(place: &Place, key: &str, keys: Option<Arc<DomainKeys>>) -> Self {
        Self {
            place: place.clone(),
            key: key.into(),
            keys,
            ..Self::default()
        }
    }

    /// `key` or `key=value`.
    pub fn label(&self) -> String {
        joined(&self.key, '=', &self.value)
    }

    /// The value as its source has it.
    pub(super) fn stated_value(&self) -> &str {
        self.spellings.as_ref().map_or(&self.value, |it| &it.stated)
    }

    /// The value that entries are compared with.
    pub(super) fn matched_value(&self) -> &str {
        match &self.spellings {
            Some(spellings) => &spellings.normalized,
            None => &self.value,
        }
    }

    /// How its domain reads an entry.
    pub fn key_options(&self, key: &str, value: &str) -> KeyOptions {
        match &self.keys {
            Some(keys) => keys.get(key, value),
            None => KeyOptions::default(),
        }
    }

    pub(super) fn is_secret(&self) -> bool {
        let hides = |keys: &Arc<DomainKeys>| keys.hides(&self.key, self.stated_value());
        self.keys.as_ref().is_some_and(hides)
    }

    /// What follows the hash of a secret value that this rule's pattern took.
    pub(super) fn tag(&self) -> String {
        secret::tag(&self.label())
    }

    /// Stands for its value as the source has it, whether or not that is a secret.
    pub fn value_digest(&self) -> String {
        secret::tag(self.stated_value())
    }

    pub fn policy(&self) -> Option<&Arc<Policy>> {
        match &self.action {
            Action::Limit(policy) => Some(policy),
            Action::Nothing | Action::Unlimited { .. } => None,
        }
    }

    /// An unlimited rule holds leases only for a client that an exception limits.
    pub fn leasing(&self) -> Option<&Leasing> {
        match &self.action {
            Action::Limit(policy) => policy.leasing.as_ref(),
            Action::Unlimited { leasing, .. } => leasing.as_ref(),
            Action::Nothing => self.trial.as_ref()?.leasing.as_ref(),
        }
    }

    /// Whether it has a limit, in force or on trial, or is unlimited.
    pub fn is_limited(&self) -> bool {
        !matches!(self.action, Action::Nothing) || self.trial.is_some()
    }

    /// The names that `replaces` can refer to this rule by.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let unlimited = match &self.action {
            Action::Unlimited { name, .. } => name.as_deref(),
            Action::Nothing | Action::Limit(_) => None,
        };
        let limits = self.policy().into_iter().flat_map(|policy| &policy.limits);
        let named = limits.filter_map(|limit| limit.name.as_deref());
        named.chain(unlimited)
    }
}

/// A validated set of rules, for any number of domains.
///
/// ```
/// let rules = "
/// domain: shop
/// descriptors: [{key: user, rate_limit: {unit: minute, requests_per_unit: 60}}]";
/// let limiter = headgate::Limiter::new(headgate::Rules::from_yaml(rules)?);
/// # Ok::<(), headgate::RuleError>(())
/// ```
#[derive(Debug, Default)]
pub struct Rules {
    pub(super) domains: HashMap<Box<str>, NodeId>,
    /// Parents come before their children.
    pub(super) nodes: Vec<RuleNode>,
    /// Whether any domain has `keys`.
    pub(super) has_keys: bool,
    pub(super) has_leases: bool,
    pub(crate) has_replaces: bool,
    pub(crate) has_trials: bool,
    /// Without a `resizable` rule, a descriptor with an override needs no walk.
    pub(crate) has_resizable: bool,
    /// The keys that are secret in any domain. A request with a mistyped domain holds them too.
    pub(super) secret_keys: DomainKeys,
    pub(super) per_second_store: bool,
    /// For the limits that requests and exceptions bring.
    pub(crate) calendar_months: bool,
    /// For the topmost rules that are named by their position.
    pub(super) numberings: HashMap<NodeId, Numbering>,
    pub(crate) warnings: Vec<Diagnostic>,
}

impl Rules {
    pub(crate) fn node(&self, id: NodeId) -> &RuleNode {
        &self.nodes[id.0]
    }

    pub(crate) fn nodes(&self) -> impl ExactSizeIterator<Item = (NodeId, &RuleNode)> {
        let numbered = self.nodes.iter().enumerate();
        numbered.map(|(index, node)| (NodeId(index), node))
    }

    pub(super) fn children(&self, id: NodeId) -> impl Iterator<Item = (NodeId, &RuleNode)> {
        let ids = self.node(id).children.iter();
        ids.map(|child| (*child, self.node(*child)))
    }

    /// The rules that have a limit, in force or on trial, or are unlimited.
    pub(crate) fn limited(&self) -> impl Iterator<Item = (NodeId, &RuleNode)> {
        self.nodes().filter(|(_, node)| node.is_limited())
    }

    pub(crate) fn domain(&self, name: &str) -> Option<NodeId> {
        self.domains.get(name).copied()
    }

    /// How a domain reads an entry. An unknown domain reads it plainly.
    pub(crate) fn key_options(&self, domain: &str, entry: &Entry) -> KeyOptions {
        let root = self.domain(domain).map(|root| self.node(root));
        let options = root.map(|root| root.key_options(&entry.key, &entry.value));
        options.unwrap_or_default()
    }

    /// In a domain that is not known, a key is secret if it is in any.
    pub(crate) fn is_secret(&self, domain: &str, entry: &Entry) -> bool {
        match self.domain(domain) {
            Some(_) => self.key_options(domain, entry).secret,
            None => self.secret_keys.get(&entry.key, &entry.value).secret,
        }
    }

    /// The names of the keys that have become secret since `old`, in any domain.
    pub(crate) fn secrets_since(&self, old: &Self) -> BTreeSet<String> {
        let mut names = BTreeSet::new();
        for root in self.domains.values().map(|root| self.node(*root)) {
            let old_root = old.domain(&root.key).map(|root| old.node(root));
            let was_secret = |name| old_root.is_some_and(|it| it.key_options(name, "").secret);
            let secrets = root.keys.iter().flat_map(|keys| keys.secrets());
            names.extend(secrets.filter(|name| !was_secret(name)).map(str::to_owned));
        }
        names
    }

    /// What gives the names on a trail their meaning, if they are positions.
    pub(crate) fn numbering_on(&self, trail: &[NodeId]) -> Option<Numbering> {
        trail.iter().find_map(|id| self.numberings.get(id)).copied()
    }

    pub(crate) fn domain_names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.domains.keys().map(AsRef::as_ref)
    }

    /// The root of a rule's domain.
    pub(crate) fn root_of(&self, mut id: NodeId) -> NodeId {
        while let Some(parent) = self.node(id).parent {
            id = parent;
        }
        id
    }

    /// The domain's root, and then each rule down to `id`.
    pub(crate) fn lineage(&self, id: NodeId) -> Vec<&RuleNode> {
        let parent = |node: &&RuleNode| Some(self.node(node.parent?));
        let mut lineage: Vec<_> = std::iter::successors(Some(self.node(id)), parent).collect();
        lineage.reverse();
        lineage
    }
}

/// `key`, or the key and the value with a separator.
pub(super) fn joined(key: &str, separator: char, value: &str) -> String {
    if value.is_empty() {
        key.to_owned()
    } else {
        format!("{key}{separator}{value}")
    }
}
