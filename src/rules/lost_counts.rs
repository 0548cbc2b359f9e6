//! Finds the rules whose counts an edit starts again from 0.

use foldhash::{HashMap, HashSet};

use super::{Matcher, NodeId, RuleNode, Rules, keys::KeyOptions};
use crate::{
    algorithm::{Limit, Policy},
    yaml::{Diagnostic, Diagnostics},
};

/// Why a count is not found again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
enum Cause {
    #[error("it was a plain counter, which is stored in another form than it is now")]
    NoLongerPlain,
    #[error("it is now a plain counter, which is stored in another form than it was")]
    NowPlain,
    #[error("its algorithm, window or `slices` changed")]
    Shape,
    #[error("it moved to or from the Redis that counts limits by the second")]
    Store,
    #[error("`share_threshold` changed on its path")]
    Sharing,
    #[error("a pattern on its path changed, and that is a part of its counters' keys")]
    Pattern,
    #[error("its calendar changed, and the key of a window names its start and its end")]
    Calendar,
    #[error("`keys` now reads a value on its path in another way")]
    Keys,
    #[error("only for {0} clients, as `keys` now counts them by another prefix")]
    Prefix(&'static str),
}

impl Rules {
    /// A warning for each rule that drops a count which it had in `old`, and starts one from 0.
    pub(crate) fn counts_lost_since(&self, old: &Rules) -> Vec<Diagnostic> {
        let mut warnings = Diagnostics::default();
        // A rule, what it was, and why the entries on the way to it are now counted elsewhere.
        let mut pending: Vec<(NodeId, NodeId, Option<Cause>)> = Vec::new();
        for (name, root) in &self.domains {
            pending.extend(old.domain(name).map(|old_root| (*root, old_root, None)));
        }
        while let Some((id, old_id, moved)) = pending.pop() {
            let node = self.node(id);
            if let Some((policy, old_policy)) = node.policy().zip(old.node(old_id).policy())
                && let Some(cause) = moved.or_else(|| self.policy_change(policy, old_policy))
            {
                let label = self.label(id);
                let domain = &self.node(self.root_of(id)).key;
                warnings.warn(
                    &node.place,
                    format!("`{label}` in the domain `{domain}` starts counting from 0: {cause}"),
                );
            }
            for (child, old_child) in self.counterparts(id, old, old_id) {
                let moved = moved.or_else(|| entry_change(self.node(child), old.node(old_child)));
                pending.push((child, old_child, moved));
            }
        }
        warnings.into_warnings()
    }

    /// The rules below a rule, each with what it was in `old`.
    fn counterparts(&self, id: NodeId, old: &Rules, old_id: NodeId) -> Vec<(NodeId, NodeId)> {
        let mut gone: HashMap<_, _> = old
            .children(old_id)
            .map(|(id, node)| ((&*node.key, node.stated_value()), id))
            .collect();
        let mut pairs = Vec::new();
        let mut added = Vec::new();
        for (child, node) in self.children(id) {
            match gone.remove(&(&*node.key, node.stated_value())) {
                Some(old_child) => pairs.push((child, old_child)),
                None => added.push((child, node)),
            }
        }

        // A value that is spelled otherwise is the same rule. So, most likely, is a pattern that
        // takes the place of another under the same key.
        let gone: HashSet<_> = gone.into_values().collect();
        let mut edited = HashMap::default();
        for (old_child, node) in old.children(old_id).filter(|(id, _)| gone.contains(id)) {
            edited.entry(loose_identity(node)).or_insert(old_child);
        }
        for (child, node) in added {
            if let Some(old_child) = edited.remove(&loose_identity(node)) {
                pairs.push((child, old_child));
            }
        }
        pairs
    }

    fn policy_change(&self, policy: &Policy, old: &Policy) -> Option<Cause> {
        let is_in = |limit: &Limit, other: &Policy| {
            let mut others = other.limits.iter();
            others.any(|other| other.shape() == limit.shape())
        };
        let drops_one = old.limits.iter().any(|limit| !is_in(limit, policy));
        let starts_one = policy.limits.iter().any(|limit| !is_in(limit, old));
        if drops_one && starts_one {
            Some(Cause::Shape)
        } else if old.is_plain() && !policy.is_plain() {
            Some(Cause::NoLongerPlain)
        } else if policy.is_plain() && !old.is_plain() {
            Some(Cause::NowPlain)
        } else if policy
            .integer_limit()
            .zip(old.integer_limit())
            .is_some_and(|(new, old)| new.calendar != old.calendar)
        {
            Some(Cause::Calendar)
        } else if self.per_second_store && policy.is_per_second() != old.is_per_second() {
            Some(Cause::Store)
        } else {
            None
        }
    }
}

/// The key, and the value only if it is exact.
fn loose_identity(node: &RuleNode) -> (&str, Option<&str>) {
    let is_exact = matches!(node.matcher, Matcher::Exact);
    (&node.key, is_exact.then_some(&node.value))
}

/// Why the entries that a rule takes are counted under other texts than they were.
fn entry_change(node: &RuleNode, old: &RuleNode) -> Option<Cause> {
    if node.flags.share_threshold != old.flags.share_threshold {
        return Some(Cause::Sharing);
    }
    let has_one_text = node.flags.share_threshold || matches!(node.matcher, Matcher::Exact);
    if !has_one_text && value_options(node) != value_options(old) {
        return Some(options_change(&value_options(node), &value_options(old)));
    }
    // The hash of a secret is followed by a tag, which is made from the rule's pattern.
    let stores_value = has_one_text || node.is_secret();
    if !stores_value || node.value == old.value {
        return None;
    }
    if node.stated_value() == old.stated_value() {
        Some(Cause::Keys)
    } else {
        Some(Cause::Pattern)
    }
}

fn options_change(new: &[KeyOptions], old: &[KeyOptions]) -> Cause {
    if new.len() > 1 || old.len() > 1 {
        return Cause::Keys;
    }
    let [new, old] = [new, old].map(|it| whole_by_default(it.first().copied().unwrap_or_default()));
    let ipv4_prefix = old.ipv4_prefix;
    let ipv6_prefix = old.ipv6_prefix;
    if old == new {
        Cause::Keys
    } else if old == (KeyOptions { ipv6_prefix, ..new }) {
        Cause::Prefix("IPv6")
    } else if old == (KeyOptions { ipv4_prefix, ..new }) {
        Cause::Prefix("IPv4")
    } else {
        Cause::Keys
    }
}

fn whole_by_default(mut options: KeyOptions) -> KeyOptions {
    options.ipv4_prefix.get_or_insert(32);
    options.ipv6_prefix.get_or_insert(128);
    options
}

/// The options that bear on the values which a pattern or a bare key counts apart.
fn value_options(node: &RuleNode) -> Vec<KeyOptions> {
    let Some(keys) = &node.keys else {
        return Vec::new();
    };
    let mut found = keys.of_rule(&node.key, node.stated_value());
    if let Matcher::Cidr(range) = node.matcher {
        // A range counts addresses of one family, and never more widely than itself.
        let effective = |prefix: Option<u8>| {
            let length = prefix?.max(range.prefix_len());
            (length < range.max_prefix_len()).then_some(length)
        };
        let is_ipv4 = range.addr().is_ipv4();
        for options in &mut found {
            *options = KeyOptions {
                ipv4_prefix: effective(options.ipv4_prefix.filter(|_| is_ipv4)),
                ipv6_prefix: effective(options.ipv6_prefix.filter(|_| !is_ipv4)),
                secret: options.secret,
                ..KeyOptions::default()
            };
        }
    }
    found.retain(|options| *options != KeyOptions::default());
    for options in found.iter_mut().filter(|options| options.has_prefix()) {
        *options = whole_by_default(*options);
    }
    found
}
