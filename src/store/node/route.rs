//! Sends a request's charges to their nodes, and follows a cluster's redirects.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use smallvec::{SmallVec, smallvec};

use super::{
    Miss, Mode, Node,
    job::{Answers, Entry},
    queue::SLICE,
};
use crate::{
    net::Address,
    store::{Charge, StoreError},
};

const MOST_REDIRECTS: u32 = 5;
/// Nodes that send a key back and forth need a moment to agree.
const REDIRECT_PAUSE: Duration = Duration::from_millis(5);

/// Knows which node holds a key.
pub(in crate::store) trait Router: Sync {
    fn node_for(&self, charge: &Charge) -> Result<Arc<Node>, StoreError>;

    fn node_at(&self, _charge: &Charge, address: &Address) -> Result<Arc<Node>, StoreError> {
        Err(StoreError::not_counted(format!("redirected to {address}")))
    }
}

/// The charges of one request that go to one node, by their position in the request.
struct Group {
    node: Arc<Node>,
    mode: Mode,
    positions: SmallVec<[usize; 4]>,
    is_slice: bool,
}

impl Group {
    fn is_large(&self) -> bool {
        self.positions.len() >= 2 * SLICE
    }

    /// Splits it by key, so that the charges on one key stay together.
    fn into_slices(self, charges: &[&Charge]) -> impl Iterator<Item = Self> + use<> {
        let count = self.positions.len() / SLICE;
        let mut slices = vec![SmallVec::new(); count];
        for position in self.positions {
            slices[crc32fast::hash(&charges[position].key) as usize % count].push(position);
        }
        slices.retain(|positions| !positions.is_empty());
        slices.into_iter().map(move |positions| Self {
            node: self.node.clone(),
            mode: self.mode,
            positions,
            is_slice: true,
        })
    }

    /// Queues the charges at once, so that requests reach a node in the order of their calls.
    fn send(self, charges: &[&Charge]) -> impl Future<Output = (Self, Answers)> + use<> {
        let entry = |position: &usize| Entry {
            charge: charges[*position].with_op(charges[*position].op),
            mode: self.mode,
            answer: None,
        };
        let entries = self.positions.iter().map(entry).collect();
        let queued = self.node.submit(entries, self.is_slice);
        async move {
            let answers = match queued {
                Ok(reply) => reply
                    .await
                    .map_err(|_| StoreError::maybe_counted("the store has shut down")),
                Err(error) => Err(error),
            };
            let answers = answers
                .unwrap_or_else(|error| smallvec![Err(Miss::Failed(error)); self.positions.len()]);
            (self, answers)
        }
    }
}

/// The groups that are to be sent next.
struct Round<'a, R> {
    router: &'a R,
    groups: SmallVec<[Group; 1]>,
    redirects: u32,
}

impl<R: Router> Round<'_, R> {
    fn add(&mut self, node: Arc<Node>, mode: Mode, position: usize) {
        let is_same = |group: &&mut Group| Arc::ptr_eq(&group.node, &node) && group.mode == mode;
        match self.groups.iter_mut().find(is_same) {
            Some(group) => group.positions.push(position),
            None => self.groups.push(Group {
                node,
                mode,
                positions: smallvec![position],
                is_slice: false,
            }),
        }
    }

    fn slice_large_groups(&mut self, charges: &[&Charge]) {
        if !self.groups.iter().any(Group::is_large) {
            return;
        }
        for group in std::mem::take(&mut self.groups) {
            if group.is_large() {
                self.groups.extend(group.into_slices(charges));
            } else {
                self.groups.push(group);
            }
        }
    }

    fn record(&mut self, charges: &[&Charge], group: &Group, answers: Answers) {
        for (&position, answer) in group.positions.iter().zip(answers) {
            let charge = charges[position];
            let outcome = match answer {
                Ok(answer) => Ok(answer),
                Err(Miss::Failed(error) | Miss::Again(error)) => Err(error),
                Err(Miss::Redirected { to, asking }) => match self.follow(charge, &to) {
                    Ok(node) => {
                        let mode = Mode {
                            asking,
                            ..group.mode
                        };
                        self.add(node, mode, position);
                        continue;
                    }
                    Err(error) => Err(error),
                },
            };
            charge.set_answer(outcome);
        }
    }

    fn follow(&self, charge: &Charge, to: &Address) -> Result<Arc<Node>, StoreError> {
        if self.redirects == MOST_REDIRECTS {
            let message = format!("the cluster keeps redirecting the key, last to {to}");
            return Err(StoreError::not_counted(message));
        }
        self.router.node_at(charge, to)
    }
}

/// Sends each charge to its node, all nodes side by side. Outcomes are written as they arrive,
/// so that a caller that gives up on a slow node still has those of the others.
pub(in crate::store) async fn settle(router: &impl Router, charges: &[&Charge], mode: Mode) {
    let mut round = Round {
        router,
        groups: SmallVec::new(),
        redirects: 0,
    };
    for (position, charge) in charges.iter().enumerate() {
        match router.node_for(charge) {
            Ok(node) => round.add(node, mode, position),
            Err(error) => charge.set_answer(Err(error)),
        }
    }
    while !round.groups.is_empty() {
        if round.redirects > 1 {
            Box::pin(tokio::time::sleep(REDIRECT_PAUSE * round.redirects)).await;
        }
        round.slice_large_groups(charges);
        if round.groups.len() == 1 {
            let (group, answers) = round.groups.remove(0).send(charges).await;
            round.record(charges, &group, answers);
        } else {
            let sent = round.groups.drain(..).map(|group| group.send(charges));
            let mut waiting: FuturesUnordered<_> = sent.collect();
            while let Some((group, answers)) = waiting.next().await {
                round.record(charges, &group, answers);
            }
        }
        round.redirects += 1;
    }
}
