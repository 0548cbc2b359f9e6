//! The jobs of one pipeline, and each charge's share of the replies.

use std::collections::VecDeque;

use super::{
    Access, Miss,
    access::{ChargePlace, Merger},
    job::{Envelope, Job},
};
use crate::{
    algorithm::{Answer, add},
    store::{Charge, StoreError},
};

/// Its buffers are reused from one pipeline to the next.
#[derive(Default)]
pub(in crate::store) struct Batch {
    pub accesses: Vec<Access>,
    /// It holds a part of a large request.
    pub(super) has_slice: bool,
    jobs: Vec<Job>,
    /// The charges to be sent. Those of one access are linked.
    positions: Vec<ChargePlace>,
    charges: usize,
}

impl Batch {
    pub fn len(&self) -> usize {
        self.charges
    }

    /// The access's first charge.
    pub fn charge(&self, access: &Access) -> &Charge {
        self.positions[access.first].charge_in(&self.jobs)
    }

    pub fn charges(&self, access: &Access) -> impl Iterator<Item = &Charge> + Clone {
        self.hashed_charges(access).map(|(_, charge)| charge)
    }

    /// Each with the hash of its key.
    pub fn hashed_charges(&self, access: &Access) -> impl Iterator<Item = (u64, &Charge)> + Clone {
        let positions = self.positions_of(access);
        positions.map(|position| (position.hash, position.charge_in(&self.jobs)))
    }

    /// Likewise, with its answer, for each that has one.
    pub fn answers(&self, access: &Access) -> impl Iterator<Item = (u64, &Charge, &Answer)> {
        self.positions_of(access).filter_map(|position| {
            let Envelope { charge, answer, .. } =
                &self.jobs[position.job].envelopes[position.envelope];
            Some((position.hash, charge, answer.as_ref()?.as_ref().ok()?))
        })
    }

    fn positions_of(&self, access: &Access) -> impl Iterator<Item = ChargePlace> + Clone {
        let indexes = std::iter::successors(Some(access.first), |at| self.positions[*at].next);
        indexes.map(|index| self.positions[index])
    }

    /// The access's charge whose window ends last.
    pub fn longest_charge(&self, access: &Access) -> &Charge {
        let longest = self
            .charges(access)
            .max_by_key(|charge| charge.window().end);
        longest.unwrap_or(self.charge(access))
    }

    pub fn charges_mut(&mut self) -> impl Iterator<Item = &mut Charge> {
        let envelopes = self.jobs.iter_mut().flat_map(|job| &mut job.envelopes);
        envelopes.map(|envelope| &mut envelope.charge)
    }

    /// Answers each of the access's charges, in order.
    pub fn answer(
        &mut self,
        access: &Access,
        mut answer: impl FnMut(&Charge) -> Result<Answer, Miss>,
    ) {
        self.update(access, |envelope| {
            debug_assert!(envelope.answer.is_none(), "a charge has two answers");
            envelope.answer = Some(answer(&envelope.charge));
        });
    }

    /// When the access's charges are sent again, their key shares a script call with no other.
    pub fn set_alone(&mut self, access: &Access) {
        self.update(access, |envelope| envelope.routing.alone = true);
    }

    fn update(&mut self, access: &Access, mut change: impl FnMut(&mut Envelope)) {
        let mut next = Some(access.first);
        while let Some(index) = next {
            let position = self.positions[index];
            change(&mut self.jobs[position.job].envelopes[position.envelope]);
            next = position.next;
        }
    }

    /// Hands each charge its own running count. `count` is what the integer held before an `Add`,
    /// or after anything else.
    pub fn set_count(&mut self, access: &Access, count: u64) {
        let mut count = add(count, 0);
        self.answer(access, |charge| {
            let answer = charge.counted(count, charge.commit);
            count = add(count, answer.added());
            Ok(answer)
        });
    }

    pub fn set_miss(&mut self, access: &Access, miss: &Miss) {
        self.answer(access, |_| Err(miss.clone()));
    }

    /// Takes a job, unless its caller has given up already.
    pub(super) fn admit(&mut self, job: Job) {
        if !job.is_abandoned() {
            self.charges += job.envelopes.len();
            self.jobs.push(job);
        }
    }

    pub(super) fn merge(&mut self, merger: &mut Merger, is_integer: fn(&Charge) -> bool) {
        merger.merge(
            &self.jobs,
            is_integer,
            &mut self.accesses,
            &mut self.positions,
        );
    }

    pub(super) fn all_failed(&self) -> bool {
        let mut envelopes = self.jobs.iter().flat_map(|job| &job.envelopes);
        envelopes.all(|envelope| matches!(envelope.answer, Some(Err(Miss::Failed(_)))))
    }

    /// Empties the batch. The jobs that are to be sent again go to `retries`.
    pub(super) fn deliver(&mut self, lost: &StoreError, retries: &mut VecDeque<Job>) {
        retries.extend(self.jobs.drain(..).filter_map(|job| job.deliver(lost)));
        self.accesses.clear();
        self.positions.clear();
        self.charges = 0;
        self.has_slice = false;
    }
}
