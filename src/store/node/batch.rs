//! The charges of one pipeline: merges those of each key into a step, and shares out the replies.

use std::hash::BuildHasher;

use bytes::Bytes;
use foldhash::{HashMap, quality::RandomState};

use super::{
    Miss,
    backlog::Backlog,
    job::{Caller, Entry, Job},
};
use crate::{
    algorithm::{Op, Window, add},
    store::{Answer, Charge, StoreError},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) enum StepKind {
    /// Add the merged hits of one or more charges to an integer. Zero only reads it.
    Add(u64),
    Refund(u64),
    Delete,
    Expire,
    Script,
}

/// One operation on one key, which stands for one or more charges.
#[derive(Clone, Copy)]
pub(in crate::store) struct Step {
    pub kind: StepKind,
    pub asking: bool,
    /// Of the key, with a seed that is the node's own.
    pub hash: u64,
    /// The longest window among the charges on an integer.
    pub window: Window,
    /// The entries of its first and its last charge.
    first: usize,
    last: usize,
}

/// Its buffers are reused from one pipeline to the next.
#[derive(Default)]
pub(in crate::store) struct Batch {
    pub steps: Vec<Step>,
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

    /// The step's charge whose window ends last.
    pub fn longest_charge(&self, step: &Step) -> &Charge {
        let indices = std::iter::successors(Some(step.first), |index| self.next[*index]);
        let charges = indices.map(|index| &self.entries[index].charge);
        let longest = charges.max_by_key(|charge| charge.window().end);
        longest.unwrap_or(self.charge(step))
    }

    pub fn keys_mut(&mut self) -> impl Iterator<Item = &mut Bytes> {
        self.entries.iter_mut().map(|entry| &mut entry.charge.key)
    }

    /// Answers each of the step's charges, in order.
    pub fn answer(&mut self, step: &Step, mut answer: impl FnMut(&Charge) -> Result<Answer, Miss>) {
        let mut at = Some(step.first);
        while let Some(index) = at {
            let entry = &mut self.entries[index];
            entry.answer = Some(answer(&entry.charge));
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
                backlog.take_back(Job { entries, caller }, lost);
            }
        }
        self.steps.clear();
        self.next.clear();
    }
}

/// Turns a batch's charges into steps.
#[derive(Default)]
pub(super) struct Planner {
    hasher: RandomState,
    /// The latest step on each key, by the key's hash.
    latest: HashMap<u64, usize>,
}

impl Planner {
    /// `is_integer` says which charges the node counts in a bare integer.
    pub fn plan(&mut self, batch: &mut Batch, is_integer: impl Fn(&Charge) -> bool) {
        batch.next.resize(batch.entries.len(), None);
        let may_merge = batch.entries.len() > 1;
        for (index, entry) in batch.entries.iter().enumerate() {
            // A job that is sent again keeps the answers that it has.
            if entry.answer.is_some() {
                continue;
            }
            let step = self.step_for(entry, index, is_integer(&entry.charge));
            if may_merge {
                let latest = self.latest.entry(step.hash).or_insert(batch.steps.len());
                if let Some(open) = batch.steps.get_mut(*latest) {
                    let (previous, first) = (open.last, &batch.entries[open.first].charge);
                    if first.key == entry.charge.key && open.absorb(&step) {
                        batch.next[previous] = Some(index);
                        continue;
                    }
                    *latest = batch.steps.len();
                }
            }
            batch.steps.push(step);
        }
        self.latest.clear();
    }

    fn step_for(&self, entry: &Entry, index: usize, is_integer: bool) -> Step {
        let charge = &entry.charge;
        let kind = match charge.op {
            _ if entry.mode.expire_only => StepKind::Expire,
            Op::Reset => StepKind::Delete,
            _ if !is_integer => StepKind::Script,
            Op::Refund(amount) => StepKind::Refund(amount),
            op => StepKind::Add(op.addend()),
        };
        let window = if is_integer {
            charge.window()
        } else {
            Window::default()
        };
        // A plain key names its window, and memcached adds it to any other integer's.
        let hash = if charge.policy.plain {
            self.hasher.hash_one(&*charge.key)
        } else {
            self.hasher.hash_one((&*charge.key, window.end))
        };
        Step {
            kind,
            asking: entry.mode.asking,
            hash,
            window,
            first: index,
            last: index,
        }
    }
}

impl Step {
    /// Takes in the next step on the same key, if one operation can do both.
    fn absorb(&mut self, later: &Self) -> bool {
        if self.asking != later.asking {
            return false;
        }
        self.kind = match (self.kind, later.kind) {
            (StepKind::Add(sum), StepKind::Add(addend)) => StepKind::Add(add(sum, addend)),
            (StepKind::Expire, StepKind::Expire) => StepKind::Expire,
            _ => return false,
        };
        self.window.end = self.window.end.max(later.window.end);
        self.last = later.last;
        true
    }
}
