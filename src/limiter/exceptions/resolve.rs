//! What an exception means under one set of rules: whose it is, and which limits it leaves.

use std::{borrow::Cow, sync::Arc};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Exception, Size, size::Target};
use crate::{
    algorithm::{Limit, Policy},
    clock::{Micros, SECOND},
    descriptor::{Descriptor, Entry},
    limiter::matching::Match,
    request::Request,
    rules::{NodeId, Rules},
    unit::Unit,
};

/// Stands for one counter's client, within one set of rules.
pub(super) type ClientId = SmallVec<[u8; 128]>;

/// Each key with the value that it is counted under.
fn counted<'a>(
    rules: &'a Rules,
    root: Option<NodeId>,
    found: &'a Match,
    entries: &'a [Entry],
) -> impl Iterator<Item = (&'a str, Cow<'a, str>)> {
    entries.iter().enumerate().map(move |(position, entry)| {
        let step = found.trail.get(position).filter(|_| found.rule.is_some());
        let value = match (step, root) {
            (Some(id), _) => rules.node(*id).counted_value(entry),
            (None, Some(root)) => rules.node(root).counted_without_rule(entry),
            (None, None) => entry.value.as_str().into(),
        };
        (entry.key.as_str(), value)
    })
}

/// `found` is the match of the entries alone, whatever limit came with them.
pub(super) fn client_id(rules: &Rules, root: NodeId, found: &Match, entries: &[Entry]) -> ClientId {
    let mut id = ClientId::new();
    id.extend_from_slice(&found.rule.unwrap_or(root).0.to_le_bytes());
    for (key, value) in counted(rules, Some(root), found, entries) {
        for text in [key, &*value] {
            id.extend_from_slice(text.as_bytes());
            // No UTF-8 text holds this byte.
            id.push(0xFF);
        }
    }
    id
}

/// The client that an operator's descriptor names.
pub(super) struct Client {
    pub domain: String,
    /// With any secret hashed.
    pub prepared: Descriptor,
    /// As its counter names it: a network, say, and not one address.
    pub counted: String,
    /// `None` in an unknown domain.
    pub id: Option<Arc<[u8]>>,
    pub found: Match,
    pub is_shared: bool,
}

impl Client {
    pub fn of(rules: &Rules, domain: &str, descriptor: Descriptor) -> Self {
        let request = Request::new(domain, [descriptor]);
        let mut request = rules.prepare_command(&request).into_owned();
        let prepared = request.descriptors.pop().unwrap_or_default();
        let entries = &prepared.entries;
        let root = rules.domain(domain);
        let found = root.map_or_else(Match::default, |root| Match::by_rule(rules, root, entries));
        let shares = |id: &NodeId| rules.node(*id).flags.share_threshold;
        let counted = Descriptor::new(counted(rules, root, &found, entries)).to_string();
        Self {
            domain: request.domain,
            counted,
            id: root.map(|root| client_id(rules, root, &found, entries)[..].into()),
            is_shared: found.rule.is_some() && found.trail.iter().any(shares),
            found,
            prepared,
        }
    }
}

/// Why an exception changes nothing.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Misfit {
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
fn resized(policy: &Policy, sizes: &[Size]) -> Result<Policy, Misfit> {
    for size in sizes {
        if size.target == Target::Every && size.requests > 0 && policy.limits.len() > 1 {
            let choices = choices(policy, size.requests);
            return Err(Misfit::SeveralLimits { choices });
        }
        if !policy.limits.iter().any(|limit| size.is_for(limit)) {
            return Err(Misfit::NoSuchLimit {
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
fn stated_alone(sizes: &[Size]) -> Result<Policy, Misfit> {
    let limit = match sizes {
        [size] if size.requests == 0 => size.as_limit().or(Some(Limit::fixed(0, Unit::Minute))),
        [size] => size.as_limit(),
        _ => None,
    };
    let requests = sizes.first().map_or(0, |size| size.requests);
    Ok(Policy::new(
        [limit.ok_or(Misfit::NoWindow(requests))?],
        None,
    ))
}

pub(in crate::limiter) struct Resolved {
    pub(super) exception: Arc<Exception>,
    pub(super) client: Client,
    rule: Option<String>,
    /// `None` for an exemption, and for a size that takes its window from the request.
    pub(super) policy: Result<Option<Arc<Policy>>, Misfit>,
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
    /// Why it has no effect under the rules in force.
    pub problem: Option<String>,
}

impl Resolved {
    pub(super) fn new(rules: &Rules, exception: Arc<Exception>) -> Self {
        let descriptor = Descriptor::new(exception.entries.iter().cloned());
        let client = Client::of(rules, &exception.domain, descriptor);
        Self {
            policy: policy_of(&exception, &client).map(|policy| policy.map(Arc::new)),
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

    pub(super) fn time_left(&self, now: Micros) -> Option<Micros> {
        Some(self.exception.expires_at?.saturating_sub(now))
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
            Err(Misfit::NowShared) => self.client.prepared.to_string(),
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
            problem: self.policy.as_ref().err().map(Misfit::to_string),
        }
    }
}

fn policy_of(exception: &Exception, client: &Client) -> Result<Option<Policy>, Misfit> {
    if client.id.is_none() {
        return Err(Misfit::NoDomain);
    }
    if client.is_shared && !exception.shared {
        return Err(Misfit::NowShared);
    }
    let has_rule = client.found.rule.is_some();
    match (&exception.sizes[..], &client.found.policy) {
        ([], _) => Ok(None),
        (sizes, Some(policy)) => resized(policy, sizes).map(Some),
        ([size], None) if !has_rule && size.target == Target::Every => Ok(None),
        (sizes, None) => stated_alone(sizes).map(Some),
    }
}
