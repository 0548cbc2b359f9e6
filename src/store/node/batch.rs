//! The charges of one pipeline, and each caller's share of the replies.

use bytes::Bytes;

use super::{
    Miss, Step,
    backlog::Backlog,
    job::{Caller, Entry, Job},
    step::{Planner, Steps},
};
use crate::{
    algorithm::add,
    store::{Answer, Charge, StoreError},
};

/// Its buffers are reused from one pipeline to the next.
#[derive(Default)]
pub(in crate::store) struct Batch {
    pub steps: Vec<Step>,
    /// It holds a part of a large request.
    pub(super) has_slice: bool,
    entries: Vec<Entry>,
    /// For each entry, the next of its step.
    next: Vec<Option<usize>>,
    /// Each caller, and how many of the entries are its own.
    callers: Vec<(Caller, usize)>,
}

impl Batch {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The step's first charge.
    pub fn charge(&self, step: &Step) -> &Charge {
        &self.entries[step.first].charge
    }

    pub fn charges(&self, step: &Step) -> impl ExactSizeIterator<Item = &Charge> {
        let mut at = step.first;
        (0..step.charges).map(move |_| {
            let charge = &self.entries[at].charge;
            at = self.next[at].unwrap_or(at);
            charge
        })
    }

    /// The step's charge whose window ends last.
    pub fn longest_charge(&self, step: &Step) -> &Charge {
        let longest = self.charges(step).max_by_key(|charge| charge.window().end);
        longest.unwrap_or(self.charge(step))
    }

    pub fn keys_mut(&mut self) -> impl Iterator<Item = &mut Bytes> {
        self.entries.iter_mut().map(|entry| &mut entry.charge.key)
    }

    /// Answers each of the step's charges, in order.
    pub fn answer(&mut self, step: &Step, mut answer: impl FnMut(&Charge) -> Result<Answer, Miss>) {
        self.update(step, |entry| entry.answer = Some(answer(&entry.charge)));
    }

    /// When the step's charges are sent again, their key shares a script call with no other.
    pub fn set_alone(&mut self, step: &Step) {
        self.update(step, |entry| entry.mode.alone = true);
    }

    fn update(&mut self, step: &Step, mut change: impl FnMut(&mut Entry)) {
        let mut at = Some(step.first);
        while let Some(index) = at {
            change(&mut self.entries[index]);
            at = self.next[index];
        }
    }

    /// Hands each charge its own running count. `count` is what the integer held before an `Add`,
    /// or after anything else.
    pub fn set_count(&mut self, step: &Step, count: u64) {
        let mut count = add(count, 0);
        self.answer(step, |charge| {
            let tally = charge.counted(count);
            count = add(count, charge.op.addend());
            Ok(tally.into())
        });
    }

    pub fn set_miss(&mut self, step: &Step, miss: &Miss) {
        self.answer(step, |_| Err(miss.clone()));
    }

    /// Takes a job, unless its caller has given up already.
    pub(super) fn admit(&mut self, mut job: Job) {
        if job.caller.reply.is_closed() {
            return;
        }
        job.caller.attempts += 1;
        self.callers.push((job.caller, job.entries.len()));
        self.entries.extend(job.entries);
    }

    pub(super) fn plan(&mut self, planner: &mut Planner, is_integer: impl Fn(&Charge) -> bool) {
        let requests = self.callers.iter().map(|(_, length)| *length);
        let planned = Steps {
            steps: &mut self.steps,
            next: &mut self.next,
        };
        planner.plan(&self.entries, requests, is_integer, planned);
    }

    pub(super) fn all_failed(&self) -> bool {
        let has_failed = |entry: &Entry| matches!(entry.answer, Some(Err(Miss::Failed(_))));
        self.entries.iter().all(has_failed)
    }

    /// Empties the batch. A caller is answered, with `lost` for the charges that got no reply,
    /// unless one of its charges is to be sent again.
    pub(super) fn deliver(&mut self, lost: &StoreError, backlog: &mut Backlog) {
        let mut entries = self.entries.drain(..);
        for (caller, count) in self.callers.drain(..) {
            let own = &entries.as_slice()[..count];
            if backlog.is_empty() && !own.iter().any(Entry::needs_retry) {
                let answers = entries.by_ref().take(count);
                _ = caller
                    .reply
                    .send(answers.map(|entry| entry.into_answer(lost)).collect());
            } else {
                let entries = entries.by_ref().take(count).collect();
                let job = Job {
                    entries,
                    caller,
                    is_slice: false,
                };
                backlog.take_back(job, lost);
            }
        }
        self.steps.clear();
        self.next.clear();
        self.has_slice = false;
    }
}
