//! Lists the clients that were refused most.

use serde::{Deserialize, Serialize};

use crate::{
    limiter::{Frequent, Limiter, Tracked},
    model::{Descriptor, Override},
};

/// As a summary holds it, so other versions read it too.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct RefusedClient {
    pub domain: String,
    pub descriptor: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    r#override: Option<String>,
    pub refusals: u64,
}

impl RefusedClient {
    pub(super) fn identity(&self) -> (String, String, Option<String>) {
        (
            self.domain.clone(),
            self.descriptor.clone(),
            self.r#override.clone(),
        )
    }

    /// The descriptor that names its counter.
    pub fn parsed(&self) -> Descriptor {
        Descriptor {
            limit: self
                .r#override
                .as_ref()
                .and_then(|it| it.parse::<Override>().ok()),
            ..self.descriptor.parse().unwrap_or_default()
        }
    }
}

impl From<Tracked> for RefusedClient {
    fn from(tracked: Tracked) -> Self {
        let limit = tracked.descriptor.limit.filter(|it| it.unit.is_some());
        Self {
            domain: tracked.domain,
            descriptor: tracked.descriptor.to_string(),
            r#override: limit.map(|it| it.to_string()),
            refusals: tracked.count,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refusals {
    Real,
    /// Of requests that were served, and that a trial limit would have refused.
    Trial,
}

impl Refusals {
    pub(super) fn clients(self, limiter: &Limiter) -> Option<&Frequent> {
        match self {
            Self::Real => limiter.reporter.most_refused.as_ref(),
            Self::Trial => limiter.trials.as_ref()?.reporter.most_refused.as_ref(),
        }
    }
}

/// Those of the last few minutes, the most refused first.
pub(crate) fn refused_clients(limiter: &Limiter, kind: Refusals) -> Vec<RefusedClient> {
    match (kind.clients(limiter), limiter.active.load_full()) {
        (Some(clients), Some(active)) => {
            let tracked = clients.list(&active.rules, limiter.clock.steady(), |_| true);
            tracked.into_iter().map(RefusedClient::from).collect()
        }
        _ => Vec::new(),
    }
}
