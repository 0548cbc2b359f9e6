//! Finds the limit for each descriptor of a request.

use std::sync::Arc;

use crate::{
    algorithm::{Limit, Policy},
    model::{Descriptor, Entry},
    rules::{Action, NodeId, Rules, Trail},
};

#[derive(Default)]
pub(crate) struct Match {
    /// Empty for an override.
    pub trail: Trail,
    /// The rule that the last entry reached, if it has a limit or is unlimited.
    pub rule: Option<NodeId>,
    /// What is to be counted.
    pub policy: Option<Arc<Policy>>,
    /// With a policy, the client is exempt from it.
    pub unlimited: bool,
}

impl Match {
    /// Whether its limit is an override, and no rule's.
    pub fn is_override(&self) -> bool {
        self.rule.is_none() && self.policy.is_some()
    }

    /// A rule with neither a limit nor nested rules is there to exempt what it matches.
    pub fn is_unmatched(&self, rules: &Rules, descriptor: &Descriptor) -> bool {
        if self.rule.is_some() || self.is_override() {
            return false;
        }
        let is_whole = self.trail.len() == descriptor.entries.len();
        let last = self.trail.last().map(|id| rules.node(*id));
        let is_exempt = is_whole && last.is_some_and(|rule| rule.children.is_empty());
        let is_on_trial = is_whole && last.is_some_and(|rule| rule.trial.is_some());
        !is_exempt && !is_on_trial
    }

    pub fn of(rules: &Rules, root: NodeId, descriptor: &Descriptor) -> Self {
        let sent = descriptor.limit.and_then(|sent| {
            let limit = Limit {
                multiplier: sent.multiplier.unwrap_or(1),
                ..Limit::fixed(sent.requests.into(), sent.unit?)
            };
            Some(limit.with_calendar_months(rules.calendar_months))
        });
        let Some(sent) = sent else {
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

    /// The match at the size of an override, if its rule allows that.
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

    /// The match of the entries alone, whatever override came with them.
    pub fn by_rule(rules: &Rules, root: NodeId, entries: &[Entry]) -> Self {
        let trail = rules.walk(root, entries);
        if trail.len() < entries.len() {
            return Self {
                trail,
                ..Self::default()
            };
        }
        Self::at_end_of(rules, trail)
    }

    /// The match of a descriptor whose every entry has its rule.
    #[inline(always)]
    pub(super) fn at_end_of(rules: &Rules, trail: Trail) -> Self {
        let mut found = Self {
            trail,
            ..Self::default()
        };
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

/// The names of the limits that a request's rules replace, even rules that are unlimited or replaced.
#[derive(Default)]
pub(super) struct Replaced<'a>(Vec<&'a str>);

impl<'a> Replaced<'a> {
    pub fn by<'m>(rules: &'a Rules, matches: impl Iterator<Item = &'m Match>) -> Self {
        let matched = matches.filter_map(|found| found.rule);
        let mut replacing: Vec<_> = matched
            .filter(|id| !rules.node(*id).replaces.is_empty())
            .collect();
        replacing.sort_unstable();
        replacing.dedup();
        let names = replacing.iter().flat_map(|id| &rules.node(*id).replaces);
        let mut names: Vec<_> = names.map(|(_, name)| name.as_str()).collect();
        names.sort_unstable();
        Self(names)
    }

    /// What is left of a policy, if anything.
    pub fn leave(&self, policy: Arc<Policy>) -> Option<Arc<Policy>> {
        if self.0.is_empty() {
            return Some(policy);
        }
        let is_kept = |limit: &&Limit| {
            let name = limit.name.as_deref();
            name.is_none_or(|name| self.0.binary_search(&name).is_err())
        };
        let kept = policy.limits.iter().filter(is_kept);
        match kept.clone().count() {
            0 => None,
            count if count == policy.limits.len() => Some(policy),
            _ => Some(Arc::new(policy.with_limits(kept.cloned()))),
        }
    }
}
