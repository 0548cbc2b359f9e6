//! Decides a request: matches its descriptors, charges the store once, and combines the verdicts.

mod counting;
mod decision;
mod explain;
mod key;
mod matching;
mod metadata;
mod refusal_reports;
mod refusals;
mod rule_stats;
#[cfg(test)]
mod tests;
mod usage;
mod verdict;

use std::sync::Arc;

use arc_swap::ArcSwapOption;
pub(crate) use counting::{Counting, FailureMode};
pub use decision::{Decision, Status};
pub(crate) use explain::explain;
pub(crate) use key::KeyFormat;
pub(crate) use refusal_reports::{MostRefused, RefusalLog};
pub(crate) use refusals::RefusalCache;
use smallvec::SmallVec;
use tokio::time::Instant;
pub(crate) use usage::Usage;

use self::{key::Keys, matching::Match, rule_stats::RuleSlot, verdict::Settled};
use crate::{
    clock::Clock,
    error::Error,
    request::Request,
    rules::{NodeId, Rules},
    store::{Charge, Role, Store, memory},
    telemetry::{RuleStat, Stats, throttled},
};

/// How much of an unknown domain is logged.
const LOGGED_DOMAIN_CHARS: usize = 100;

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub key_prefix: String,
    pub key_format: KeyFormat,
    pub calendar_months: bool,
    pub shadow_mode: bool,
    pub quota_mode: bool,
    pub near_limit_ratio: f32,
    pub sanitize_metric_dots: bool,
    pub headers: bool,
    pub response_metadata: bool,
    pub refusal_metadata: bool,
}

/// The rules in force, with what is kept for each.
pub(crate) struct Active {
    /// Counts the sets of rules, from 1. A `NodeId` holds within one.
    pub generation: u64,
    pub rules: Rules,
    slots: Box<[RuleSlot]>,
}

impl Active {
    pub fn slot(&self, id: NodeId) -> &RuleSlot {
        &self.slots[id.0]
    }
}

/// Decides requests against a set of rules, and counts them in a [`Store`]. Share one between tasks.
pub struct Limiter {
    pub(crate) options: Options,
    pub(crate) counting: Counting,
    pub(crate) stats: Arc<Stats>,
    pub(crate) refusal_log: Option<RefusalLog>,
    pub(crate) most_refused: Option<MostRefused>,
    pub(crate) clock: Clock,
    pub(crate) active: ArcSwapOption<Active>,
}

impl Limiter {
    /// A limiter that counts in this process, for up to a million keys.
    pub fn new(rules: Rules) -> Self {
        Self::with_store(rules, memory::Memory::new(memory::DEFAULT_MAX_KEYS))
    }

    /// A limiter that counts in the given store. `sync_interval` has no effect: every hit goes to the store.
    pub fn with_store(rules: Rules, store: impl Store) -> Self {
        let limiter = Self {
            options: Options::default(),
            counting: Counting {
                store: Arc::new(store),
                refusals: None,
                stop_increment: false,
                failure_mode: FailureMode::Error,
            },
            stats: Arc::default(),
            refusal_log: None,
            most_refused: None,
            clock: Clock::System,
            active: ArcSwapOption::empty(),
        };
        limiter.set_rules(rules);
        limiter
    }

    /// Swaps the rules, without pausing decisions. Counts are kept.
    pub fn set_rules(&self, rules: Rules) {
        let slots = rules.nodes().map(|_| RuleSlot::default()).collect();
        let generation = self
            .active
            .load()
            .as_ref()
            .map_or(0, |active| active.generation)
            + 1;
        self.active.store(Some(Arc::new(Active {
            generation,
            rules,
            slots,
        })));
    }

    /// Counts a request, and says whether it is within its limits. It needs no particular async runtime.
    ///
    /// # Errors
    /// If the request has no domain or no descriptor, is too large, or the store fails.
    pub async fn decide(&self, request: &Request) -> Result<Decision, Error> {
        self.decide_by(request, None).await
    }

    /// What the store has not answered by `deadline` is left to the failure mode.
    pub(crate) async fn decide_by(
        &self,
        request: &Request,
        deadline: Option<Instant>,
    ) -> Result<Decision, Error> {
        let active = self
            .checked(request)
            .inspect_err(|_| self.stats.service_error.add(1))?;
        let root = active.rules.domain(&request.domain);
        if root.is_none() {
            self.note_unknown_domain(&active.rules, request);
        }
        let mut matches = matching::match_all(&active.rules, root, request);
        matching::drop_replaced(&active.rules, &mut matches);
        let mut charges = self.charges(&active, request, &matches);

        let answers = self.counting.settle(&mut charges, deadline).await;
        let settled = Settled {
            limiter: self,
            active: &active,
            request,
            matches: &matches,
            charges: &charges,
            answerers: &answers.by,
        };
        let decision = settled.decide();
        let Some(cause) = answers.failure else {
            return Ok(decision);
        };
        self.stats.redis_error.add(1);
        let is_decided = match self.counting.failure_mode {
            FailureMode::Error => false,
            FailureMode::Allow | FailureMode::Deny => true,
            FailureMode::Local { .. } => charges.iter().all(|charge| charge.tally().is_some()),
        };
        if is_decided {
            Ok(decision)
        } else {
            Err(Error::Store(cause))
        }
    }

    fn checked(&self, request: &Request) -> Result<Arc<Active>, Error> {
        request.check()?;
        self.active.load_full().ok_or(Error::NoRules)
    }

    /// One charge for each match that has a policy.
    fn charges(
        &self,
        active: &Active,
        request: &Request,
        matches: &[Match],
    ) -> SmallVec<[Charge; 1]> {
        let now = self.clock.now();
        let mut keys = Keys::new(&self.options, &active.rules, &request.domain, now);
        let mut charges = SmallVec::with_capacity(matches.len());
        for (descriptor, found) in request.descriptors.iter().zip(matches) {
            let Some(policy) = &found.policy else {
                continue;
            };
            let flags = found
                .rule
                .map(|id| active.rules.node(id).flags)
                .unwrap_or_default();
            charges.push(Charge {
                role: Role {
                    quota: flags.quota_mode || self.options.quota_mode,
                    shadow: flags.shadow_mode,
                },
                calendar_months: self.options.calendar_months,
                ..Charge::new(
                    keys.next(descriptor, found, policy),
                    policy.clone(),
                    request.op_of(descriptor),
                    now,
                )
            });
        }
        charges
    }

    fn note_unknown_domain(&self, rules: &Rules, request: &Request) {
        if let Some(registry) = &self.stats.rules {
            registry
                .capped(&request.domain, None)
                .add(RuleStat::DomainNotFound, request.descriptors.len() as u64);
        }
        let shown = || {
            request
                .domain
                .chars()
                .take(LOGGED_DOMAIN_CHARS)
                .collect::<String>()
        };
        throttled!(
            warn,
            "a request was let through unlimited: {}",
            rules.why_no_domain(&shown())
        );
    }
}
