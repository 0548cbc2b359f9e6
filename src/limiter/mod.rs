//! Decides a request: matches its descriptors, charges the store once, and combines the verdicts.

mod builder;
mod debug_log;
mod decision;
pub(crate) mod exceptions;
mod explain;
mod frequent;
mod key;
mod lease;
#[cfg(all(test, feature = "server"))]
mod lease_tests;
mod matching;
mod metadata;
mod refusal_reports;
mod rule_stats;
mod shown;
#[cfg(test)]
mod tests;
mod unmatched;
#[cfg(feature = "server")]
mod usage;
mod verdict;

use std::{future::pending, sync::Arc, time::Duration};

use arc_swap::ArcSwapOption;
pub use builder::Builder;
pub use decision::{Decision, Status};
pub(crate) use explain::explain;
pub(crate) use key::KeyFormat;
pub use lease::Lease;
pub(crate) use lease::Takes;
pub(crate) use refusal_reports::{MostRefused, RefusalLog};
pub(crate) use unmatched::UnmatchedReport;
#[cfg(feature = "server")]
pub(crate) use usage::{CounterAction, LimitUsage, Usage};

use self::{
    key::Keys, matching::Match, rule_stats::RuleSlot, unmatched::Unmatched, verdict::Verdict,
};
use crate::{
    algorithm::{Algorithm, Op},
    counting::{Call, Counting, FailureMode, Role},
    model::{Clock, Error, Request},
    rules::{NodeId, Rules},
    store::{Charge, Store},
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
    /// `None` while there is no exception.
    exceptions: ArcSwapOption<exceptions::Index>,
}

impl Active {
    pub fn slot(&self, id: NodeId) -> &RuleSlot {
        &self.slots[id.0]
    }
}

/// Decides requests against a set of rules, and counts them in a [`Store`]. Share one between tasks.
pub struct Limiter {
    pub(crate) options: Options,
    counting: Arc<Counting>,
    pub(crate) stats: Arc<Stats>,
    refusal_log: Option<RefusalLog>,
    most_refused: Option<MostRefused>,
    pub(crate) unmatched: Unmatched,
    pub(crate) clock: Clock,
    /// How long a library user's decision waits for Redis.
    timeout: Option<Duration>,
    pub(crate) active: ArcSwapOption<Active>,
    /// Held while the rules or the exceptions are swapped. Calls read `active` instead.
    exceptions: parking_lot::Mutex<exceptions::Table>,
}

impl Limiter {
    /// A limiter that counts in this process, for up to a million keys.
    pub fn new(rules: Rules) -> Self {
        Self::builder(rules).build()
    }

    /// A limiter that counts in the given store. `sync_interval` has no effect: every hit goes to
    /// the store.
    pub fn with_store(rules: Rules, store: impl Store) -> Self {
        Self::builder(rules).store(store).build()
    }

    /// Starts a limiter with other settings than those of [`Limiter::new`].
    pub fn builder(rules: Rules) -> Builder {
        Builder::new(Some(rules))
    }

    /// Swaps the rules, without pausing decisions. Counts are kept.
    pub fn set_rules(&self, rules: Rules) {
        self.unmatched.add_domains(&rules);
        let slots = rules.nodes().map(|_| RuleSlot::default()).collect();
        let table = self.exceptions.lock();
        let index = exceptions::Index::build(&rules, &table, None);
        if let Some(index) = &index {
            index.warn_of_problems(self.clock.now());
        }
        let previous = self.active.load().as_ref().map_or(0, |it| it.generation);
        self.active.store(Some(Arc::new(Active {
            generation: previous + 1,
            rules,
            slots,
            exceptions: ArcSwapOption::new(index),
        })));
    }

    /// Counts a request, and says whether it is within its limits. On Redis it needs tokio, and
    /// otherwise no particular async runtime.
    ///
    /// # Errors
    /// If the request has no domain or no descriptor, is too large, or the store fails.
    pub async fn decide(&self, request: &Request) -> Result<Decision, Error> {
        self.decide_by(request, self.deadline(), ()).await
    }

    async fn deadline(&self) {
        #[cfg(feature = "redis")]
        if let Some(timeout) = self.timeout {
            return tokio::time::sleep(timeout).await;
        }
        pending().await
    }

    /// Sends the store what it does not have yet: the hits of rules with a `sync_interval`, and of
    /// decisions that were dropped before their end. Call it before the program exits.
    pub async fn flush(&self) {
        self.counting.flush().await;
    }

    pub(crate) fn failure_mode(&self) -> FailureMode {
        self.counting.fallback.mode
    }

    pub(crate) fn failure_mode_decisions(&self) -> u64 {
        self.counting.fallback.decisions.get()
    }

    /// What the store has not answered when `deadline` resolves is left to the failure mode.
    /// `held` is kept until the store has answered, which may be after the decision.
    pub(crate) async fn decide_by(
        &self,
        request: &Request,
        deadline: impl Future<Output = ()>,
        held: impl Send + 'static,
    ) -> Result<Decision, Error> {
        let checked = self.checked(request);
        let active = checked.inspect_err(|_| self.stats.service_error.add(1))?;
        // From here on, the request holds no secret.
        let request = &*active.rules.prepare(request);
        let root = active.rules.domain(&request.domain);
        if root.is_none() {
            self.note_unknown_domain(&active.rules, request);
        }
        let mut matches = matching::match_all(&active.rules, root, request);
        self.apply_exceptions(&active, request, &mut matches);
        matching::drop_replaced(&active.rules, &mut matches);
        if matches.iter().any(|found| found.policy.is_none()) {
            self.note_uncounted(&active, request, &matches);
        }

        let mut call = Call::new(self.clock.steady());
        let limited = matches.iter().filter(|found| found.policy.is_some());
        for ((charge, role), found) in self.charges(&active, request, &matches).zip(limited) {
            check_partial_grant(&charge)?;
            let exception = found.exception.as_ref();
            match exception.and_then(|exception| exception.count_for(&charge)) {
                Some(count) => call.push_decided(charge, role, count),
                None => call.push(charge, role),
            }
        }
        let settled = self.counting.settle(call, deadline, held).await;
        let verdict = Verdict {
            limiter: self,
            active: &active,
            request,
            matches: &matches,
            outcomes: &settled.outcomes,
        };
        let mut decision = verdict.decide();

        if let Some(cause) = settled.failure {
            self.stats.redis_error.add(1);
            for rule in matches.iter().filter_map(|found| found.rule) {
                active.slot(rule).note_reached();
            }
            let needs_no_count =
                matches!(self.failure_mode(), FailureMode::Allow | FailureMode::Deny);
            // A caller may admit a request on an error, and a ban must outlast the store.
            let is_banned = decision.over_limit && matches.iter().any(Match::is_banned);
            if !needs_no_count && !is_banned && settled.outcomes.iter().any(Result::is_err) {
                debug_log::write(&active.rules, request, &matches, None);
                return Err(Error::Store(cause.to_string()));
            }
        }
        if let Some(leases) = settled.leases.filter(|_| !decision.over_limit) {
            leases.set_kept(true);
            decision.takes = Takes(Some(leases));
        }
        debug_log::write(&active.rules, request, &matches, Some(&decision));
        Ok(decision)
    }

    fn checked(&self, request: &Request) -> Result<Arc<Active>, Error> {
        request.check()?;
        self.active.load_full().ok_or(Error::NoRules)
    }

    fn role(&self, active: &Active, found: &Match) -> Role {
        let flags = found.rule.map(|id| active.rules.node(id).flags);
        let flags = flags.unwrap_or_default();
        Role {
            quota: flags.quota_mode || self.options.quota_mode,
            shadow: flags.shadow_mode,
        }
    }

    /// One charge for each match that has a policy.
    fn charges<'a>(
        &'a self,
        active: &'a Active,
        request: &'a Request,
        matches: &'a [Match],
    ) -> impl Iterator<Item = (Charge, Role)> {
        let now = self.clock.now();
        let mut keys = Keys::new(&self.options, &active.rules, &request.domain, now);
        let descriptors = request.descriptors.iter().zip(matches);
        descriptors.filter_map(move |(descriptor, found)| {
            let policy = found.policy.as_ref()?;
            let role = self.role(active, found);
            let key = keys.next(descriptor, found, policy);
            let call = descriptor
                .lease
                .map_or(0, |_| lease::unique_number() as u32);
            let op = request.op_of(descriptor, policy, call);
            let mut charge = Charge::new(key, policy.clone(), op, now);
            charge.clock = self.clock.clone();
            charge.calendar_months = self.options.calendar_months;
            charge.is_expendable = role.shadow;
            Some((charge, role))
        })
    }

    fn note_unknown_domain(&self, rules: &Rules, request: &Request) {
        if let Some(registry) = &self.stats.rules {
            let series = registry.capped(&request.domain, None);
            series.add(RuleStat::DomainNotFound, request.descriptors.len() as u64);
        }
        let shown = || String::from_iter(request.domain.chars().take(LOGGED_DOMAIN_CHARS));
        throttled!(
            warn,
            "a request was let through unlimited: {}",
            rules.why_no_domain(&shown())
        );
    }
}

fn check_partial_grant(charge: &Charge) -> Result<(), Error> {
    let policy = &charge.policy;
    match (charge.op, &policy.limits[..]) {
        (Op::UpTo(_), [only])
            if matches!(only.algorithm, Algorithm::Gcra { .. }) && policy.leasing.is_none() =>
        {
            Ok(())
        }
        (Op::UpTo(_), _) => Err(Error::BadRequest(
            "`up_to` needs a rule with one limit, `algorithm: gcra`, and no `lease_key`".into(),
        )),
        _ => Ok(()),
    }
}
