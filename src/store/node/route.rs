//! Sends a request's charges to their nodes, and follows a cluster's redirects.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{
    FutureExt, Stream, StreamExt,
    future::{BoxFuture, Either},
};
use smallvec::SmallVec;
use tokio::sync::oneshot::{self, error::RecvError};

use super::{
    Miss, Node, Routing,
    job::{Envelope, Job},
    queue::SLICE,
};
use crate::{
    net::Address,
    store::{Charge, Outcome, Outcomes, StoreError, Transaction},
};

const MOST_REDIRECTS: u8 = 5;
/// Nodes that send a key back and forth need a moment to agree.
const REDIRECT_PAUSE: Duration = Duration::from_millis(5);

/// Knows which node holds a key.
pub(in crate::store) trait Router: Send + Sync + 'static {
    fn node_for(&self, charge: &Charge) -> Result<Arc<Node>, StoreError>;

    /// The node that holds every key, if that is known. It saves asking for each.
    fn only_node(&self) -> Option<Arc<Node>> {
        None
    }

    fn node_at(&self, _charge: &Charge, address: &Address) -> Result<Arc<Node>, StoreError> {
        Err(StoreError::not_counted(format!("redirected to {address}")))
    }
}

/// Queues each charge for its node. A caller that gives up on a slow node still has the outcomes of
/// the others.
pub(in crate::store) fn send(
    router: Arc<impl Router>,
    charges: Vec<Charge>,
    routing: Routing,
) -> Outcomes {
    let (mut sending, envelopes) = (
        Box::new(Sending::new(router)),
        Envelope::all(charges, routing),
    );
    match sending.router.only_node() {
        Some(node) => sending.submit(node, envelopes),
        None => sending.dispatch(envelopes),
    }
    Box::into_pin(sending)
}

/// Queues a transaction for the node that has all its keys.
pub(in crate::store) fn transact(
    router: Arc<impl Router>,
    node: Arc<Node>,
    transaction: Transaction,
) -> Outcomes {
    let (mut job, reply) = Job::new(Envelope::all(transaction.charges, Routing::default()));
    job.terms = Some(transaction.terms);
    node.submit(job);
    let mut sending = Sending::new(router);
    sending.awaited.push(Either::Left(reply));
    sending.nodes.push(node);
    sending.boxed()
}

type JobReceiver = oneshot::Receiver<Vec<Envelope>>;
/// Envelopes that wait before they are sent on, or that could not be sent.
type Delayed = BoxFuture<'static, Result<Vec<Envelope>, RecvError>>;

struct Sending<R> {
    router: Arc<R>,
    awaited: SmallVec<[Either<JobReceiver, Delayed>; 1]>,
    /// A node ends when its last handle is dropped, even with jobs under way.
    nodes: SmallVec<[Arc<Node>; 1]>,
    arrived: std::vec::IntoIter<Envelope>,
}

impl<R: Router> Sending<R> {
    fn new(router: Arc<R>) -> Self {
        Self {
            router,
            awaited: SmallVec::new(),
            nodes: SmallVec::new(),
            arrived: Vec::new().into_iter(),
        }
    }

    fn dispatch(&mut self, mut envelopes: Vec<Envelope>) {
        let mut nodes = SmallVec::<[Option<Arc<Node>>; 4]>::new();
        for envelope in &mut envelopes {
            let node = self.node_of(envelope);
            nodes.push(
                node.map_err(|error| envelope.answer = Some(Err(Miss::Failed(error))))
                    .ok(),
            );
        }
        let address = |node: &Option<Arc<Node>>| node.as_ref().map(Arc::as_ptr);
        while let Some(node) = nodes.first().cloned() {
            let mut are_own = nodes.iter().map(|other| address(other) == address(&node));
            let own = match are_own.clone().all(|is_own| is_own) {
                true => std::mem::take(&mut envelopes),
                false => envelopes
                    .extract_if(.., |_| are_own.next() == Some(true))
                    .collect(),
            };
            nodes.retain(|other| address(other) != address(&node));
            match node {
                Some(node) => self.submit(node, own),
                None => self.awaited.push(Either::Right(async { Ok(own) }.boxed())),
            }
        }
    }

    fn node_of(&self, envelope: &mut Envelope) -> Result<Arc<Node>, StoreError> {
        let Some(Err(Miss::Redirected { to, asking })) = envelope.answer.take() else {
            return self.router.node_for(&envelope.charge);
        };
        if envelope.routing.redirects == MOST_REDIRECTS {
            let message = format!("the cluster keeps redirecting the key, last to {to}");
            return Err(StoreError::not_counted(message));
        }
        envelope.routing.redirects += 1;
        envelope.routing.asking = asking;
        self.router.node_at(&envelope.charge, &to)
    }

    /// A large request is split by key, so that the charges on one key stay together.
    fn submit(&mut self, node: Arc<Node>, envelopes: Vec<Envelope>) {
        let count = envelopes.len() / SLICE;
        let mut submit = |envelopes: Vec<Envelope>| {
            // A node never answers an empty job.
            if envelopes.is_empty() {
                return;
            }
            let (mut job, reply) = Job::new(envelopes);
            job.is_slice = count > 1;
            node.submit(job);
            self.awaited.push(Either::Left(reply));
        };
        if count <= 1 {
            submit(envelopes);
        } else {
            let mut slices = Vec::from_iter((0..count).map(|_| Vec::new()));
            for envelope in envelopes {
                slices[crc32fast::hash(envelope.charge.key()) as usize % count].push(envelope);
            }
            slices.into_iter().for_each(submit);
        }
        self.nodes.push(node);
    }

    fn follow_redirects(&mut self, envelopes: &mut Vec<Envelope>) {
        let is_redirected = |it: &Envelope| matches!(it.answer, Some(Err(Miss::Redirected { .. })));
        let Some(routing) = envelopes
            .iter()
            .find(|it| is_redirected(it))
            .map(|it| it.routing)
        else {
            return;
        };
        let mut redirected: Vec<_> = envelopes.extract_if(.., |it| is_redirected(it)).collect();
        let must_pause = routing.redirects > 0 && !routing.has_paused;
        for envelope in &mut redirected {
            envelope.routing.has_paused = must_pause;
        }
        if !must_pause {
            return self.dispatch(redirected);
        }
        let pause = tokio::time::sleep(REDIRECT_PAUSE * (1 + u32::from(routing.redirects)));
        self.awaited
            .push(Either::Right(pause.map(|()| Ok(redirected)).boxed()));
    }

    /// The envelopes of the next job to end. Those of a store that has shut down never come.
    fn poll_job(&mut self, cx: &mut Context<'_>) -> Poll<Option<Vec<Envelope>>> {
        for index in 0..self.awaited.len() {
            if let Poll::Ready(reply) = self.awaited[index].poll_unpin(cx) {
                drop(self.awaited.remove(index));
                return Poll::Ready(Some(reply.unwrap_or_default()));
            }
        }
        match self.awaited.is_empty() {
            true => Poll::Ready(None),
            false => Poll::Pending,
        }
    }
}

impl<R: Router> Stream for Sending<R> {
    type Item = (usize, Outcome);

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            if let Some(envelope) = self.arrived.next() {
                let outcome = match envelope.answer {
                    Some(Ok(answer)) => Ok(answer),
                    Some(Err(Miss::Failed(error) | Miss::Again(error))) => Err(error),
                    _ => Err(StoreError::unanswered()),
                };
                return Poll::Ready(Some((envelope.place, outcome)));
            }
            let Some(mut envelopes) = std::task::ready!(self.poll_job(cx)) else {
                return Poll::Ready(None);
            };
            self.follow_redirects(&mut envelopes);
            self.arrived = envelopes.into_iter();
        }
    }
}
