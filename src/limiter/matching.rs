//! Finds the limit for each descriptor of a request.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::{
    algorithm::Policy,
    descriptor::Descriptor,
    request::Request,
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
    pub unlimited: bool,
}

pub(super) type Matches = SmallVec<[Match; 2]>;

impl Match {
    fn of(rules: &Rules, root: NodeId, descriptor: &Descriptor) -> Self {
        if let Some(limit) = descriptor.limit.and_then(|limit| limit.limit()) {
            return Self {
                policy: Some(Arc::new(Policy::new([limit], None))),
                ..Self::default()
            };
        }
        let trail = rules.walk(root, &descriptor.entries);
        let reached = trail
            .last()
            .copied()
            .filter(|_| trail.len() == descriptor.entries.len());
        match reached.map(|id| &rules.node(id).action) {
            None | Some(Action::Nothing) => Self {
                trail,
                ..Self::default()
            },
            Some(Action::Unlimited { .. }) => Self {
                trail,
                rule: reached,
                policy: None,
                unlimited: true,
            },
            Some(Action::Limit(policy)) => Self {
                trail,
                rule: reached,
                policy: Some(policy.clone()),
                unlimited: false,
            },
        }
    }
}

/// One match for each descriptor. `root` is `None` for an unknown domain, which matches nothing.
pub(super) fn match_all(rules: &Rules, root: Option<NodeId>, request: &Request) -> Matches {
    request
        .descriptors
        .iter()
        .map(|descriptor| {
            root.map(|root| Match::of(rules, root, descriptor))
                .unwrap_or_default()
        })
        .collect()
}

/// Drops each limit that a matched rule `replaces`, even a rule that is unlimited or itself replaced.
pub(super) fn drop_replaced(rules: &Rules, matches: &mut [Match]) {
    let mut replacing: SmallVec<[NodeId; 4]> = matches
        .iter()
        .filter_map(|found| found.rule)
        .filter(|id| !rules.node(*id).replaces.is_empty())
        .collect();
    if replacing.is_empty() {
        return;
    }
    replacing.sort_unstable();
    replacing.dedup();
    let replaced: foldhash::HashSet<&str> = replacing
        .iter()
        .flat_map(|id| &rules.node(*id).replaces)
        .map(|(_, name)| name.as_str())
        .collect();
    for found in matches {
        let Some(policy) = &found.policy else {
            continue;
        };
        let kept = || {
            policy.limits.iter().filter(|limit| {
                !limit
                    .name
                    .as_deref()
                    .is_some_and(|name| replaced.contains(name))
            })
        };
        match kept().count() {
            0 => found.policy = None,
            count if count < policy.limits.len() => {
                found.policy = Some(Arc::new(policy.with_limits(kept().cloned())))
            }
            _ => {}
        }
    }
}
