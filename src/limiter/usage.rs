//! Reads and resets counters for an operator.

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{
    Limiter,
    counting::{failure_of, settle_by},
    matching,
};
use crate::{
    algorithm::{Op, SECOND},
    error::Error,
    request::Request,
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
        let root = active.rules.domain(&request.domain);
        let matches = matching::match_all(&active.rules, root, request);
        let own = self.charges(&active, request, &matches);
        let ops = reset.then_some(Op::Reset).into_iter().chain([Op::LOOK]);
        let mut charges: Vec<_> = ops
            .flat_map(|op| {
                own.iter().map(move |charge| Charge {
                    must_ask: true,
                    ..charge.with_op(op)
                })
            })
            .collect();
        settle_by(&*self.counting.store, &mut charges, Some(deadline)).await;
        if reset {
            self.forget(request, &mut charges[..own.len()].to_vec())
                .await;
        }
        if let Some(cause) = charges.iter().find_map(failure_of) {
            return Err(Error::Store(cause));
        }

        let mut looks = charges.iter().skip(charges.len() - own.len());
        let usages = request
            .descriptors
            .iter()
            .zip(&matches)
            .map(|(descriptor, found)| {
                let look = found.policy.as_ref().and_then(|_| looks.next());
                let readings = look.into_iter().flat_map(|look| {
                    look.policy
                        .limits
                        .iter()
                        .zip(look.tally().into_iter().flatten())
                });
                let limits = readings.map(|(limit, reading)| LimitUsage {
                    limit: limit.to_string(),
                    used: reading.used,
                    capacity: limit.capacity(),
                    remaining: limit.capacity().saturating_sub(reading.used),
                    reset_seconds: reading.wait.div_ceil(SECOND),
                });
                let reasons = match root {
                    _ if look.is_some() => Vec::new(),
                    _ if found.unlimited => {
                        vec!["the rule is unlimited, and counts nothing".into()]
                    }
                    Some(root) => {
                        active
                            .rules
                            .why_no_limit(root, &descriptor.entries, &found.trail)
                    }
                    None => vec![active.rules.why_no_domain(&request.domain)],
                };
                Usage {
                    descriptor: descriptor.to_string(),
                    rule: found.rule.map(|id| active.rules.label(id)),
                    source: found.rule.map(|id| active.rules.node(id).place.short()),
                    counter: look.map(|look| String::from_utf8_lossy(&look.key).into_owned()),
                    limits: limits.collect(),
                    reasons,
                }
            });
        Ok(usages.collect())
    }

    /// Drops what this process remembers of counters that were reset.
    async fn forget(&self, request: &Request, resets: &mut [Charge]) {
        if let Some(refusals) = &self.counting.refusals {
            resets.iter().for_each(|reset| refusals.forget(reset));
        }
        if let Some(most_refused) = &self.most_refused {
            request
                .descriptors
                .iter()
                .for_each(|descriptor| most_refused.forget(&request.domain, descriptor));
        }
        if let super::FailureMode::Local { store, .. } = &self.counting.failure_mode {
            store.settle(resets).await;
        }
    }
}
