//! Plans one pipeline: merges the increments of each key, and shares out the replies.

use foldhash::HashMap;
use tokio::sync::oneshot;

use super::{Answers, Job, Miss, Mode};
use crate::{
    algorithm::{Op, SECOND, Tally, add},
    store::{Charge, StoreError},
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

pub(in crate::store) struct Step {
    pub kind: StepKind,
    /// The first charge that the step stands for.
    pub charge: usize,
    pub asking: bool,
    /// The longest window among its charges.
    pub window_seconds: u64,
    result: Option<Result<Reply, Miss>>,
}

enum Reply {
    /// What the integer held before an `Add`, or after anything else.
    Count(u64),
    Tally(Tally),
}

impl Step {
    pub fn set_count(&mut self, count: u64) {
        self.result = Some(Ok(Reply::Count(add(count, 0))));
    }

    pub fn set_tally(&mut self, tally: Tally) {
        self.result = Some(Ok(Reply::Tally(tally)));
    }

    pub fn set_miss(&mut self, miss: Miss) {
        self.result = Some(Err(miss));
    }

    pub fn is_settled(&self) -> bool {
        self.result.is_some()
    }

    /// The next charge's share of the result.
    fn answer(&mut self, charge: &Charge, lost: &StoreError) -> Result<Tally, Miss> {
        match &mut self.result {
            Some(Ok(Reply::Count(count))) => {
                Ok(charge.counted(std::mem::replace(count, add(*count, charge.op.addend()))))
            }
            Some(Ok(Reply::Tally(tally))) => Ok(std::mem::take(tally)),
            Some(Err(miss)) => Err(miss.clone()),
            None => Err(Miss::Failed(lost.clone())),
        }
    }
}

/// Its buffers are reused from one pipeline to the next.
#[derive(Default)]
pub(in crate::store) struct Batch {
    pub charges: Vec<Charge>,
    pub steps: Vec<Step>,
    modes: Vec<Mode>,
    step_of_charge: Vec<usize>,
    /// Each caller, and how many of the charges are its own.
    callers: Vec<(oneshot::Sender<Answers>, usize)>,
}

impl Batch {
    /// Takes a job, unless its caller has given up already.
    pub(super) fn admit(&mut self, job: Job) {
        if job.reply.is_closed() {
            return metrics::counter!("headgate_expired_calls_total").increment(1);
        }
        self.callers.push((job.reply, job.charges.len()));
        self.modes.extend(job.charges.iter().map(|_| job.mode));
        self.charges.extend(job.charges);
    }

    /// `is_integer` says which charges the node counts in a bare integer.
    pub(super) fn plan(&mut self, is_integer: impl Fn(&Charge) -> bool) {
        let merging = self.charges.len() > 1;
        let mut open_adds = HashMap::<_, usize>::with_capacity_and_hasher(
            if merging { self.charges.len() } else { 0 },
            Default::default(),
        );
        for (index, (charge, mode)) in self.charges.iter().zip(&self.modes).enumerate() {
            let kind = match charge.op {
                _ if mode.expire_only => StepKind::Expire,
                Op::Reset => StepKind::Delete,
                _ if !is_integer(charge) => StepKind::Script,
                Op::Hit(addend) => StepKind::Add(addend),
                Op::Refund(amount) => StepKind::Refund(amount),
            };
            let window = charge.window();
            let window_seconds = (window.end - window.start) / SECOND;
            // A plain key names its window, and memcached adds it to any other.
            let counter = (
                &*charge.key,
                if charge.policy.plain { 0 } else { window.end },
            );
            let mut step = self.steps.len();
            match kind {
                StepKind::Add(_) if merging && !mode.asking => {
                    step = *open_adds.entry(counter).or_insert(step)
                }
                // Anything else must see the hits before it, and none of those after it.
                _ => _ = open_adds.remove(&counter),
            }
            match self.steps.get_mut(step) {
                Some(Step {
                    kind: StepKind::Add(sum),
                    window_seconds: longest,
                    ..
                }) => {
                    *sum = add(*sum, charge.op.addend());
                    *longest = window_seconds.max(*longest);
                }
                _ => self.steps.push(Step {
                    kind,
                    charge: index,
                    asking: mode.asking,
                    window_seconds,
                    result: None,
                }),
            }
            self.step_of_charge.push(step);
        }
    }

    pub(super) fn all_failed(&self) -> bool {
        self.steps
            .iter()
            .all(|step| matches!(step.result, Some(Err(Miss::Failed(_)))))
    }

    /// Answers every caller, with `lost` for the steps that got no reply, and empties the batch.
    pub(super) fn deliver(&mut self, lost: &StoreError) {
        let mut planned = self.charges.iter().zip(&self.step_of_charge);
        for (caller, count) in self.callers.drain(..) {
            let answers = planned
                .by_ref()
                .take(count)
                .map(|(charge, step)| self.steps[*step].answer(charge, lost));
            // A caller that has left was still charged, so the running counts move all the same.
            _ = caller.send(answers.collect());
        }
        self.charges.clear();
        self.steps.clear();
        self.modes.clear();
        self.step_of_charge.clear();
    }
}
