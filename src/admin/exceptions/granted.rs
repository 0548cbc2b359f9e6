//! What an operator is told of an exception that has just been set.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::{
    admin::usage::{CounterAction, LimitUsage, usage},
    limiter::{Limiter, exceptions::Listed},
    model::Request,
};

/// The change has been made, and its answer must not wait long for a store that is slow.
const COUNT_TIMEOUT: Duration = Duration::from_secs(1);
/// Nobody reads the counts of more.
const MOST_COUNTED: usize = 100;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Granted {
    #[serde(flatten)]
    pub exception: Listed,
    /// The client's earlier exceptions, which are gone.
    #[serde(default)]
    pub replaced: Vec<Listed>,
    /// The client's counts, against the new sizes. Empty where nothing is counted, or could be read.
    #[serde(default)]
    pub limits: Vec<LimitUsage>,
    #[serde(default)]
    pub warnings: Vec<String>,
    #[serde(skip)]
    is_counted: bool,
}

impl Granted {
    pub(super) fn new(
        exception: Listed,
        is_counted: bool,
        replaced: Vec<Listed>,
        mut warnings: Vec<String>,
    ) -> Self {
        let ends_at = |it: &Listed| it.expires_at.unwrap_or(u64::MAX);
        let outlasting = replaced
            .iter()
            .find(|old| ends_at(old) > ends_at(&exception));
        if let Some(old) = outlasting {
            warnings.push(format!(
                "when this one ends, the rule's limit applies, and not the {} that it has replaced",
                old.limit
            ));
        }
        Self {
            exception,
            replaced,
            limits: Vec::new(),
            warnings,
            is_counted,
        }
    }
}

/// Takes the request that `granted` was set by.
pub(crate) async fn add_counts(limiter: &Limiter, request: &Request, granted: &mut [Granted]) {
    if granted.len() > MOST_COUNTED || !granted.iter().any(|it| it.is_counted) {
        return;
    }
    let deadline = Instant::now() + COUNT_TIMEOUT;
    let usages = usage(limiter, request, CounterAction::Read, deadline).await;
    for (granted, usage) in granted.iter_mut().zip(usages.into_iter().flatten()) {
        granted
            .warnings
            .extend(usage.limits.iter().filter_map(why_still_refused));
        granted.limits = usage.limits;
    }
}

fn why_still_refused(usage: &LimitUsage) -> Option<String> {
    let cause = if usage.blocked_seconds > 0 {
        "it is blocked".to_owned()
    } else if usage.remaining == 0 {
        format!(
            "{} are counted already, against {}",
            usage.used, usage.limit
        )
    } else {
        return None;
    };
    Some(format!(
        "the client is still refused: {cause}; `headgate reset` frees it at once"
    ))
}
