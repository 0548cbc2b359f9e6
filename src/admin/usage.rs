//! Reads and resets counters for an operator.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

use super::Refusals;
use crate::{
    algorithm::{Algorithm, Answer, Limit, Op, Policy},
    limiter::{Limiter, Match, Purpose, Row, exceptions::Listed},
    model::{Error, Request, SECOND},
    rules::Rules,
    store::{Charge, Outcome},
};

/// Each miss is explained by a search of its level, which a long request must not multiply.
const MOST_MISSES_EXPLAINED: usize = 20;
/// A trial's counter may be on a node that is down, and the real ones must not wait for that.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CounterAction {
    Read,
    Reset,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Usage {
    pub descriptor: String,
    /// The rule's path.
    pub rule: Option<String>,
    /// The rule's file and line.
    pub source: Option<String>,
    pub counter: Option<String>,
    /// With the sizes of any exception. Empty for a client that is exempt.
    pub limits: Vec<LimitUsage>,
    /// The rule's `trial_limits`, which refuse nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trial: Option<CounterUsage>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exception: Option<Listed>,
    /// The pattern whose clients all share the counter.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shared_by: Option<String>,
    /// Why there is no counter.
    pub reasons: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct CounterUsage {
    pub counter: String,
    pub limits: Vec<LimitUsage>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LimitUsage {
    pub limit: String,
    pub used: u64,
    pub capacity: u64,
    pub remaining: u64,
    pub reset_seconds: u64,
    /// The part of `used` that leases hold.
    #[serde(default)]
    pub held: u64,
    #[serde(default)]
    pub blocked_seconds: u64,
    /// What was in use before a reset, if that could be read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cleared: Option<u64>,
    /// What was left of a block that the reset lifted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lifted_block_seconds: Option<u64>,
}

impl Usage {
    pub fn has_counter(&self) -> bool {
        self.counter.is_some() || self.trial.is_some()
    }

    /// The most hits that a reset cleared under any one limit.
    pub fn cleared(&self) -> Option<u64> {
        let on_trial = self.trial.iter().flat_map(|trial| &trial.limits);
        let limits = self
            .limits
            .iter()
            .chain(on_trial.filter(|_| self.counter.is_none()));
        limits.filter_map(|limit| limit.cleared).max()
    }
}

/// What each descriptor has used, after a reset if asked for. It charges nothing.
pub(crate) async fn usage(
    limiter: &Limiter,
    request: &Request,
    action: CounterAction,
    deadline: Instant,
) -> Result<Vec<Usage>, Error> {
    let (active, plan) = limiter.plan(request, Purpose::Usage)?;
    let (rules, stated, request) = (&active.rules, request, &*plan.request);
    let trial_deadline = deadline.min(Instant::now() + TRIAL_TIMEOUT);
    let (counters, trials) = tokio::join!(
        read(limiter, rules, &plan.rows, action, deadline),
        read(limiter, rules, &plan.trial_rows, action, trial_deadline),
    );
    if let (CounterAction::Reset, Err(failure)) = (action, &counters) {
        let counted = request
            .descriptors
            .iter()
            .zip(&plan.rows)
            .filter(|(_, row)| row.part.is_some());
        for descriptor in counted.map(|(descriptor, _)| descriptor.to_string()) {
            tracing::warn!(
                domain = request.domain,
                descriptor,
                "an operator tried to reset a counter: {failure}"
            );
        }
    }
    let counters = counters?;
    let trial_failure = trials.as_ref().err().map(ToString::to_string);
    let mut trials = trials.into_iter().flatten();

    let rows = || request.descriptors.iter().zip(&plan.rows);
    if action == CounterAction::Reset {
        // A client that is banned goes on being refused.
        let counted = rows()
            .filter(|(_, row)| !row.is_banned())
            .map(|(it, row)| rules.as_counted(&request.domain, it, &row.found.trail));
        let counted: Vec<_> = counted.map(|client| client.into_owned()).collect();
        let lists = [Refusals::Real, Refusals::Trial].map(|kind| kind.clients(limiter));
        for clients in lists.into_iter().flatten() {
            clients.forget(rules, &request.domain, &counted);
        }
    }

    let (mut usages, mut misses) = (Vec::new(), 0);
    for (place, ((descriptor, row), counter)) in rows().zip(counters).enumerate() {
        let stated = &stated.descriptors[place];
        let found = &row.found;
        let on_trial = plan.trial_rows.get(place).and_then(|it| it.found.rule);
        let rule = found.rule.or(on_trial);
        let mut usage = Usage {
            descriptor: descriptor.to_string(),
            rule: rule.map(|id| rules.label(id)),
            source: rule.map(|id| rules.node(id).place.short()),
            counter: None,
            limits: Vec::new(),
            trial: trials.next().flatten(),
            exception: row
                .exception
                .as_ref()
                .map(|it| it.listed(limiter.clock.now())),
            shared_by: shared_by(rules, found),
            reasons: Vec::new(),
            warnings: rules.taken_as_text(&request.domain, &stated.entries, &found.trail),
        };
        let has_trial = plan.trial_rows.get(place).and_then(Row::charge).is_some();
        if let Some(cause) = trial_failure.as_ref().filter(|_| has_trial) {
            let warning = format!("its trial limits are left out: {cause}");
            usage.warnings.push(warning);
        }
        if let Some(CounterUsage { counter, limits }) = counter {
            (usage.counter, usage.limits) = (Some(counter), limits);
        } else if found.unlimited {
            usage.reasons = vec!["the rule is unlimited, and counts nothing".into()];
        } else if misses < MOST_MISSES_EXPLAINED {
            misses += 1;
            usage.reasons = rules.why_no_limit(&request.domain, &descriptor.entries);
        } else {
            usage.reasons = vec!["it reaches no limit; ask for it alone to see why".into()];
        }
        if found.unlimited {
            usage.limits.clear();
        }
        if action == CounterAction::Reset && usage.has_counter() {
            usage
                .warnings
                .extend(reach_of_reset(row, usage.shared_by.as_deref()));
            tracing::warn!(
                domain = request.domain,
                descriptor = usage.descriptor,
                cleared = usage.cleared(),
                "an operator reset a counter"
            );
        }
        usages.push(usage);
    }
    Ok(usages)
}

pub(super) fn shared_by(rules: &Rules, found: &Match) -> Option<String> {
    let nodes = found.trail.iter().map(|id| rules.node(*id));
    let patterns = Vec::from_iter(
        nodes
            .filter(|it| it.flags.share_threshold)
            .map(|it| it.label()),
    );
    (!patterns.is_empty()).then(|| patterns.join(","))
}

/// Where a reset does less than it seems to, or more.
fn reach_of_reset(row: &Row, shared_by: Option<&str>) -> Vec<String> {
    let mut warnings = Vec::new();
    if row.is_banned() {
        let ban =
            "the ban stands, so the client is still refused; `headgate exception remove` lifts it";
        warnings.push(ban.to_owned());
    } else if row
        .charge()
        .is_some_and(|it| it.policy.limits.iter().any(|it| it.requests == 0))
    {
        warnings.push("its limit is 0, so the client is still refused".into());
    }
    if let Some(pattern) = shared_by {
        warnings.push(format!(
            "the counter is shared, so this has reset every client that matches `{pattern}`"
        ));
    }
    warnings
}

/// The counter of each row that has one.
async fn read(
    limiter: &Limiter,
    rules: &Rules,
    rows: &[Row],
    action: CounterAction,
    deadline: Instant,
) -> Result<Vec<Option<CounterUsage>>, Error> {
    let peeks = Vec::from_iter(rows.iter().filter_map(|row| peek_at(rules, row)));
    let send = async |charges| match timeout_at(deadline, limiter.send_directly(charges)).await {
        Ok(outcomes) => Ok(outcomes),
        Err(_) => Err("the store did not answer in time".to_owned()),
    };
    let confirm = async |charges| {
        let answers = send(charges).await?.into_iter();
        answers
            .collect::<Result<Vec<_>, _>>()
            .map_err(|error| error.to_string())
    };
    // A proxy with several connections to a shard keeps no order, so each step awaits the last.
    let mut before = Vec::new();
    if action == CounterAction::Reset {
        // A counter that cannot be read must still be reset.
        before = send(peeks.clone()).await.unwrap_or_default();
        let resets = Vec::from_iter(peeks.iter().map(|peek| peek.with_op(Op::Reset)));
        let confirmed = confirm(resets.clone()).await;
        let has_own_count = limiter.reset_locally(&resets);
        confirmed.map_err(|cause| unconfirmed_reset(&cause, has_own_count))?;
    }
    let after = confirm(peeks).await.map_err(|cause| match action {
        CounterAction::Read => Error::Store(cause),
        CounterAction::Reset => Error::Store(format!(
            "the reset is done, but its counters cannot be read: {cause}"
        )),
    })?;

    let (mut before, mut after) = (before.iter(), after.iter());
    let counter_of = |row: &Row| {
        let charge = row.charge()?;
        Some(CounterUsage {
            counter: String::from_utf8_lossy(charge.key()).into_owned(),
            limits: limits_of(&charge.policy, after.next()?, before.next()),
        })
    };
    Ok(rows.iter().map(counter_of).collect())
}

fn unconfirmed_reset(cause: &str, has_own_count: bool) -> Error {
    let mut message =
        format!("the store did not confirm the reset, so its count may stand: {cause}");
    if has_own_count {
        message += ". This replica has cleared its own count, which decides while the store fails; other replicas have not";
    }
    Error::Store(message)
}

/// Any operation on `gcra` sets its rate, unless it has a limit of 0. The rate of a client that is
/// exempt, or whose requests resize its rule, is not known here, and must stay as it is.
pub(super) fn peek_at(rules: &Rules, row: &Row) -> Option<Charge> {
    let (charge, found) = (row.charge()?, &row.found);
    let is_resizable = found.rule.is_some_and(|id| rules.node(id).flags.resizable);
    let knows_rate = match row.exception {
        Some(_) => !found.unlimited,
        None => !is_resizable,
    };
    let without_rate = |limit: &Limit| match limit.algorithm {
        Algorithm::Gcra { .. } if !knows_rate => limit.resized(0),
        _ => limit.clone(),
    };
    let limits = charge.policy.limits.iter().map(without_rate);
    let policy = Arc::new(charge.policy.with_limits(limits));
    Some(charge.with(policy, Op::PEEK).into_dry_run())
}

pub(super) fn limits_of(
    policy: &Policy,
    answer: &Answer,
    before: Option<&Outcome>,
) -> Vec<LimitUsage> {
    let before = before.and_then(|outcome| outcome.as_ref().ok());
    let mut usages = Vec::new();
    for (index, (limit, reading)) in policy.limits.iter().zip(&answer.readings).enumerate() {
        // The peek may have had another size.
        let wait = if limit.lacks_room(reading.used, Op::PEEK) || reading.block > 0 {
            reading.retry
        } else {
            reading.reset
        };
        let reading_before = before.and_then(|answer| answer.readings.get(index));
        let lifted_block = reading_before.map(|it| it.block).filter(|left| *left > 0);
        usages.push(LimitUsage {
            limit: limit.to_string(),
            used: reading.used,
            capacity: limit.capacity(),
            remaining: limit.capacity().saturating_sub(reading.used),
            reset_seconds: wait.div_ceil(SECOND),
            held: reading.held,
            blocked_seconds: reading.block.div_ceil(SECOND),
            lifted_block_seconds: lifted_block.map(|left| left.div_ceil(SECOND)),
            cleared: reading_before.map(|reading| reading.used),
        });
    }
    usages
}
