//! The limiter, which leads each request through its phases.

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;

use super::{
    Decision, FailureMode,
    active::Active,
    advertised, debug_log,
    exceptions::{Index, Table},
    finish::{Finisher, Told},
    options::Options,
    plan::{Plan, Planner, Purpose},
    report::Reporter,
    row::{self, Row},
    runtime::Instant,
    trial::Trials,
    verdict::Verdict,
};
use crate::{
    algorithm::Op,
    model::{Clock, Error, Request},
    rules::Rules,
    store::Charge,
    telemetry::Stats,
};

/// Decides requests against a set of rules, and counts them in a [`Store`](crate::Store). Share one
/// between tasks.
pub struct Limiter {
    pub(crate) options: Options,
    pub(crate) stats: Arc<Stats>,
    pub(crate) reporter: Reporter,
    pub(crate) clock: Clock,
    pub(crate) active: ArcSwapOption<Active>,
    pub(super) finisher: Arc<Finisher>,
    /// `None` if the store cannot count any.
    pub(crate) trials: Option<Arc<Trials>>,
    /// How long a library user's decision waits for Redis.
    pub(super) timeout: Option<Duration>,
    /// Held while the rules or the exceptions are swapped. Calls read `active` instead.
    pub(super) exceptions: Mutex<Table>,
}

impl Limiter {
    /// Swaps the rules, without pausing decisions. Counts are kept.
    pub fn set_rules(&self, rules: Rules) {
        self.reporter.unmatched.add_domains(&rules);
        let totals = rules.nodes().map(|_| Default::default()).collect();
        if rules.has_trials && self.trials.is_none() {
            tracing::warn!("`trial_limits` are skipped, as only a built-in store can count them");
        }
        let trials = self.trials.as_ref();
        let trials = trials.map(|it| it.reporter.totals_for(&rules));
        let table = self.exceptions.lock();
        let old = self.active.load_full();
        let old_index = old.as_ref().and_then(|it| it.exceptions.load_full());
        let index = Index::of_rules(&rules, &table, old_index.as_deref());
        self.active.store(Some(Arc::new(Active {
            generation: old.map_or(0, |it| it.generation) + 1,
            rules,
            totals,
            trials: trials.unwrap_or_default(),
            exceptions: ArcSwapOption::new(index),
            digest: Default::default(),
        })));
    }

    /// Counts a request, and says whether it is within its limits. On Redis it needs tokio, and
    /// otherwise no particular async runtime.
    ///
    /// # Errors
    /// If the request has no domain or no descriptor, is too large, or the store fails.
    pub async fn decide(&self, request: &Request) -> Result<Decision, Error> {
        let (active, plan) = self.plan(request, Purpose::Decide)?;
        let deadline = self.timeout.and_then(|it| Instant::now().checked_add(it));
        self.carry_out(&active, plan, deadline, ()).await
    }

    /// Sends the store what it does not have yet: the hits of rules with a `sync_interval`, and of
    /// decisions that were dropped before their end. Call it before the program exits.
    pub async fn flush(&self) {
        self.finisher.flush().await;
        if let Some(trials) = &self.trials {
            trials.finisher.flush().await;
        }
    }

    pub(crate) fn planner<'a>(
        &'a self,
        rules: &'a Rules,
        exceptions: Option<&'a Index>,
    ) -> Planner<'a> {
        Planner {
            rules,
            exceptions,
            options: &self.options,
            clock: &self.clock,
        }
    }

    pub(crate) fn plan<'r>(
        &self,
        request: &'r Request,
        purpose: Purpose,
    ) -> Result<(Arc<Active>, Plan<'r>), Error> {
        let planned = request.check().and_then(|()| {
            let active = self.active.load_full().ok_or(Error::NoRules)?;
            let exceptions = active.exceptions.load();
            let planner = self.planner(&active.rules, exceptions.as_deref());
            let plan = planner.plan(request, purpose);
            row::parts(&plan.rows).try_for_each(|part| check_partial_grant(&part.charge))?;
            Ok((active, plan))
        });
        if planned.is_err() && purpose == Purpose::Decide {
            self.stats.service_error.add(1);
        }
        planned
    }

    /// What the store has not answered by `deadline` is left to the failure mode. `held` is kept
    /// until the store has answered, which may be after the decision.
    pub(crate) async fn carry_out(
        &self,
        active: &Arc<Active>,
        plan: Plan<'_>,
        deadline: Option<Instant>,
        held: impl Send + 'static,
    ) -> Result<Decision, Error> {
        let finisher = &self.finisher;
        if finisher.has_left_over() {
            Box::pin(finisher.finish_left_over()).await;
        }
        let (request, is_banned) = (&*plan.request, self.is_banned(&plan));
        let mut open = finisher.open(plan.rows, deadline, held);
        finisher.send(plan.unawaited);
        let trial = match &self.trials {
            _ if plan.trial_rows.is_empty() => None,
            Some(trials) => trials.open(
                active,
                request,
                &open.call.rows,
                plan.trial_rows,
                plan.is_heeded,
            ),
            None => None,
        };
        open.count_until(deadline).await;

        let rows = &mut open.call.rows;
        let failure = finisher
            .fallback
            .decide(rows, finisher.stores.cache.as_deref());
        let denies = self.failure_mode() == FailureMode::Deny;
        let mut verdict = Verdict::new(&self.options, &active.rules, request, rows, denies);
        if failure.is_some() {
            self.stats.redis_error.add(1);
            let needs_count =
                !matches!(self.failure_mode(), FailureMode::Allow | FailureMode::Deny);
            // A caller may admit a request on an error, and a ban must outlast the store.
            verdict.is_withheld = needs_count && !is_banned && rows.iter().any(Row::has_failed);
        }
        let mut decision = self.conclude(active, &verdict);
        if let Some(cause) = failure.filter(|_| verdict.is_withheld) {
            debug_log::write(&active.rules, request, rows, None);
            return Err(Error::Store(cause.to_string()));
        }
        drop(verdict);
        debug_log::write(&active.rules, request, rows, Some(&decision));
        if decision.over_limit {
            open.told = Told::Refused;
        } else {
            open.told = Told::Served;
            decision.takes = open.takes();
        }
        if let Some(mut trial) = trial {
            trial.tell(open.told, &open.call.rows, &mut decision.takes);
        }
        Ok(decision)
    }

    /// Whether the plan refuses its request by itself, whatever the store may say.
    pub(crate) fn is_banned(&self, plan: &Plan) -> bool {
        !self.options.shadow_mode && plan.is_banned()
    }

    fn conclude(&self, active: &Active, verdict: &Verdict) -> Decision {
        self.reporter
            .record(verdict, active, &self.stats, &self.clock);
        let mut decision = verdict.decision();
        decision.advertised = advertised::of(verdict, decision.over_limit);
        decision
    }

    pub(crate) fn failure_mode(&self) -> FailureMode {
        self.finisher.fallback.mode
    }
}

/// What only the server asks of it.
#[cfg(feature = "server")]
impl Limiter {
    /// For a call that there is no room for. Its releases and true costs still go to the store, and
    /// a ban still refuses it.
    pub(crate) fn shed(&self, active: &Active, mut plan: Plan) -> Option<Decision> {
        let mut charges = row::releases_and_true_costs(&plan.rows);
        charges.append(&mut plan.unawaited);
        charges.sort_by_key(|it| !matches!(it.op, Op::Release(_)));
        self.finisher.send(charges);
        if let Some(trials) = &self.trials {
            let charges = row::releases_and_true_costs(&plan.trial_rows);
            trials.finisher.send(charges);
        }
        self.is_banned(&plan).then(|| {
            let (rules, request) = (&active.rules, &*plan.request);
            self.conclude(
                active,
                &Verdict::new(&self.options, rules, request, &plan.rows, false),
            )
        })
    }

    /// An operator's peeks and resets, which go to the store whatever this process remembers.
    /// They are all for trials, or none is.
    pub(crate) async fn send_directly(&self, charges: Vec<Charge>) -> Vec<crate::store::Outcome> {
        let stores = &self.finisher_of(&charges).stores;
        let outcomes = match &stores.local_first {
            Some(local_first) => local_first.send_directly(charges.clone()).await,
            None => {
                let sent = stores.backend.clone().send(charges.clone());
                crate::store::gather(sent, charges.len()).await
            }
        };
        for (charge, outcome) in charges.iter().zip(&outcomes) {
            super::count::count_expired(charge, outcome);
        }
        outcomes
    }

    /// Clears what this process holds for these counters. Returns whether that includes the counts
    /// which decide while the store fails.
    pub(crate) fn reset_locally(&self, resets: &[Charge]) -> bool {
        let finisher = self.finisher_of(resets);
        for reset in resets {
            finisher
                .stores
                .cache
                .iter()
                .for_each(|it| it.forget(&reset.key));
            finisher.fallback.apply_locally(reset);
        }
        matches!(finisher.fallback.mode, FailureMode::Local { .. })
    }

    fn finisher_of(&self, charges: &[Charge]) -> &Finisher {
        let is_for_trials = charges.iter().any(|it| it.key.is_trial);
        let trials = self.trials.as_ref().filter(|_| is_for_trials);
        trials.map_or(&self.finisher, |it| &it.finisher)
    }

    pub(crate) fn failure_mode_decisions(&self) -> u64 {
        self.finisher.fallback.decisions.get()
    }

    pub(crate) fn exception_table(&self) -> Table {
        self.exceptions.lock().clone()
    }

    /// Swaps the exceptions, without pausing decisions.
    pub(crate) fn set_exceptions(&self, table: Table) {
        let mut current = self.exceptions.lock();
        if let Some(active) = self.active.load_full() {
            let previous = active.exceptions.load_full();
            let index = Index::of_table(&active.rules, &table, previous.as_deref());
            active.exceptions.store(index);
        }
        *current = table;
    }
}

fn check_partial_grant(charge: &Charge) -> Result<(), Error> {
    if matches!(charge.op, Op::UpTo(_)) && !charge.policy.grants_in_part() {
        let message = "`up_to` needs a rule with one limit, `algorithm: gcra`, and no `lease_key`";
        return Err(Error::BadRequest(message.into()));
    }
    Ok(())
}
