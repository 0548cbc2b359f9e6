//! Finds the limit for each descriptor of a request.

use std::sync::Arc;

use smallvec::SmallVec;

use super::exceptions::Resolved;
use crate::{
    algorithm::{CEILING, Limit, Op, Policy},
    model::{Descriptor, Entry, Override, Request},
    rules::{Action, NodeId, Rules, Trail},
};

#[derive(Default)]
pub(super) struct Match {
    /// Empty for an override.
    pub trail: Trail,
    /// The rule that the last entry reached, if it has a limit or is unlimited.
    pub rule: Option<NodeId>,
    /// What is to be counted.
    pub policy: Option<Arc<Policy>>,
    /// With a policy, the client is exempt from it.
    pub unlimited: bool,
    /// The operator's exception that has set the policy, or lifted it.
    pub exception: Option<Arc<Resolved>>,
}

pub(super) type Matches = SmallVec<[Match; 2]>;

impl Match {
    /// Whether its limit came with the request.
    pub fn is_override(&self) -> bool {
        self.rule.is_none() && self.policy.is_some()
    }

    pub fn is_banned(&self) -> bool {
        self.exception.as_ref().is_some_and(|it| it.is_ban())
    }

    fn of(rules: &Rules, root: NodeId, descriptor: &Descriptor) -> Self {
        let Some(sent) = descriptor.limit.and_then(|limit| limit.limit()) else {
            return Self::by_rule(rules, root, &descriptor.entries);
        };
        if rules.has_resizable
            && let Some(resized) = Self::by_rule(rules, root, &descriptor.entries).at(&sent, rules)
        {
            return resized;
        }
        Self {
            policy: Some(Arc::new(Policy::new([sent], None))),
            ..Self::default()
        }
    }

    /// The match at the size of a limit that came with the request, if its rule allows that.
    fn at(mut self, sent: &Limit, rules: &Rules) -> Option<Self> {
        let policy = self.policy.as_ref()?;
        let [own] = &policy.limits[..] else {
            return None;
        };
        if !rules.node(self.rule?).flags.resizable || !own.has_window_of(sent) {
            return None;
        }
        self.policy = Some(Arc::new(policy.with_limits([own.resized(sent.requests)])));
        Some(self)
    }

    /// The match of the entries alone, whatever limit came with them.
    pub fn by_rule(rules: &Rules, root: NodeId, entries: &[Entry]) -> Self {
        let mut found = Self {
            trail: rules.walk(root, entries),
            ..Self::default()
        };
        if found.trail.len() < entries.len() {
            return found;
        }
        let Some(&reached) = found.trail.last() else {
            return found;
        };
        match &rules.node(reached).action {
            Action::Nothing => return found,
            Action::Unlimited { .. } => found.unlimited = true,
            Action::Limit(policy) => found.policy = Some(policy.clone()),
        }
        found.rule = Some(reached);
        found
    }
}

/// One match for each descriptor. `root` is `None` for an unknown domain, which matches nothing.
pub(super) fn match_all(rules: &Rules, root: Option<NodeId>, request: &Request) -> Matches {
    let match_one = |descriptor| match root {
        Some(root) => Match::of(rules, root, descriptor),
        None => Match::default(),
    };
    request.descriptors.iter().map(match_one).collect()
}

/// Drops each limit that a matched rule `replaces`, even a rule that is unlimited or replaced.
pub(super) fn drop_replaced(rules: &Rules, matches: &mut [Match]) {
    let matched = matches.iter().filter_map(|found| found.rule);
    let mut replacing: SmallVec<[NodeId; 4]> = matched
        .filter(|id| !rules.node(*id).replaces.is_empty())
        .collect();
    if replacing.is_empty() {
        return;
    }
    replacing.sort_unstable();
    replacing.dedup();
    let names = replacing.iter().flat_map(|id| &rules.node(*id).replaces);
    let replaced: foldhash::HashSet<&str> = names.map(|(_, name)| name.as_str()).collect();
    let is_kept = |limit: &&Limit| {
        let name = limit.name.as_deref();
        name.is_none_or(|name| !replaced.contains(name))
    };
    for found in matches {
        let Some(policy) = &found.policy else {
            continue;
        };
        let kept = policy.limits.iter().filter(is_kept);
        let count = kept.clone().count();
        if count == 0 {
            found.policy = None;
        } else if count < policy.limits.len() {
            found.policy = Some(Arc::new(policy.with_limits(kept.cloned())));
        }
    }
}

impl Override {
    pub fn limit(self) -> Option<Limit> {
        Some(Limit {
            multiplier: self.multiplier.unwrap_or(1),
            ..Limit::fixed(self.requests.into(), self.unit?)
        })
    }
}

impl Request {
    pub(crate) fn amount_of(&self, descriptor: &Descriptor) -> u64 {
        let by_default = self.hits.max(1).into();
        descriptor.hits.unwrap_or(by_default).min(CEILING)
    }

    /// `call` tells this call's takes from those of any other.
    pub(crate) fn op_of(&self, descriptor: &Descriptor, policy: &Policy, call: u32) -> Op {
        let amount = self.amount_of(descriptor);
        let has_leases = policy.leasing.is_some();
        match (descriptor.lease, descriptor.refund) {
            (Some(lease), false) if has_leases => Op::Take {
                lease,
                hits: amount,
                call,
            },
            (Some(lease), true) if has_leases => Op::Release(lease),
            // A limit that comes with the request holds no leases, so there is nothing to release.
            (Some(_), true) => Op::Refund(0),
            (None, true) => Op::Refund(amount),
            (_, false) if descriptor.partial => Op::UpTo(amount),
            (_, false) => Op::Hit(amount),
        }
    }
}
