//! One client's exception, which is much like a version of the rule that is that client's alone.

use std::sync::Arc;

use fastrand::Rng;

use super::{
    one_in,
    rules::{Kind, LimitSpec, RuleSpec},
};
use crate::{
    clock::{Micros, SECOND},
    limiter::exceptions::{Exception, Table},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grant {
    Size { window: Micros, requests: u64 },
    Exempt,
    Ban,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExceptionSpec {
    pub client: u8,
    pub grant: Grant,
}

impl ExceptionSpec {
    pub fn draw(rng: &mut Rng, rule: &RuleSpec) -> Self {
        let grant = match rng.u8(..6) {
            0 => Grant::Exempt,
            1 => Grant::Ban,
            _ => Grant::Size {
                window: rule.limits[rng.usize(..rule.limits.len())].window,
                requests: rng.u64(1..30),
            },
        };
        let client = u8::from(one_in(rng, 6));
        Self { client, grant }
    }
}

impl LimitSpec {
    fn at_size(self, requests: u64) -> Self {
        let has_burst = self.kind == Kind::Gcra && self.requests > 0 && requests > 0;
        let capacity = match has_burst {
            true => (self.capacity * requests / self.requests).max(1),
            false => requests,
        };
        Self {
            requests,
            capacity,
            ..self
        }
    }
}

impl RuleSpec {
    pub fn is_resizable(&self) -> bool {
        self.resizable && self.limits.len() == 1
    }

    /// A size has no effect once an edit has taken its window from the rule.
    pub fn grant_for(&self, client: u8) -> Option<Grant> {
        let grant = self.exception.filter(|it| it.client == client)?.grant;
        match grant {
            Grant::Size { window, .. } if self.limits.iter().all(|it| it.window != window) => None,
            _ => Some(grant),
        }
    }

    /// The rule as it holds for one descriptor, or `None` if the descriptor's own limit does.
    pub fn for_client(&self, client: u8, own_limit: Option<LimitSpec>) -> Option<Self> {
        let mut rule = self.clone();
        for limit in &mut rule.limits {
            let requests = match (self.grant_for(client), own_limit) {
                (Some(Grant::Size { window, requests }), _) if window == limit.window => requests,
                (Some(Grant::Ban), _) => 0,
                (Some(_), _) | (None, None) => continue,
                (None, Some(own)) if self.is_resizable() && own.window == limit.window => {
                    own.requests
                }
                (None, Some(_)) => return None,
            };
            *limit = limit.at_size(requests);
        }
        Some(rule)
    }
}

/// The exceptions of one version, as the replicas get them.
pub fn table(rules: &[RuleSpec]) -> Table {
    let mut table = Table::default();
    for (index, rule) in rules.iter().enumerate() {
        let Some(ExceptionSpec { client, grant }) = rule.exception else {
            continue;
        };
        let size = match grant {
            Grant::Size { window, requests } => {
                Some(format!("{requests}/{}seconds", window / SECOND))
            }
            Grant::Ban => Some("0".into()),
            Grant::Exempt => None,
        };
        let exception = Exception {
            domain: "d".into(),
            entries: vec![(format!("r{index}"), client.to_string())],
            sizes: size.iter().map(|size| size.parse().unwrap()).collect(),
            ..Exception::default()
        };
        table.insert(index.to_string().into(), Arc::new(exception));
    }
    table
}
