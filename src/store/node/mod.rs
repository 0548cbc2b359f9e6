//! One networked node: a queue, and a task that drains it in pipelines.
//!
//! | File | Job |
//! |---|---|
//! | `route` | Sends a request's charges to their nodes, and follows redirects |
//! | `driver` | Connects, and rides out outages |
//! | `session` | Keeps pipelines in flight on one connection |
//! | `pacing` | Says when another pipeline may leave |
//! | `batch`, `step` | Hold a pipeline's charges, and merge those on each key |
//! | `queue` | Chooses the jobs of the next pipeline |
//! | `backlog` | Holds what must be sent again, in order |
//! | `protocol` | What Redis and memcached each supply |

mod backlog;
mod batch;
mod driver;
mod error_table;
mod job;
mod lifetime;
mod pacing;
mod protocol;
mod queue;
mod route;
mod session;
mod step;
mod wire;

use std::{sync::Arc, time::Duration};

pub(super) use batch::Batch;
pub(super) use error_table::{Class, Remedy};
use job::{Answers, Entries, Job};
pub(super) use job::{Miss, Mode};
pub(super) use lifetime::Lifetime;
pub(super) use protocol::{Finding, FollowUp, Protocol, probe_key};
pub(super) use route::{Router, settle};
pub(super) use step::{MOST_SCRIPT_WORK, Step, StepKind};
use tokio::sync::{mpsc, oneshot, watch};
pub(crate) use wire::Parsed;
pub(super) use wire::{Fault, Wire};

use super::{StoreError, health::NodeHealth};
use crate::net::Address;

/// How many requests may wait for one node.
const QUEUE_LENGTH: usize = 65_536;

/// A node that leaves a command unanswered for this long is down.
pub(crate) const REPLY_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(crate) struct NodeOptions {
    pub reply_timeout: Duration,
    /// Test the node every second, whether or not calls come.
    pub always_probe: bool,
    /// The first and the longest pause between attempts, until the node is first reached.
    pub startup_pauses: Option<(Duration, Duration)>,
    pub expiry_jitter_seconds: u64,
}

impl Default for NodeOptions {
    fn default() -> Self {
        Self {
            reply_timeout: REPLY_TIMEOUT,
            always_probe: false,
            startup_pauses: None,
            expiry_jitter_seconds: 0,
        }
    }
}

impl NodeOptions {
    /// Some seconds to add to an expiry, so that a window's keys do not all end at once.
    pub(super) fn jitter(&self) -> u64 {
        fastrand::u64(..self.expiry_jitter_seconds.max(1))
    }
}

/// Where a node is. Sentinels move it, and may not know.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Location {
    Pending,
    At(Address),
    Unknown { cause: String },
}

impl Location {
    pub fn fixed(address: &Address) -> watch::Receiver<Self> {
        watch::channel(Self::At(address.clone())).1
    }
}

/// The task ends when the last handle is dropped.
pub(super) struct Node {
    queue: mpsc::Sender<Job>,
    pub health: Arc<NodeHealth>,
    pub location: watch::Receiver<Location>,
}

impl Node {
    pub fn spawn(
        protocol: impl Protocol,
        location: watch::Receiver<Location>,
        health: Arc<NodeHealth>,
        options: NodeOptions,
    ) -> Arc<Self> {
        let (queue, jobs) = mpsc::channel(QUEUE_LENGTH);
        let driver = driver::Driver::new(protocol, location.clone(), jobs, health.clone(), options);
        tokio::spawn(driver.run());
        Arc::new(Self {
            queue,
            health,
            location,
        })
    }

    fn submit(
        &self,
        entries: Entries,
        is_slice: bool,
    ) -> Result<oneshot::Receiver<Answers>, StoreError> {
        if let Some(outage) = self.health.outage() {
            return Err(outage);
        }
        let (job, answers) = Job::new(entries, is_slice);
        if self.queue.try_send(job).is_err() {
            let message = format!("the queue for {} is full", self.health.name);
            return Err(StoreError::not_counted(message));
        }
        Ok(answers)
    }
}
