//! One descriptor of a request, from its match to its answer.

use std::sync::Arc;

use super::{exceptions::Resolved, matching::Match};
use crate::{
    algorithm::{Answer, Op},
    store::{Charge, Part, Votes},
};

pub(crate) struct Row {
    pub found: Match,
    /// The operator's exception that has set its limits, or lifted them.
    pub exception: Option<Arc<Resolved>>,
    /// `None` if it has no limit.
    pub part: Option<Part>,
    pub(super) source: Source,
    /// What has decided it in place of a store that failed, or was late.
    pub(super) stand_in: Option<Box<Part>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    Store,
    /// The store, but by a peek in place of the hit.
    Peek,
    Cache,
    /// The client is exempt or banned, so no counter was asked.
    Exception,
}

impl Row {
    pub(super) fn new(found: Match) -> Self {
        Self {
            found,
            exception: None,
            part: None,
            source: Source::Store,
            stand_in: None,
        }
    }

    pub fn charge(&self) -> Option<&Charge> {
        self.part.as_ref().map(|part| &part.charge)
    }

    pub fn is_banned(&self) -> bool {
        self.exception.as_ref().is_some_and(|it| it.is_ban())
    }

    pub(super) fn set_decided(&mut self, answer: Answer, source: Source) {
        if let Some(part) = &mut self.part {
            part.set_decided(answer);
            self.source = source;
        }
    }

    /// The part whose answer is the row's, with the limits as they were enforced.
    pub(super) fn deciding_part(&self) -> Option<&Part> {
        self.stand_in.as_deref().or(self.part.as_ref())
    }

    pub(super) fn answer(&self) -> Option<&Answer> {
        self.deciding_part()?.answer()
    }

    /// It has a limit, and nothing has answered for it.
    pub(super) fn has_failed(&self) -> bool {
        self.part.is_some() && self.answer().is_none()
    }
}

pub(super) fn parts(rows: &[Row]) -> impl Iterator<Item = &Part> + Clone {
    rows.iter().filter_map(|row| row.part.as_ref())
}

pub(super) fn parts_mut(rows: &mut [Row]) -> impl Iterator<Item = &mut Part> {
    rows.iter_mut().filter_map(|row| row.part.as_mut())
}

/// Whether the answers so far refuse the request.
pub(super) fn refuse(rows: &[Row]) -> bool {
    let votes = Votes::default().with_parts(parts(rows), Part::is_over);
    votes.refuse()
}

/// What the store must get even of a call that is not counted.
pub(super) fn releases_and_true_costs(rows: &[Row]) -> Vec<Charge> {
    let mut charges = Vec::new();
    for Part { charge, .. } in parts(rows).filter(|part| part.outcome.is_none()) {
        match charge.op {
            Op::Release(_) => charges.insert(0, charge.clone()),
            Op::Hit(1..) if charge.policy.leasing.is_some() => charges.push(charge.clone()),
            _ => {}
        }
    }
    charges
}
