//! The jobs that wait for a node, and which of them the next pipeline takes.
//!
//! A large request comes as several slices, and a pipeline takes only one. So other calls pass it,
//! unless they share a key with a slice that still waits.

use std::collections::VecDeque;

use bytes::Bytes;
use foldhash::HashMap;
use tokio::sync::mpsc;

use super::{Batch, job::Job};

/// How many requests may wait for one node.
pub(super) const QUEUE_LENGTH: usize = 65_536;
/// A pipeline closes once it holds this many charges.
const FULL_BATCH: usize = 4_096;
/// About how many charges a slice has: some milliseconds of a script's work.
pub(super) const SLICE: usize = 256;

/// It outlasts a connection.
pub(super) struct Queue {
    /// Jobs that the node turned away unharmed. Nothing new is sent before them.
    pub retries: VecDeque<Job>,
    /// Taken from `jobs`, and ahead of the rest of them.
    pub next: Option<Job>,
    pub jobs: mpsc::Receiver<Job>,
    /// Slices, and the jobs that must follow them.
    deferred: VecDeque<Job>,
    /// How many deferred charges each key has.
    deferred_keys: HashMap<Bytes, usize>,
}

impl Queue {
    pub fn new(jobs: mpsc::Receiver<Job>) -> Self {
        Self {
            retries: VecDeque::new(),
            next: None,
            jobs,
            deferred: VecDeque::new(),
            deferred_keys: HashMap::default(),
        }
    }

    /// Any job that waits.
    pub fn pop(&mut self) -> Option<Job> {
        let earlier = self.retries.pop_front().or_else(|| self.pop_deferred());
        earlier.or_else(|| self.pop_new())
    }

    /// Adds the retries, and then new jobs.
    pub fn fill(&mut self, batch: &mut Batch) {
        // All retries leave together, so that none is left behind a later one.
        while let Some(job) = self.retries.pop_front() {
            batch.admit(job);
        }
        while batch.len() < FULL_BATCH
            && self.deferred.len() < QUEUE_LENGTH
            && let Some(job) = self.pop_new()
        {
            if job.is_slice || self.shares_a_deferred_key(&job) {
                self.defer(job);
            } else {
                batch.admit(job);
            }
        }
    }

    pub fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    /// Adds about one slice of what has been deferred.
    pub fn add_slice(&mut self, batch: &mut Batch) {
        let enough = batch.len() + SLICE / 2;
        while batch.len() < enough
            && let Some(job) = self.pop_deferred()
        {
            batch.admit(job);
        }
    }

    fn pop_new(&mut self) -> Option<Job> {
        self.next.take().or_else(|| self.jobs.try_recv().ok())
    }

    fn shares_a_deferred_key(&self, job: &Job) -> bool {
        let mut keys = job
            .envelopes
            .iter()
            .map(|envelope| &envelope.charge.key.name);
        self.has_deferred() && keys.any(|key| self.deferred_keys.contains_key(key))
    }

    fn defer(&mut self, job: Job) {
        for envelope in &job.envelopes {
            *self
                .deferred_keys
                .entry(envelope.charge.key.name.clone())
                .or_default() += 1;
        }
        self.deferred.push_back(job);
    }

    fn pop_deferred(&mut self) -> Option<Job> {
        let job = self.deferred.pop_front()?;
        for key in job
            .envelopes
            .iter()
            .map(|envelope| &envelope.charge.key.name)
        {
            match self.deferred_keys.get_mut(key) {
                Some(count) if *count > 1 => *count -= 1,
                _ => {
                    self.deferred_keys.remove(key);
                }
            }
        }
        if self.deferred.is_empty() {
            self.deferred_keys = HashMap::default();
        }
        Some(job)
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::{Routing, job::Envelope},
        *,
    };
    use crate::{algorithm::Op, testing::plain_charge};

    #[test]
    fn a_call_passes_a_large_request_unless_they_share_a_key() {
        let (sender, jobs) = mpsc::channel(8);
        let mut queue = Queue::new(jobs);
        let mut callers = Vec::new();
        for (key, charges) in [("a", SLICE), ("b", SLICE), ("b", 1), ("c", 1)] {
            let hits = vec![plain_charge(key, 1, Op::Hit(1)); charges];
            let (mut job, caller) = Job::new(Envelope::all(hits, Routing::default()));
            job.is_slice = charges > 1;
            assert!(sender.try_send(job).is_ok());
            callers.push(caller);
        }

        let mut next_pipeline = || {
            let mut batch = Batch::default();
            queue.fill(&mut batch);
            queue.add_slice(&mut batch);
            let mut keys: Vec<_> = batch
                .charges_mut()
                .map(|it| char::from(it.key()[0]))
                .collect();
            keys.dedup();
            (String::from_iter(keys), batch.len())
        };
        assert_eq!(next_pipeline(), ("ca".into(), SLICE + 1));
        assert_eq!(next_pipeline(), ("b".into(), SLICE));
        assert_eq!(next_pipeline(), ("b".into(), 1));
    }
}
