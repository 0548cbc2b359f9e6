//! What an exception means under one set of rules: which limits it leaves, and how it is listed.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Exception, Size, client::Client, exception::Target};
use crate::{
    algorithm::{Answer, Leasing, Limit, Policy, Reading},
    model::{Descriptor, Entry, Micros, SECOND, Unit},
    rules::{NodeId, Rules},
    store::Charge,
};

/// Why an exception changes nothing.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum NoEffect {
    #[error("no rules have its domain")]
    NoDomain,
    #[error("the rule has no limit that `{size}` names; write {choices}")]
    NoSuchLimit { size: Size, choices: String },
    #[error("the rule has several limits, so say which: {choices}")]
    SeveralLimits { choices: String },
    #[error("no rule gives it a window, so name one, as in {0}/minute")]
    NoWindow(u64),
    #[error("its counter is now shared with other clients, under `share_threshold`")]
    NowShared,
}

/// The ways to give this many requests to one of a policy's limits.
fn choices(policy: &Policy, requests: u64) -> String {
    let spell = |limit| {
        let target = Target::of(limit);
        Size { requests, target }.to_string()
    };
    let spellings: Vec<_> = policy.limits.iter().map(spell).collect();
    spellings.join(" or ")
}

/// A rule's policy at other sizes, over the same counter.
fn resized(policy: &Policy, sizes: &[Size]) -> Result<Policy, NoEffect> {
    for size in sizes {
        if size.target == Target::Every && size.requests > 0 && policy.limits.len() > 1 {
            let choices = choices(policy, size.requests);
            return Err(NoEffect::SeveralLimits { choices });
        }
        if !policy.limits.iter().any(|limit| size.is_for(limit)) {
            return Err(NoEffect::NoSuchLimit {
                size: size.clone(),
                choices: choices(policy, size.requests),
            });
        }
    }
    let resize = |limit: &Limit| match sizes.iter().find(|size| size.is_for(limit)) {
        Some(size) => limit.resized(size.requests),
        None => limit.clone(),
    };
    Ok(policy.with_limits(policy.limits.iter().map(resize)))
}

/// One fixed window, which every store can count, for a client whose rule has no limit.
fn stated_alone(
    rules: &Rules,
    sizes: &[Size],
    leasing: Option<&Leasing>,
) -> Result<Policy, NoEffect> {
    let limit = match sizes {
        [size] if size.requests == 0 => size.as_limit().or(Some(Limit::fixed(0, Unit::Minute))),
        [size] => size.as_limit(),
        _ => None,
    };
    let requests = sizes.first().map_or(0, |size| size.requests);
    let limit = limit.ok_or(NoEffect::NoWindow(requests))?;
    let limit = limit.with_calendar_months(rules.calendar_months);
    Ok(match leasing {
        Some(leasing) => Policy::leased([limit], leasing.clone()),
        None => Policy::new([limit], None),
    })
}

pub(crate) struct Resolved {
    pub(crate) exception: Arc<Exception>,
    pub(crate) client: Client,
    rule: Option<String>,
    /// `None` for an exemption, and for a size that takes its window from the request.
    pub(crate) policy: Result<Option<Arc<Policy>>, NoEffect>,
    /// An edit may have given its client another hash. It still applies if not.
    is_in_doubt: bool,
}

const IN_DOUBT: &str = "the rules for its secret have changed, so its hash may match nobody; \
    remove it, and set it again";

/// An exception, as an operator is shown it. Times are in seconds since the Unix epoch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub domain: String,
    pub descriptor: String,
    pub rule: Option<String>,
    /// `unlimited`, or the sizes.
    pub limit: String,
    pub shared: bool,
    pub note: Option<String>,
    pub set_at: u64,
    pub expires_at: Option<u64>,
    pub expires_in_seconds: Option<u64>,
    /// Why it has no effect under the rules in force, or may have none.
    pub problem: Option<String>,
}

impl Resolved {
    pub(crate) fn new(rules: &Rules, exception: Arc<Exception>) -> Self {
        let descriptor = Descriptor::new(exception.entries.iter().cloned());
        Self::naming(rules, exception, descriptor)
    }

    /// The same exception, with its secrets as a call of its client has them now.
    pub(crate) fn with_secrets_of(&self, rules: &Rules, root: NodeId, call: &[Entry]) -> Self {
        let mut descriptor = self.client.prepared.clone();
        for (entry, sent) in descriptor.entries.iter_mut().zip(call) {
            if rules.node(root).key_options(&entry.key).secret {
                entry.value.clone_from(&sent.value);
            }
        }
        Self::naming(rules, self.exception.clone(), descriptor)
    }

    fn naming(rules: &Rules, exception: Arc<Exception>, descriptor: Descriptor) -> Self {
        let client = Client::of(rules, &exception.domain, descriptor);
        let is_hashed_otherwise = rules.domain(&exception.domain).is_some_and(|root| {
            let mut hashed_under = exception.hashed_under.iter();
            hashed_under.any(|(key, then)| rules.node(root).key_options(key).to_string() != *then)
        });
        Self {
            is_in_doubt: is_hashed_otherwise
                || (client.has_lost_pattern && !follows_secret(&exception, &client)),
            policy: policy_of(rules, &exception, &client).map(|policy| policy.map(Arc::new)),
            rule: client.found.rule.map(|id| rules.label(id)),
            exception,
            client,
        }
    }

    pub fn is_exempt(&self) -> bool {
        self.exception.sizes.is_empty()
    }

    /// Whether it refuses everything.
    pub fn is_ban(&self) -> bool {
        self.exception.sizes.iter().any(|size| size.requests == 0)
    }

    /// The answer to a charge that needs no store: one of a client that is exempt, or banned.
    pub fn decree(&self, charge: &Charge) -> Option<Answer> {
        let is_refused = self.is_ban() && charge.op.asked().is_some();
        if !is_refused && !self.is_exempt() {
            return None;
        }
        let read = |limit: &Limit| {
            let refuses = is_refused && limit.requests == 0;
            let wait = self.time_left(charge.now).unwrap_or(limit.window());
            let wait = if refuses { wait } else { 0 };
            Reading {
                refuses,
                reset: wait,
                retry: wait,
                ..Reading::default()
            }
        };
        let mut answer: Answer = charge.policy.limits.iter().map(read).collect();
        answer.is_trial = true;
        // Another rule of the request may have replaced the limit of 0.
        (answer.is_over() == is_refused).then_some(answer)
    }

    fn time_left(&self, now: Micros) -> Option<Micros> {
        Some(self.exception.expires_at?.saturating_sub(now))
    }

    pub(crate) fn problem(&self) -> Option<String> {
        if self.is_in_doubt {
            return Some(IN_DOUBT.into());
        }
        let cause = self.policy.as_ref().err()?;
        Some(format!("it has no effect: {cause}"))
    }

    pub fn listed(&self, now: Micros) -> Listed {
        let exception = &self.exception;
        let sizes: Vec<_> = exception.sizes.iter().map(Size::to_string).collect();
        let limit = if self.is_exempt() {
            "unlimited".to_owned()
        } else {
            sizes.join(", ")
        };
        // One that is idle for that reason must not look as if it were for the whole group.
        let descriptor = match self.policy {
            Err(NoEffect::NowShared) => self.client.prepared.to_string(),
            _ => self.client.counted.clone(),
        };
        Listed {
            domain: exception.domain.clone(),
            descriptor,
            rule: self.rule.clone(),
            limit,
            shared: exception.shared && self.client.is_shared,
            note: exception.note.clone(),
            set_at: exception.set_at / SECOND,
            expires_at: exception.expires_at.map(|end| end.div_ceil(SECOND)),
            expires_in_seconds: self.time_left(now).map(|left| left.div_ceil(SECOND)),
            problem: self.problem(),
        }
    }
}

/// Whether it applies under whichever rule takes its client's secret. One for a group cannot.
pub(crate) fn follows_secret(exception: &Exception, client: &Client) -> bool {
    client.secret_id.is_some() && !exception.shared
}

fn policy_of(
    rules: &Rules,
    exception: &Exception,
    client: &Client,
) -> Result<Option<Policy>, NoEffect> {
    if client.id.is_none() {
        return Err(NoEffect::NoDomain);
    }
    if client.is_shared && !exception.shared {
        return Err(NoEffect::NowShared);
    }
    if client.has_lost_pattern && follows_secret(exception, client) {
        // Only a call can tell which rule it has now.
        return Ok(None);
    }
    let has_rule = client.found.rule.is_some();
    match (&exception.sizes[..], &client.found.policy) {
        ([], _) => Ok(None),
        (sizes, Some(policy)) => resized(policy, sizes).map(Some),
        ([size], None) if !has_rule && size.target == Target::Every => Ok(None),
        (sizes, None) => {
            let leasing = client.found.rule.and_then(|id| rules.node(id).leasing());
            stated_alone(rules, sizes, leasing).map(Some)
        }
    }
}
