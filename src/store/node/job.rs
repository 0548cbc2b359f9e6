//! What a caller hands to a node, and what it gets back.

use tokio::sync::oneshot;

use crate::{
    algorithm::Answer,
    net::Address,
    store::{Charge, StoreError, Terms},
};

/// How often a job is sent in all.
const MOST_ATTEMPTS: u8 = 6;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::store) struct Routing {
    /// The charge was redirected to a slot that is being imported.
    pub asking: bool,
    /// Only set the key's expiry.
    pub expire_only: bool,
    /// Its script call was refused, and is sent again with no other key.
    pub alone: bool,
    pub redirects: u8,
    /// It has waited since its latest redirect.
    pub has_paused: bool,
}

/// Why a charge has no answer.
#[derive(Clone, Debug)]
pub(in crate::store) enum Miss {
    Failed(StoreError),
    /// Not applied, and worth another try on this node.
    Again(StoreError),
    /// Not applied, as its key still has expired leases. Each try clears more of them.
    Sweeping,
    /// Not applied: the key belongs to another node of the cluster.
    Redirected {
        to: Box<Address>,
        asking: bool,
    },
}

/// A charge on its way through a node.
pub(super) struct Envelope {
    /// Among the charges of its request.
    pub place: usize,
    pub charge: Charge,
    pub routing: Routing,
    pub answer: Option<Result<Answer, Miss>>,
}

impl Envelope {
    pub fn all(charges: Vec<Charge>, routing: Routing) -> Vec<Self> {
        let seal = |(place, charge)| Self {
            place,
            charge,
            routing,
            answer: None,
        };
        charges.into_iter().enumerate().map(seal).collect()
    }
}

/// The charges of one request that go to one node.
pub(super) struct Job {
    pub envelopes: Vec<Envelope>,
    /// It has only some of the keys of a large request.
    pub is_slice: bool,
    /// Only if its charges are to be decided in one atomic step.
    pub terms: Option<Terms>,
    reply: oneshot::Sender<Vec<Envelope>>,
    failed_attempts: u8,
}

impl Job {
    pub fn new(envelopes: Vec<Envelope>) -> (Self, oneshot::Receiver<Vec<Envelope>>) {
        let (reply, answered) = oneshot::channel();
        let job = Self {
            envelopes,
            is_slice: false,
            terms: None,
            reply,
            failed_attempts: 0,
        };
        (job, answered)
    }

    pub fn is_abandoned(&self) -> bool {
        self.reply.is_closed()
    }

    /// Fails the charges that have no answer yet.
    pub fn fail(mut self, error: &StoreError) {
        self.fail_unanswered(error);
        _ = self.reply.send(self.envelopes);
    }

    fn fail_unanswered(&mut self, error: &StoreError) {
        for envelope in &mut self.envelopes {
            let failure = || Err(Miss::Failed(error.clone()));
            envelope.answer.get_or_insert_with(failure);
        }
    }

    /// Answers the caller, with `lost` for the charges that got no reply. A job with charges to be
    /// sent again comes back instead, with only those unanswered.
    pub fn deliver(mut self, lost: &StoreError) -> Option<Self> {
        self.fail_unanswered(lost);
        let mut answers = self.envelopes.iter().map(|envelope| &envelope.answer);
        if answers.any(|answer| matches!(answer, Some(Err(Miss::Again(_))))) {
            self.failed_attempts = self.failed_attempts.saturating_add(1);
        }
        let mut is_resent = false;
        for envelope in &mut self.envelopes {
            let taken = envelope.answer.take_if(|answer| match answer {
                Err(Miss::Again(_)) => self.failed_attempts < MOST_ATTEMPTS,
                Err(Miss::Sweeping) => true,
                _ => false,
            });
            is_resent |= taken.is_some();
        }
        if is_resent {
            return Some(self);
        }
        _ = self.reply.send(self.envelopes);
        None
    }
}
