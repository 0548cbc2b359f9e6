//! Finds the rules that a descriptor can reach, when only its keys and some of its values are known.

use std::{collections::BTreeSet, net::IpAddr};

use foldhash::HashMap;
use ipnet::IpNet;

use super::{
    Matcher, NodeId, RuleNode, Rules,
    matcher::{glob, regexes::example_path},
    secret,
};
use crate::model::{Descriptor, Entry};

/// How many steps may be spent on trying the entries in other orders.
const MOST_STEPS: usize = 2_000;

pub(crate) type Shape = Vec<EntryShape>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct EntryShape {
    pub key: String,
    pub values: Values,
    /// Some descriptors go without it.
    pub may_skip: bool,
    /// Where a value that is not constant comes from, in a word or two.
    pub origin: String,
}

/// The values that an entry can have.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Values {
    Constant(String),
    Address,
    /// With these prefix lengths, for IPv4 and IPv6.
    Network(u8, u8),
    Method,
    /// With its query.
    Path,
    Any,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct End {
    pub rule: NodeId,
    /// The last entry names a lease.
    pub is_lease: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Reached {
    /// The shape as it may be shown.
    pub descriptor: String,
    /// With any of its entries skipped. They are in order.
    pub ends: Vec<End>,
    /// Whether it reaches a rule with all its entries.
    pub is_whole: bool,
    /// The position of a path, and a rule on the way to a limit that its query string gets round.
    pub escaped_by_query: Option<(usize, NodeId)>,
    /// Rules with a limit that it passes on its way.
    pub passed_limits: BTreeSet<NodeId>,
}

impl Reached {
    pub fn has(&self, rule: NodeId) -> bool {
        self.ends
            .binary_search_by_key(&rule, |end| end.rule)
            .is_ok()
    }
}

pub(crate) struct Reach<'r> {
    rules: &'r Rules,
    levels: HashMap<NodeId, ByKey<'r>>,
}

#[derive(Default)]
struct ByKey<'r> {
    named: HashMap<&'r str, Vec<NodeId>>,
    wildcards: Vec<NodeId>,
}

/// A rule with neither a limit nor nested rules is there to exempt what it matches.
fn is_end(node: &RuleNode) -> bool {
    node.parent.is_some() && (node.is_limited() || node.children.is_empty())
}

impl<'r> Reach<'r> {
    pub fn new(rules: &'r Rules) -> Self {
        Self {
            rules,
            levels: HashMap::default(),
        }
    }

    /// It keeps the set of rules that the entries so far can lead to, so a skip costs little.
    pub fn of(&mut self, domain: &str, shape: &[EntryShape]) -> Reached {
        let descriptor = Descriptor::new(shape.iter().map(|it| {
            let Entry { key, value } = self.shown(domain, it);
            (key, value)
        }));
        let mut reached = Reached {
            descriptor: descriptor.to_string(),
            ..Reached::default()
        };
        let Some(root) = self.rules.domain(domain) else {
            return reached;
        };
        let last_needed = shape.iter().rposition(|it| !it.may_skip).unwrap_or(0);
        let (mut frontier, mut ends, mut paths) =
            (BTreeSet::from([root]), BTreeSet::new(), HashMap::default());
        for (position, entry) in shape.iter().enumerate() {
            let leased = frontier
                .iter()
                .filter(|id| position >= last_needed && self.is_leased_by(**id, entry));
            ends.extend(leased.map(|rule| End {
                rule: *rule,
                is_lease: true,
            }));
            let mut next = self.below_all(&frontier, entry);
            if entry.values == Values::Path {
                paths.extend(next.iter().map(|id| (*id, position)));
            }
            if entry.may_skip {
                next.append(&mut frontier);
            }
            frontier = next;
        }
        frontier.retain(|id| is_end(self.rules.node(*id)));
        ends.extend(frontier.into_iter().map(|rule| End {
            rule,
            is_lease: false,
        }));
        reached.ends = Vec::from_iter(ends);
        reached.is_whole = self.fits_whole(root, shape);
        self.note_way(shape, &paths, &mut reached);
        reached
    }

    /// `paths` has the rules that a path has reached, each with that entry's position.
    fn note_way(
        &self,
        shape: &[EntryShape],
        paths: &HashMap<NodeId, usize>,
        reached: &mut Reached,
    ) {
        let rules = self.rules;
        for end in &reached.ends {
            let policy = rules.node(end.rule).policy();
            let refuses_all =
                policy.is_some_and(|it| it.limits.iter().any(|limit| limit.requests == 0));
            for id in std::iter::successors(Some(end.rule), |id| rules.node(*id).parent) {
                if id != end.rule && rules.node(id).policy().is_some() {
                    reached.passed_limits.insert(id);
                }
                if let Some(position) = paths.get(&id).filter(|_| policy.is_some())
                    && is_changed_by_query(rules.node(id), &shape[*position].key, refuses_all)
                {
                    reached.escaped_by_query.get_or_insert((*position, id));
                }
            }
        }
    }

    fn fits_whole(&mut self, root: NodeId, shape: &[EntryShape]) -> bool {
        let Some((last, others)) = shape.split_last() else {
            return false;
        };
        let frontier = others
            .iter()
            .fold(BTreeSet::from([root]), |frontier, entry| {
                self.below_all(&frontier, entry)
            });
        frontier.iter().any(|id| self.is_leased_by(*id, last))
            || self
                .below_all(&frontier, last)
                .iter()
                .any(|id| is_end(self.rules.node(*id)))
    }

    fn is_leased_by(&self, id: NodeId, entry: &EntryShape) -> bool {
        self.rules
            .node(id)
            .leasing()
            .is_some_and(|it| *it.key == entry.key)
    }

    fn below_all(&mut self, parents: &BTreeSet<NodeId>, entry: &EntryShape) -> BTreeSet<NodeId> {
        parents
            .iter()
            .flat_map(|parent| self.below(*parent, entry))
            .collect()
    }

    /// The rules below `parent` that some value of the entry would reach.
    fn below(&mut self, parent: NodeId, entry: &EntryShape) -> Vec<NodeId> {
        let (rules, key) = (self.rules, entry.key.as_str());
        if let Values::Constant(value) = &entry.values {
            let entry = Entry {
                key: key.into(),
                value: value.clone(),
            };
            return Vec::from_iter(rules.step_unprepared(parent, &entry));
        }
        if rules.node(parent).children.is_empty() {
            return Vec::new();
        }
        let level = self.levels.entry(parent).or_insert_with(|| {
            let mut level = ByKey::default();
            for (id, child) in rules.children(parent) {
                match child.matcher {
                    Matcher::WildcardKey => level.wildcards.push(id),
                    _ => level.named.entry(&child.key).or_default().push(id),
                }
            }
            level
        });
        let wildcards = level
            .wildcards
            .iter()
            .filter(|id| glob::matches(&rules.node(**id).key, key));
        let keyed = level.named.get(key).into_iter().flatten().chain(wildcards);
        keyed
            .copied()
            .filter(|id| may_take(rules.node(*id), &entry.values))
            .collect()
    }

    fn shown(&self, domain: &str, shape: &EntryShape) -> Entry {
        let mut entry = Entry {
            key: shape.key.clone(),
            value: format!("<{}>", shape.origin),
        };
        if let Values::Constant(value) = &shape.values {
            entry.value = value.clone();
            let options = self.rules.key_options(domain, &entry);
            if self.rules.is_secret(domain, &entry) {
                entry.value = secret::hash(&options.normalize(value));
            }
        }
        entry
    }

    /// Why a shape with all its entries reaches no rule, and what is likely to mend that.
    pub fn why_none(&mut self, domain: &str, shape: &[EntryShape]) -> String {
        let rules = self.rules;
        let Some(root) = rules.domain(domain) else {
            return rules.why_no_domain(domain);
        };
        let mut reasons = self.why_stuck(domain, root, shape);
        let mut order = shape.to_vec();
        let mut steps_left = MOST_STEPS;
        if self.reorder(root, &mut order, &mut steps_left) {
            let keys = Vec::from_iter(order.iter().map(|it| it.key.as_str()));
            reasons.insert(
                0,
                format!(
                    "its actions are in another order than the rules, which want `{}`",
                    keys.join("`, `")
                ),
            );
        } else if shape.iter().any(|it| it.key != shape[0].key)
            && shape.chunks(1).all(|one| self.fits_whole(root, one))
        {
            let advice = "its actions make one descriptor, but each has a top-level rule of its own, \
                so give each action an item of its own";
            reasons.insert(0, advice.into());
        }
        reasons.join("; ")
    }

    fn why_stuck(&mut self, domain: &str, root: NodeId, shape: &[EntryShape]) -> Vec<String> {
        let (mut frontier, mut first) = (BTreeSet::from([root]), root);
        for entry in shape {
            frontier = self.below_all(&frontier, entry);
            match frontier.first() {
                Some(next) => first = *next,
                None => return self.rules.why_not_taken(first, &self.shown(domain, entry)),
            }
        }
        vec![self.rules.why_no_limit_at(first)]
    }

    /// Searches for an order of `shape` that leads from `parent` to a rule, and leaves it so.
    fn reorder(
        &mut self,
        parent: NodeId,
        shape: &mut [EntryShape],
        steps_left: &mut usize,
    ) -> bool {
        if shape.is_empty() {
            return is_end(self.rules.node(parent));
        }
        for candidate in 0..shape.len() {
            shape.swap(0, candidate);
            for next in self.below(parent, &shape[0]) {
                let Some(left) = steps_left.checked_sub(1) else {
                    return false;
                };
                *steps_left = left;
                if self.reorder(next, &mut shape[1..], steps_left) {
                    return true;
                }
            }
            shape.swap(0, candidate);
        }
        false
    }
}

/// Whether some such value could match. In doubt it could.
fn may_take(rule: &RuleNode, values: &Values) -> bool {
    let own = rule.matched_value();
    let options = rule.key_options(&rule.key, own);
    let is_as_masked = |network: IpNet, v4: u8, v6: u8| {
        let length = if network.addr().is_ipv4() { v4 } else { v6 };
        length.cmp(&network.prefix_len())
    };
    match (&rule.matcher, values) {
        (Matcher::Exact, Values::Address) => own.parse::<IpAddr>().is_ok(),
        (Matcher::Exact, Values::Network(v4, v6)) => match own.parse::<IpNet>() {
            Ok(network) => network == network.trunc() && is_as_masked(network, *v4, *v6).is_eq(),
            // Under a prefix, one address is spelled with no length.
            Err(_) => options.has_prefix() && own.parse::<IpAddr>().is_ok(),
        },
        (Matcher::Cidr(range), Values::Network(v4, v6)) => is_as_masked(*range, *v4, *v6).is_ge(),
        (Matcher::Exact, Values::Method) => options.lowercase || own == own.to_ascii_uppercase(),
        (Matcher::Exact | Matcher::Wildcard, Values::Path) => own.starts_with(['/', '*']),
        (Matcher::Cidr(_), Values::Path | Values::Method) => false,
        _ => true,
    }
}

/// Whether a query string takes a path off this rule, or onto a counter of its own.
fn is_changed_by_query(rule: &RuleNode, key: &str, refuses_all: bool) -> bool {
    let own = rule.matched_value();
    let has_one_counter = rule.flags.share_threshold || refuses_all;
    match &rule.matcher {
        _ if rule.key_options(key, own).normalize_path => false,
        Matcher::Path | Matcher::Cidr(_) => false,
        // A rule that names a query is meant for it.
        Matcher::Exact | Matcher::Wildcard if own.contains('?') => false,
        Matcher::Exact => true,
        Matcher::Regex(_) if !has_one_counter => true,
        Matcher::Regex(regex) => example_path(own)
            .is_some_and(|path| regex.is_match(&path) && !regex.is_match(&format!("{path}?q=1"))),
        Matcher::Any | Matcher::Wildcard | Matcher::WildcardKey => {
            !(has_one_counter && (own.is_empty() || own.ends_with('*')))
        }
    }
}
