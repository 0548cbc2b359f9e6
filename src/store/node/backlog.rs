//! Jobs that a node turned away unharmed, held until they can be sent again in their first order.
//!
//! Nothing new is sent while a job is held. But what was in flight behind it may have run. Two
//! hits leave the same count in either order. A hit and a refund do not, so a charge that would
//! change places with such a one fails instead.

use std::collections::VecDeque;

use bytes::Bytes;
use foldhash::HashMap;

use super::{Miss, job::Job};
use crate::{algorithm::Op, store::StoreError};

/// How often a job is sent in all.
const MOST_ATTEMPTS: u8 = 6;

/// Where the latest charges that ran on a key stood in line.
#[derive(Default)]
struct Ran {
    any: u64,
    other_than_a_hit: u64,
}

#[derive(Default)]
pub(super) struct Backlog {
    /// Each job, and where its first charge stood in line.
    jobs: VecDeque<(u64, Job)>,
    ran: HashMap<Bytes, Ran>,
    charges_seen: u64,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    /// Takes a job back from a pipeline, and answers it unless it is to be sent again.
    pub fn take_back(&mut self, mut job: Job, lost: &StoreError) {
        let first = self.charges_seen + 1;
        let mut is_held = false;
        for entry in &mut job.entries {
            self.charges_seen += 1;
            let answer = entry
                .answer
                .get_or_insert_with(|| Err(Miss::Failed(lost.clone())));
            let may_have_run = match answer {
                Ok(_) => true,
                Err(Miss::Failed(error)) => error.maybe_counted,
                Err(_) => false,
            };
            if may_have_run && !entry.charge.op.only_reads() {
                let ran = self.ran.entry(entry.charge.key.clone()).or_default();
                ran.any = self.charges_seen;
                if entry.charge.op.addend() == 0 {
                    ran.other_than_a_hit = self.charges_seen;
                }
            }
            is_held |= entry.needs_retry();
        }
        if is_held && job.caller.attempts < MOST_ATTEMPTS {
            self.jobs.push_back((first, job));
        } else {
            job.fail(lost);
        }
        self.forget_if_empty();
    }

    /// The oldest job, with the charges that are to be sent again left unanswered.
    pub fn pop(&mut self) -> Option<Job> {
        let (first, mut job) = self.jobs.pop_front()?;
        for (place, entry) in (first..).zip(&mut job.entries) {
            let Some(Err(Miss::Again(error))) = &entry.answer else {
                continue;
            };
            let overtaker =
                self.ran
                    .get(&entry.charge.key)
                    .map_or(0, |ran| match entry.charge.op {
                        Op::Hit(_) | Op::Refused(_) | Op::Late { .. } => ran.other_than_a_hit,
                        _ => ran.any,
                    });
            entry.answer = (overtaker > place).then(|| Err(Miss::Failed(error.clone())));
        }
        self.forget_if_empty();
        Some(job)
    }

    fn forget_if_empty(&mut self) {
        if self.jobs.is_empty() {
            self.ran = HashMap::default();
        }
    }
}

#[cfg(test)]
mod tests {

    use super::{
        super::{Mode, job::Entry},
        *,
    };
    use crate::{store::Answer, testing::plain_charge};

    fn answered(key: &str, op: Op, has_run: bool) -> Job {
        let refusal = Miss::Again(StoreError::not_counted("later"));
        let entry = Entry {
            charge: plain_charge(key, 1, op),
            mode: Mode::default(),
            answer: Some(has_run.then(Answer::default).ok_or(refusal)),
        };
        Job::new(vec![entry], false).0
    }

    fn is_sent_again(held: Op, key_behind: &str, ran_behind: Op) -> bool {
        let lost = StoreError::maybe_counted("lost");
        let mut backlog = Backlog::default();
        backlog.take_back(answered("key", held, false), &lost);
        backlog.take_back(answered(key_behind, ran_behind, true), &lost);
        backlog.pop().unwrap().entries[0].answer.is_none()
    }

    #[test]
    fn a_retry_changes_places_only_where_the_count_is_the_same() {
        assert!(is_sent_again(Op::Hit(1), "key", Op::Hit(2)));
        assert!(is_sent_again(Op::Refund(1), "key", Op::PEEK));
        assert!(is_sent_again(Op::Hit(1), "other", Op::Reset));
        assert!(!is_sent_again(Op::Hit(1), "key", Op::Refund(1)));
        assert!(!is_sent_again(Op::Reset, "key", Op::Hit(1)));
    }

    #[test]
    fn retries_end() {
        let mut job = answered("key", Op::Hit(1), false);
        job.caller.attempts = MOST_ATTEMPTS;
        let mut backlog = Backlog::default();
        backlog.take_back(job, &StoreError::maybe_counted("lost"));
        assert!(backlog.is_empty());
    }
}
