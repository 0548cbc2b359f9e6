//! What an exception means under one set of rules: which limits it leaves, and how it is listed.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    Exception, Size,
    client::Client,
    exception::Target,
    origin::{Doubt, Origin},
};
use crate::{
    algorithm::{Answer, Leasing, Limit, Policy, Reading},
    model::{Descriptor, Entry, Micros, SECOND, Unit, duration::Rounded},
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
    #[error(
        "`{0}` has a counter for each /{1} network, and an exception covers one counter; \
         for a wider range, add a rule with `match: cidr`"
    )]
    WiderNetwork(String, u8),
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
    /// The exception's own, or else what this replica first saw of it.
    origin: Option<Origin>,
    doubt: Option<Doubt>,
}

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
    /// Why it has no effect under the rules in force, or may not have the one that was meant.
    pub problem: Option<String>,
}

impl Listed {
    pub fn sort(list: &mut [Self]) {
        list.sort_by(|a, b| (&a.domain, &a.descriptor).cmp(&(&b.domain, &b.descriptor)));
    }

    /// Its limit, its end and its note.
    pub fn summary(&self) -> String {
        let mut text = self.limit.clone();
        if self.shared {
            text += ", for all who share the counter";
        }
        if let Some(seconds) = self.expires_in_seconds {
            text += &format!(", ends in {}", Rounded(seconds));
        }
        if let Some(note) = &self.note {
            text += &format!(" ({note})");
        }
        text
    }
}

impl Resolved {
    /// `earlier` is the same exception under earlier rules.
    pub(crate) fn new(rules: &Rules, exception: Arc<Exception>, earlier: Option<&Self>) -> Self {
        let descriptor = Descriptor::new(exception.entries.iter().cloned());
        let mut resolved = Self::naming(rules, exception, descriptor);
        let known = resolved.exception.origin.as_ref();
        let known = known.or(earlier.and_then(|it| it.origin.as_ref())).cloned();
        resolved.origin = known.or_else(|| resolved.presumed_origin(rules));
        resolved.doubt = resolved.find_doubt(rules);
        resolved
    }

    /// Under a rule, a size gets that rule's window. So only one without is sure to have had no rule.
    fn presumed_origin(&self, rules: &Rules) -> Option<Origin> {
        self.client.id.as_ref()?;
        let lacks_a_window = |size: &Size| size.target == Target::Every && size.requests > 0;
        let mut origin = Origin::of(rules, &self.exception.entries, &self.client);
        origin.has_rule |= !self.exception.sizes.iter().any(lacks_a_window);
        Some(origin)
    }

    fn find_doubt(&self, rules: &Rules) -> Option<Doubt> {
        let (exception, client) = (&self.exception, &self.client);
        let root = rules.node(rules.domain(&exception.domain)?);
        let mut hashed_under = exception.hashed_under.iter();
        if hashed_under.any(|(key, then)| root.key_options(key, "").to_string() != *then)
            || (client.has_lost_pattern && !follows_secret(exception, client))
        {
            return Some(Doubt::Hash);
        }
        if exception.shared && client.found.rule.is_some() && !client.is_shared {
            return Some(Doubt::NoLongerShared);
        }
        self.origin
            .as_ref()?
            .doubt(rules, &exception.entries, client)
    }

    /// The same exception, with its secrets as a call of its client has them now.
    pub(crate) fn with_secrets_of(&self, rules: &Rules, root: NodeId, call: &[Entry]) -> Self {
        let mut descriptor = self.client.prepared.clone();
        for (entry, sent) in descriptor.entries.iter_mut().zip(call) {
            if rules.node(root).key_options(&sent.key, &sent.value).secret {
                entry.value.clone_from(&sent.value);
            }
        }
        Self {
            doubt: self.doubt.clone(),
            ..Self::naming(rules, self.exception.clone(), descriptor)
        }
    }

    fn naming(rules: &Rules, exception: Arc<Exception>, descriptor: Descriptor) -> Self {
        let client = Client::of(rules, &exception.domain, descriptor);
        Self {
            origin: None,
            doubt: None,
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
        answer.is_dry_run = true;
        // Another rule of the request may have replaced the limit of 0.
        (answer.is_over() == is_refused).then_some(answer)
    }

    fn time_left(&self, now: Micros) -> Option<Micros> {
        Some(self.exception.expires_at?.saturating_sub(now))
    }

    pub(super) fn has_problem(&self) -> bool {
        self.doubt.is_some() || self.policy.is_err()
    }

    /// Whether its problem is that it changes nothing for its client.
    pub fn is_void(&self) -> bool {
        self.policy.is_err() || matches!(self.doubt, Some(Doubt::Hash | Doubt::NoRule))
    }

    pub fn problem(&self) -> Option<String> {
        match (&self.doubt, &self.policy) {
            (Some(doubt @ (Doubt::Hash | Doubt::NoRule)), _) | (Some(doubt), Ok(_)) => {
                Some(doubt.to_string())
            }
            (_, Err(cause)) => Some(format!("it has no effect: {cause}")),
            (None, Ok(_)) => None,
        }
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
    if let Some((key, length)) = client.wider_network(rules, &client.prepared.entries) {
        return Err(NoEffect::WiderNetwork(key, length));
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
