//! Reads and resets counters for an operator.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

use super::{Limiter, MostRefused, exceptions::Listed, matching, matching::Match};
use crate::{
    algorithm::{Algorithm, Limit, Op, Policy},
    model::{Descriptor, Error, Request, SECOND},
    rules::Rules,
    store::Charge,
};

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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exception: Option<Listed>,
    /// Why there is no counter.
    pub reasons: Vec<String>,
}

#[derive(Serialize, Deserialize)]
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
    /// The most hits that a reset cleared under any one limit.
    pub fn cleared(&self) -> Option<u64> {
        self.limits.iter().filter_map(|limit| limit.cleared).max()
    }
}

impl Limiter {
    /// What each descriptor has used, after a reset if asked for. It charges nothing.
    pub(crate) async fn usage(
        &self,
        request: &Request,
        action: CounterAction,
        deadline: Instant,
    ) -> Result<Vec<Usage>, Error> {
        let reset = action == CounterAction::Reset;
        let active = self.checked(request)?;
        let rules = &active.rules;
        let request = &*rules.prepare_command(request);
        let mut matches = matching::match_all(rules, rules.domain(&request.domain), request);
        self.apply_exceptions(&active, request, &mut matches);

        let mut peeks_before = Vec::new();
        let mut resets = Vec::new();
        let mut peeks = Vec::new();
        let limited = matches.iter().filter(|found| found.policy.is_some());
        for ((charge, _), found) in self.charges(&active, request, &matches).zip(limited) {
            if reset {
                peeks_before.push(peek_at(&charge, rules, found));
                resets.push(charge.with_op(Op::Reset));
            }
            peeks.push(peek_at(&charge, rules, found));
        }
        let asked: Vec<_> = peeks_before.iter().chain(&resets).chain(&peeks).collect();
        let settling = self.counting.settle_directly(&asked);
        timeout_at(deadline, settling).await.ok();

        // A counter that cannot be read must still be reset, so the earlier peeks may fail.
        for charge in resets.iter().chain(&peeks) {
            check_answer(charge)?;
        }
        if reset && let Some(MostRefused(clients)) = &self.most_refused {
            let mut reset_clients = Vec::new();
            for (descriptor, found) in request.descriptors.iter().zip(&matches) {
                let client = rules.as_counted(&request.domain, descriptor, &found.trail);
                reset_clients.push(client.into_owned());
            }
            clients.forget(rules, &request.domain, &reset_clients);
        }

        let mut peeks = peeks.iter();
        let mut peeks_before = peeks_before.iter();
        let mut usages = Vec::new();
        for (descriptor, found) in request.descriptors.iter().zip(&matches) {
            let exception = found.exception.as_ref();
            let mut usage = Usage {
                descriptor: descriptor.to_string(),
                rule: found.rule.map(|id| rules.label(id)),
                source: found.rule.map(|id| rules.node(id).place.short()),
                counter: None,
                limits: Vec::new(),
                exception: exception.map(|it| it.listed(self.clock.now())),
                reasons: Vec::new(),
            };
            if let Some(policy) = &found.policy
                && let Some(peek) = peeks.next()
            {
                usage.counter = Some(String::from_utf8_lossy(&peek.key).into_owned());
                usage.limits = limits_of(policy, peek, peeks_before.next());
            } else {
                usage.reasons = why_no_counter(rules, &request.domain, descriptor, found);
            }
            if found.unlimited {
                usage.limits.clear();
            }
            usages.push(usage);
        }
        Ok(usages)
    }
}

/// Any operation on `gcra` sets its rate, unless it has a limit of 0. The rate of a client that is
/// exempt, or whose requests resize its rule, is not known here, and must stay as it is.
fn peek_at(charge: &Charge, rules: &Rules, found: &Match) -> Charge {
    let is_resizable = found.rule.is_some_and(|id| rules.node(id).flags.resizable);
    let knows_rate = match found.exception {
        Some(_) => !found.unlimited,
        None => !is_resizable,
    };
    if knows_rate {
        return charge.with_op(Op::Trial(0));
    }
    let without_rate = |limit: &Limit| match limit.algorithm {
        Algorithm::Gcra { .. } => limit.resized(0),
        _ => limit.clone(),
    };
    let limits = charge.policy.limits.iter().map(without_rate);
    charge.with(Arc::new(charge.policy.with_limits(limits)), Op::Trial(0))
}

fn check_answer(charge: &Charge) -> Result<(), Error> {
    match charge.answer() {
        Some(Ok(_)) => Ok(()),
        Some(Err(error)) => Err(Error::Store(error.to_string())),
        None => Err(Error::Store("the store did not answer in time".into())),
    }
}

fn why_no_counter(
    rules: &Rules,
    domain: &str,
    descriptor: &Descriptor,
    found: &Match,
) -> Vec<String> {
    if found.unlimited {
        return vec!["the rule is unlimited, and counts nothing".into()];
    }
    match rules.domain(domain) {
        Some(root) => rules.why_no_limit(root, &descriptor.entries, &found.trail),
        None => vec![rules.why_no_domain(domain)],
    }
}

fn limits_of(policy: &Policy, peek: &Charge, peek_before: Option<&Charge>) -> Vec<LimitUsage> {
    let readings = peek.tally().into_iter().flatten();
    let before = peek_before.and_then(Charge::tally);
    let mut usages = Vec::new();
    for (index, (limit, reading)) in policy.limits.iter().zip(readings).enumerate() {
        let wait = if limit.refuses(reading, Op::PEEK) {
            reading.retry
        } else {
            reading.reset
        };
        let reading_before = before.and_then(|tally| tally.get(index));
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
