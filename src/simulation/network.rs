//! One replica's unreliable link to the shared store.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::{
    MILLISECOND,
    fleet::Timeline,
    scenario::{FaultKind, Scenario},
    shared_store::SharedStore,
    wall_clock::Span,
};
use crate::{
    Charge, Settling,
    clock::Micros,
    store::{Answer, Backend, StoreError},
};

struct Message {
    charges: Vec<Charge>,
    /// None at all if they were lost.
    answers: Vec<Answer>,
    sent: Micros,
    reply: oneshot::Sender<Vec<Answer>>,
}

/// Carries one replica's charges in order, as one connection does.
pub struct Link {
    path: Path,
    outgoing: mpsc::UnboundedSender<Message>,
}

#[derive(Clone)]
struct Path {
    scenario: Arc<Scenario>,
    replica: usize,
    timeline: Timeline,
}

impl Link {
    pub fn start(
        scenario: Arc<Scenario>,
        replica: usize,
        timeline: Timeline,
        store: Arc<Mutex<SharedStore>>,
    ) -> Self {
        let path = Path {
            scenario,
            replica,
            timeline,
        };
        let (outgoing, to_store) = mpsc::unbounded_channel();
        let (incoming, from_store) = mpsc::unbounded_channel();
        tokio::spawn(path.clone().carry_charges(to_store, store, incoming));
        tokio::spawn(path.clone().carry_replies(from_store));
        Self { path, outgoing }
    }
}

impl Path {
    /// The fault in force now, and its end.
    fn fault(&self) -> Option<(FaultKind, Micros)> {
        let now = self.timeline.now();
        let mut faults = self
            .scenario
            .faults_during(self.replica, Span { from: now, to: now });
        faults.next().map(|fault| (fault.kind, fault.span.to))
    }

    async fn travel(&self, sent: Micros) {
        let longest = self.scenario.setup.longest_delay / MILLISECOND;
        let delay = fastrand::Rng::with_seed(sent).u64(..=longest) * MILLISECOND;
        self.timeline.reach(sent + delay).await;
    }

    async fn carry_charges(
        self,
        mut messages: mpsc::UnboundedReceiver<Message>,
        store: Arc<Mutex<SharedStore>>,
        replies: mpsc::UnboundedSender<Message>,
    ) {
        while let Some(mut message) = messages.recv().await {
            self.travel(message.sent).await;
            if let Some((FaultKind::Pause, end)) = self.fault() {
                self.timeline.reach(end).await;
            }
            // A node does not send what nobody waits for any more.
            if message.reply.is_closed() {
                continue;
            }
            let fault = self.fault().map(|(kind, _)| kind);
            message.sent = self.timeline.now();
            if fault != Some(FaultKind::LoseCharges) {
                let store_time = self.scenario.store_clock.reading(message.sent);
                message.answers = store.lock().apply(&message.charges, store_time);
            }
            if fault == Some(FaultKind::LoseReplies) {
                message.answers.clear();
            }
            replies.send(message).ok();
        }
    }

    async fn carry_replies(self, mut messages: mpsc::UnboundedReceiver<Message>) {
        while let Some(message) = messages.recv().await {
            self.travel(message.sent).await;
            message.reply.send(message.answers).ok();
        }
    }
}

impl Backend for Link {
    fn settle<'a>(&'a self, charges: &'a [&'a Charge]) -> Settling<'a> {
        if let Some((FaultKind::Refuse, _)) = self.path.fault() {
            for charge in charges {
                charge.set_answer(Err(StoreError::not_counted("the link is down")));
            }
            return Box::pin(async {});
        }
        let (reply, answered) = oneshot::channel();
        let message = Message {
            charges: charges.iter().map(|charge| (*charge).clone()).collect(),
            answers: Vec::new(),
            sent: self.path.timeline.now(),
            reply,
        };
        self.outgoing.send(message).ok();
        Box::pin(async move {
            let mut answers = answered.await.unwrap_or_default().into_iter();
            for charge in charges {
                let lost = || StoreError::maybe_counted("the reply was lost");
                charge.set_answer(answers.next().ok_or_else(lost));
            }
        })
    }
}
