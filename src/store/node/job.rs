//! What a caller hands to a node, and what it gets back.

use smallvec::SmallVec;
use tokio::sync::oneshot;

use crate::{
    net::Address,
    store::{self, Charge, StoreError},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::store) struct Mode {
    /// The charge was redirected to a slot that is being imported.
    pub asking: bool,
    /// Only set the key's expiry.
    pub expire_only: bool,
    /// Its script call was refused, and is sent again with no other key.
    pub alone: bool,
}

/// Why a charge has no tally.
#[derive(Clone, Debug)]
pub(in crate::store) enum Miss {
    Failed(StoreError),
    /// Not applied, and worth another try on this node.
    Again(StoreError),
    /// Not applied: the key belongs to another node of the cluster.
    Redirected {
        to: Box<Address>,
        asking: bool,
    },
}

pub(super) type Answer = Result<store::Answer, Miss>;
pub(super) type Answers = SmallVec<[Answer; 1]>;

/// A charge on its way through a node.
pub(super) struct Entry {
    pub charge: Charge,
    pub mode: Mode,
    pub answer: Option<Answer>,
}

/// On the heap, as a job is moved many times and an entry is large.
pub(super) type Entries = Vec<Entry>;

impl Entry {
    pub fn needs_retry(&self) -> bool {
        matches!(self.answer, Some(Err(Miss::Again(_))))
    }

    /// Its answer, or `otherwise` if it has none.
    pub fn into_answer(self, otherwise: &StoreError) -> Answer {
        self.answer
            .unwrap_or_else(|| Err(Miss::Failed(otherwise.clone())))
    }
}

/// The charges of one request that go to one node.
pub(super) struct Job {
    pub entries: Entries,
    pub caller: Caller,
    /// It has only some of the keys of a large request.
    pub is_slice: bool,
}

pub(super) struct Caller {
    pub reply: oneshot::Sender<Answers>,
    /// How often the job has been sent.
    pub attempts: u8,
}

impl Job {
    pub fn new(entries: Entries, is_slice: bool) -> (Self, oneshot::Receiver<Answers>) {
        let (reply, answers) = oneshot::channel();
        let caller = Caller { reply, attempts: 0 };
        let job = Self {
            entries,
            caller,
            is_slice,
        };
        (job, answers)
    }

    /// Fails the charges that have no answer yet.
    pub fn fail(self, error: &StoreError) {
        let answers = self
            .entries
            .into_iter()
            .map(|entry| entry.into_answer(error));
        _ = self.caller.reply.send(answers.collect());
    }
}
