//! One request's charges, and what is known of each so far.
//!
//! Everything in a call is set once. So its outcomes can be read at the deadline, while the rest of
//! its work goes on.

use std::sync::OnceLock;

use smallvec::SmallVec;

use super::{Count, Outcome, Role};
use crate::{
    algorithm::Op,
    model::Micros,
    store::{Charge, StoreError},
};

pub(crate) struct Call {
    /// On the steady clock.
    began: Micros,
    slots: SmallVec<[Slot; 1]>,
}

pub(super) struct Slot {
    /// As the request asked it. It has the store's answer, if it was sent as it is.
    pub charge: Charge,
    pub role: Role,
    /// A count that needs nothing more from the store.
    decided: OnceLock<Box<Count>>,
    /// The read that stop increment makes first.
    trial: OnceLock<Box<Charge>>,
    /// What goes to the store in place of a hit that its trial refused.
    refusal: OnceLock<Box<Charge>>,
}

impl Call {
    pub fn new(began: Micros) -> Self {
        Self {
            began,
            slots: SmallVec::new(),
        }
    }

    pub(super) fn began(&self) -> Micros {
        self.began
    }

    pub fn push(&mut self, charge: Charge, role: Role) {
        self.slots.push(Slot {
            charge,
            role,
            decided: OnceLock::new(),
            trial: OnceLock::new(),
            refusal: OnceLock::new(),
        });
    }

    /// Adds a charge whose count is known already, and which therefore goes to no store.
    pub fn push_decided(&mut self, charge: Charge, role: Role, count: Count) {
        self.push(charge, role);
        if let Some(slot) = self.slots.last() {
            slot.decide(count);
        }
    }

    pub(super) fn slots(&self) -> std::slice::Iter<'_, Slot> {
        self.slots.iter()
    }

    /// What still needs the store, in the order to send it. Releases come first, so that a request's
    /// true cost is not judged on top of its own reservation.
    pub(super) fn undecided(&self) -> impl Iterator<Item = &Slot> {
        let undecided = self.slots().filter(|slot| !slot.is_decided());
        let is_release = |slot: &&Slot| matches!(slot.charge.op, Op::Release(_));
        let releases = undecided.clone().filter(is_release);
        releases.chain(undecided.filter(move |slot| !is_release(slot)))
    }
}

impl Slot {
    /// The hits that it asks for. A refund asks for none.
    pub fn asked(&self) -> u64 {
        self.charge.op.asked().unwrap_or(0)
    }

    pub fn decide(&self, count: Count) {
        self.decided.set(Box::new(count)).ok();
    }

    pub fn decided(&self) -> Option<&Count> {
        self.decided.get().map(Box::as_ref)
    }

    pub fn is_decided(&self) -> bool {
        self.decided().is_some()
    }

    pub fn trial(&self) -> &Charge {
        let trial = || Box::new(self.charge.with_op(Op::Trial(self.asked())));
        self.trial.get_or_init(trial)
    }

    pub fn refusal(&self) -> &Charge {
        let refusal = || Box::new(self.charge.with_op(Op::Refused(self.asked())));
        self.refusal.get_or_init(refusal)
    }

    pub fn outcome(&self) -> Outcome {
        if let Some(count) = self.decided() {
            return Ok(count.clone());
        }
        let sent = self.refusal.get().map_or(&self.charge, Box::as_ref);
        if let Some(count) = Count::answered(sent) {
            return Ok(count);
        }
        // What a trial has refused stays refused, even if the store has said no more since.
        let trial = self.trial.get().map(Box::as_ref);
        let refused = trial
            .and_then(Count::answered)
            .filter(|count| count.is_over);
        if let (Some(count), Some(_)) = (refused, self.charge.op.asked()) {
            return Ok(count);
        }
        let mut answers = [Some(sent), trial]
            .into_iter()
            .flatten()
            .filter_map(Charge::answer);
        let failure = answers.find_map(|answer| answer.as_ref().err()).cloned();
        Err(failure.unwrap_or_else(|| {
            StoreError::maybe_counted("the store did not answer before the deadline")
        }))
    }
}
