//! One client's exception, which is much like a version of the rule that is that client's alone.

use fastrand::Rng;

use super::{
    history::{Call, Reply},
    rules::{Kind, LimitSpec, RuleSpec},
    scenario::{Action, Scenario, Subject},
};
use crate::{
    admin::Order,
    limiter::exceptions::Table,
    model::{Micros, SECOND},
};

/// How long a change may take to reach the other replicas.
const SPREAD: Micros = 2 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grant {
    Size { window: Micros, requests: u64 },
    Exempt,
    Ban,
}

/// An operator sets a client's exception, or removes it.
#[derive(Clone, Copy, Debug)]
pub struct Edit {
    pub subject: Subject,
    pub grant: Option<Grant>,
}

impl Edit {
    pub fn draw(rng: &mut Rng, subject: Subject, rule: &RuleSpec) -> Self {
        let grant = match rng.u8(..8) {
            0 | 1 => None,
            2 => Some(Grant::Exempt),
            3 => Some(Grant::Ban),
            _ => Some(Grant::Size {
                window: rule.limits[rng.usize(..rule.limits.len())].window,
                requests: rng.u64(1..30),
            }),
        };
        Self { subject, grant }
    }
}

impl Grant {
    /// The note names the edit, so that a replica's table shows which edits it has.
    pub fn order(self, edit: usize) -> Order {
        let size = match self {
            Self::Size { window, requests } => {
                Some(format!("{requests}/{}seconds", window / SECOND))
            }
            Self::Ban => Some("0".into()),
            Self::Exempt => None,
        };
        Order {
            sizes: size.iter().map(|size| size.parse().unwrap()).collect(),
            note: Some(edit.to_string()),
            ..Order::default()
        }
    }
}

/// The edits that made the exceptions of a table.
pub fn edits_in(table: &Table) -> Vec<usize> {
    let notes = table.values().flat_map(|exception| &exception.note);
    let mut edits: Vec<_> = notes.map(|note| note.parse().unwrap()).collect();
    edits.sort_unstable();
    edits
}

impl LimitSpec {
    fn has_window(self, window: Micros) -> bool {
        self.kind != Kind::InFlight && self.window == window
    }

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
    pub fn fitting(&self, grant: Option<Grant>) -> Option<Grant> {
        grant.filter(|grant| match grant {
            Grant::Size { window, .. } => self.limits.iter().any(|it| it.has_window(*window)),
            Grant::Exempt | Grant::Ban => true,
        })
    }

    /// The rule as it holds for one descriptor, or `None` if the descriptor's override does.
    pub fn for_client(
        &self,
        grant: Option<Grant>,
        override_limit: Option<LimitSpec>,
    ) -> Option<Self> {
        let mut rule = self.clone();
        for limit in &mut rule.limits {
            let requests = match (grant, override_limit) {
                (Some(Grant::Size { window, requests }), _) if limit.has_window(window) => requests,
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

/// A call must be decided under a client's latest exception, or under one that is being replaced.
pub fn check_in_force(scenario: &Scenario, calls: &[Call], call: &Call) -> Result<(), String> {
    let informed_at = scenario.calm_since(call.replica, call.began.at, SPREAD);
    for descriptor in &call.descriptors {
        let mut edits = Vec::new();
        for other in calls.iter().take_while(|other| other.began < call.began) {
            if let Action::Except(number) = other.record.step.action
                && scenario.edits[number].subject == descriptor.subject
            {
                edits.push((scenario.edits[number].grant.map(|_| number), other));
            }
        }
        let is_known = |edit: &Call| {
            let is_own = edit.replica == call.replica && edit.settled < call.began;
            matches!(edit.record.reply, Reply::Done) && (is_own || edit.settled.at < informed_at)
        };
        let known = || edits.iter().map(|(_, it)| it).filter(|it| is_known(it));
        let is_replaced = |edit: &Call| known().any(|later| edit.settled < later.began);

        let in_force = call.record.edit_for(scenario, descriptor.subject);
        let mut current = edits.iter().filter(|(_, edit)| !is_replaced(edit));
        let has_never_had_one = in_force.is_none() && known().next().is_none();
        if !has_never_had_one && !current.any(|(number, _)| *number == in_force) {
            return Err(format!("the exception of edit {in_force:?} is out of date"));
        }
    }
    Ok(())
}
