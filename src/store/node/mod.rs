//! One networked node: a queue, and a task that drains it in pipelines.
//!
//! Whatever arrives while a pipeline is under way goes out in the next one. So batches grow with
//! the load, and no timer delays a lone call.

mod batch;
mod driver;
mod wire;

use std::{sync::Arc, time::Duration};

pub(super) use batch::{Batch, Step, StepKind};
pub(super) use driver::{Fault, Protocol};
use futures_util::{StreamExt, stream::FuturesUnordered};
use smallvec::SmallVec;
use tokio::sync::{mpsc, oneshot};
pub(crate) use wire::Parsed;
pub(super) use wire::Wire;

use super::{Charge, StoreError, health::NodeHealth};
use crate::{algorithm::Tally, net::Address};

/// How many requests may wait for one node.
const QUEUE_LENGTH: usize = 65_536;
/// How often a charge that a node turned away, unharmed, is sent again.
const MOST_ATTEMPTS: u32 = 6;
const RETRY_PAUSE: Duration = Duration::from_millis(5);

/// A node that leaves a command unanswered for this long is down.
pub(crate) const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(crate) struct NodeOptions {
    pub patience: Duration,
    /// Test the node every second, whether or not calls come.
    pub always_probe: bool,
    /// The first and the longest pause between attempts, until the node is first reached.
    pub startup_pauses: Option<(Duration, Duration)>,
    pub expiry_jitter_seconds: u64,
}

impl Default for NodeOptions {
    fn default() -> Self {
        Self {
            patience: PATIENCE,
            always_probe: false,
            startup_pauses: None,
            expiry_jitter_seconds: 0,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Mode {
    /// The charge was redirected to a slot that is being imported.
    pub asking: bool,
    /// Only set the key's expiry.
    pub expire_only: bool,
}

/// Why a charge has no tally.
#[derive(Clone, Debug)]
pub(super) enum Miss {
    Failed(StoreError),
    /// Not applied, and worth another try.
    Again(StoreError),
    /// Not applied: the key belongs to another node of the cluster.
    Redirected {
        to: Address,
        asking: bool,
    },
}

type Answers = SmallVec<[Result<Tally, Miss>; 1]>;

struct Job {
    charges: SmallVec<[Charge; 1]>,
    mode: Mode,
    reply: oneshot::Sender<Answers>,
}

/// The task ends when the last handle is dropped.
pub(super) struct Node {
    queue: mpsc::Sender<Job>,
    pub health: Arc<NodeHealth>,
}

impl Node {
    pub fn spawn(
        protocol: impl Protocol,
        health: Arc<NodeHealth>,
        options: NodeOptions,
    ) -> Arc<Self> {
        let (queue, jobs) = mpsc::channel(QUEUE_LENGTH);
        tokio::spawn(driver::run(protocol, jobs, health.clone(), options));
        Arc::new(Self { queue, health })
    }

    fn submit(
        &self,
        charges: SmallVec<[Charge; 1]>,
        mode: Mode,
    ) -> Result<oneshot::Receiver<Answers>, StoreError> {
        if let Some(outage) = self.health.outage() {
            return Err(outage);
        }
        let (reply, answers) = oneshot::channel();
        let queued = self.queue.try_send(Job {
            charges,
            mode,
            reply,
        });
        queued.map(|()| answers).map_err(|_| {
            StoreError::not_counted(format!("the queue for {} is full", self.health.name))
        })
    }
}

/// Knows which node holds a key.
pub(super) trait Router: Sync {
    fn node_for(&self, charge: &Charge) -> Result<Arc<Node>, StoreError>;

    fn node_at(&self, _charge: &Charge, address: &Address) -> Result<Arc<Node>, StoreError> {
        Err(StoreError::not_counted(format!("redirected to {address}")))
    }
}

/// The charges of one request that go to one node, by their position in the request.
struct Parcel {
    node: Arc<Node>,
    mode: Mode,
    positions: SmallVec<[usize; 4]>,
}

type Parcels = SmallVec<[Parcel; 1]>;

fn pack(
    parcels: &mut Parcels,
    node: Result<Arc<Node>, StoreError>,
    mode: Mode,
    position: usize,
    charge: &mut Charge,
) {
    match node {
        Err(error) => charge.outcome = Some(Err(error)),
        Ok(node) => match parcels
            .iter_mut()
            .find(|parcel| Arc::ptr_eq(&parcel.node, &node) && parcel.mode == mode)
        {
            Some(parcel) => parcel.positions.push(position),
            None => parcels.push(Parcel {
                node,
                mode,
                positions: smallvec::smallvec![position],
            }),
        },
    }
}

/// Sends each charge to its node, all nodes side by side. Outcomes are written as they arrive,
/// so that a caller that gives up on a slow node still has those of the others.
pub(super) async fn settle(router: &impl Router, charges: &mut [Charge], mode: Mode) {
    let mut parcels = Parcels::new();
    for (position, charge) in charges.iter_mut().enumerate() {
        pack(
            &mut parcels,
            router.node_for(charge),
            mode,
            position,
            charge,
        );
    }
    for attempt in 1..=MOST_ATTEMPTS {
        let mut retries = Parcels::new();
        let send = |parcel: Parcel, charges: &[Charge]| {
            let sent = parcel.node.submit(
                parcel
                    .positions
                    .iter()
                    .map(|at| charges[*at].with_op(charges[*at].op))
                    .collect(),
                parcel.mode,
            );
            async move {
                let answers = async {
                    sent?
                        .await
                        .map_err(|_| StoreError::maybe_counted("the store has shut down"))
                };
                (parcel.positions, answers.await)
            }
        };
        if parcels.len() > 1 {
            let mut waiting: FuturesUnordered<_> = parcels
                .drain(..)
                .map(|parcel| send(parcel, charges))
                .collect();
            while let Some((positions, answers)) = waiting.next().await {
                record(router, charges, &positions, answers, mode, &mut retries);
            }
        } else if let Some(parcel) = parcels.pop() {
            let (positions, answers) = send(parcel, charges).await;
            record(router, charges, &positions, answers, mode, &mut retries);
        }
        if retries.is_empty() {
            return;
        }
        if attempt > 1 {
            Box::pin(tokio::time::sleep(RETRY_PAUSE * attempt)).await;
        }
        parcels = retries;
    }
}

fn record(
    router: &impl Router,
    charges: &mut [Charge],
    positions: &[usize],
    answers: Result<Answers, StoreError>,
    mode: Mode,
    retries: &mut Parcels,
) {
    let answers = answers.unwrap_or_else(|error| {
        positions
            .iter()
            .map(|_| Err(Miss::Failed(error.clone())))
            .collect()
    });
    for (&position, answer) in positions.iter().zip(answers) {
        let charge = &mut charges[position];
        // A charge that will be sent again keeps this error only if no later attempt ends.
        match answer {
            Ok(tally) => charge.outcome = Some(Ok(tally)),
            Err(Miss::Failed(error)) => charge.outcome = Some(Err(error)),
            Err(Miss::Again(error)) => {
                charge.outcome = Some(Err(error));
                pack(retries, router.node_for(charge), mode, position, charge);
            }
            Err(Miss::Redirected { to, asking }) => {
                charge.outcome = Some(Err(StoreError::not_counted(format!(
                    "the cluster keeps redirecting the key, last to {to}"
                ))));
                pack(
                    retries,
                    router.node_at(charge, &to),
                    Mode { asking, ..mode },
                    position,
                    charge,
                );
            }
        }
    }
}
