//! Reads and resets counters for an operator.

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

use super::{Active, Limiter, matching, matching::Match};
use crate::{
    algorithm::Op, clock::SECOND, descriptor::Descriptor, error::Error, request::Request,
    store::Charge,
};

#[derive(Serialize, Deserialize)]
pub(crate) struct Usage {
    pub descriptor: String,
    /// The rule's path, with its file and line.
    pub rule: Option<String>,
    pub source: Option<String>,
    pub counter: Option<String>,
    pub limits: Vec<LimitUsage>,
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
}

impl Limiter {
    /// What each descriptor has used, after a reset if asked for. It charges nothing and moves no stat.
    pub(crate) async fn usage(
        &self,
        request: &Request,
        reset: bool,
        deadline: Instant,
    ) -> Result<Vec<Usage>, Error> {
        let active = self.checked(request)?;
        let request = &*active.rules.prepare_command(request);
        let root = active.rules.domain(&request.domain);
        let matches = matching::match_all(&active.rules, root, request);
        let charges = self.charges(&active, request, &matches);
        let peeks: Vec<_> = charges
            .map(|(charge, _)| charge.with_op(Op::Trial(0)))
            .collect();
        let resets = peeks
            .iter()
            .filter(|_| reset)
            .map(|peek| peek.with_op(Op::Reset));
        let resets: Vec<_> = resets.collect();

        let asked: Vec<_> = resets.iter().chain(&peeks).collect();
        timeout_at(deadline, self.counting.settle_directly(&asked))
            .await
            .ok();
        if let Some(most_refused) = self.most_refused.as_ref().filter(|_| reset) {
            for descriptor in &request.descriptors {
                most_refused.forget(&request.domain, descriptor);
            }
        }
        for charge in asked {
            match charge.answer() {
                Some(Ok(_)) => {}
                Some(Err(error)) => return Err(Error::Store(error.to_string())),
                None => return Err(Error::Store("the store did not answer in time".into())),
            }
        }

        let mut peeks = peeks.iter();
        let usages = request
            .descriptors
            .iter()
            .zip(&matches)
            .map(|(descriptor, found)| {
                let peek = found.policy.as_ref().and_then(|_| peeks.next());
                usage_of(&active, &request.domain, descriptor, found, peek)
            });
        Ok(usages.collect())
    }
}

fn usage_of(
    active: &Active,
    domain: &str,
    descriptor: &Descriptor,
    found: &Match,
    peek: Option<&Charge>,
) -> Usage {
    let rules = &active.rules;
    let reasons = match rules.domain(domain) {
        _ if peek.is_some() => Vec::new(),
        _ if found.unlimited => vec!["the rule is unlimited, and counts nothing".into()],
        Some(root) => rules.why_no_limit(root, &descriptor.entries, &found.trail),
        None => vec![rules.why_no_domain(domain)],
    };
    Usage {
        descriptor: descriptor.to_string(),
        rule: found.rule.map(|id| rules.label(id)),
        source: found.rule.map(|id| rules.node(id).place.short()),
        counter: peek.map(|peek| String::from_utf8_lossy(&peek.key).into_owned()),
        limits: peek.map(limits_of).unwrap_or_default(),
        reasons,
    }
}

fn limits_of(peek: &Charge) -> Vec<LimitUsage> {
    let readings = peek
        .policy
        .limits
        .iter()
        .zip(peek.tally().into_iter().flatten());
    let usages = readings.map(|(limit, reading)| {
        let is_over = limit.refuses(reading, Op::PEEK);
        let wait = if is_over {
            reading.retry
        } else {
            reading.reset
        };
        LimitUsage {
            limit: limit.to_string(),
            used: reading.used,
            capacity: limit.capacity(),
            remaining: limit.capacity().saturating_sub(reading.used),
            reset_seconds: wait.div_ceil(SECOND),
            held: reading.held,
            blocked_seconds: reading.block.div_ceil(SECOND),
        }
    });
    usages.collect()
}
