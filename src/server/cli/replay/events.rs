//! What the thread that decides tells the thread that tallies, a batch at a time.

use std::{ops::Range, sync::Arc};

use super::peaks::Hit;
use crate::{
    algorithm::Policy,
    model::Micros,
    rules::{NodeId, Rules},
};

/// What a descriptor is counted under.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Subject {
    Rule(NodeId),
    Trial(NodeId),
    /// The overrides of the domain with this root.
    Override(NodeId),
}

impl Subject {
    /// Its limits, as they are stated.
    pub fn policy(self, rules: &Rules) -> Option<&Arc<Policy>> {
        match self {
            Self::Rule(id) => rules.node(id).policy(),
            Self::Trial(id) => rules.node(id).trial.as_ref(),
            Self::Override(_) => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Allowed,
    Refused,
    /// It lacked room, and that was not enforced.
    Shadowed,
}

/// One descriptor's part in a call.
pub(super) struct Event {
    pub subject: Subject,
    /// Its client's name, within the batch's `names`.
    pub client: Range<usize>,
    pub time: Micros,
    /// `None` for a call after the response.
    pub verdict: Option<Verdict>,
    /// `None` for a rule that is unlimited.
    pub hit: Option<Hit>,
    /// The limits that count it, if they are not those that its rule states.
    pub other_limits: Option<Arc<Policy>>,
    pub has_estimated_peaks: bool,
}

#[derive(Default)]
pub(super) struct Events {
    pub events: Vec<Event>,
    pub names: String,
}
