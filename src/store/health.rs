//! What is known of the store's nodes, for health checks, metrics and the status page.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::watch;

use super::StoreError;
use crate::telemetry::Count;

/// What the rules in force ask of a node, besides counting fixed windows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Needs {
    pub reads: bool,
    pub scripts: bool,
}

/// The nodes of one Redis or one set of memcached servers.
#[derive(Default)]
pub(crate) struct Pool {
    /// As in the reference's stat names.
    pub name: &'static str,
    nodes: Mutex<Vec<Weak<NodeHealth>>>,
    has_worked: AtomicBool,
    needs: watch::Sender<Needs>,
    pub open_connections: AtomicU64,
    pub connections_made: Count,
    pub connections_closed: Count,
}

impl Pool {
    pub fn new(name: &'static str) -> Arc<Self> {
        Arc::new(Self {
            name,
            ..Self::default()
        })
    }

    pub fn add_node(self: &Arc<Self>, name: String) -> Arc<NodeHealth> {
        let node = Arc::new(NodeHealth {
            name,
            pool: self.clone(),
            state: Mutex::new(State::Connecting),
            working: AtomicBool::new(false),
            down: AtomicBool::new(false),
            round_trip_micros: AtomicU64::new(0),
        });
        let mut nodes = self.nodes.lock();
        nodes.retain(|node| node.strong_count() > 0);
        nodes.push(Arc::downgrade(&node));
        node
    }

    pub fn nodes(&self) -> Vec<Arc<NodeHealth>> {
        self.nodes.lock().iter().filter_map(Weak::upgrade).collect()
    }

    pub fn set_needs(&self, needs: Needs) {
        if needs != self.needs() {
            self.needs.send_replace(needs);
        }
    }

    pub fn needs(&self) -> Needs {
        *self.needs.borrow()
    }

    pub async fn needs_changed(&self) {
        _ = self.needs.subscribe().changed().await;
    }

    /// Why the first of its failing nodes fails.
    pub fn problem(&self) -> Option<StoreError> {
        self.nodes().iter().find_map(|node| node.problem())
    }

    /// Whether a node's first attempt is still under way.
    pub fn is_connecting(&self) -> bool {
        let is_connecting =
            |node: &Arc<NodeHealth>| matches!(*node.state.lock(), State::Connecting);
        self.nodes().iter().any(is_connecting)
    }

    pub fn has_worked(&self) -> bool {
        self.has_worked.load(Relaxed)
    }

    /// One node is enough: taking every replica out of service would not bring the others back.
    pub fn is_working(&self) -> bool {
        self.nodes().iter().any(|node| node.is_working())
    }
}

enum State {
    Connecting,
    Working,
    Failing(StoreError),
}

pub(crate) struct NodeHealth {
    pub name: String,
    pub pool: Arc<Pool>,
    state: Mutex<State>,
    /// Copies of the state, which calls read without a lock.
    working: AtomicBool,
    down: AtomicBool,
    round_trip_micros: AtomicU64,
}

#[derive(Serialize)]
pub(crate) struct NodeReport {
    name: String,
    pub up: bool,
    error: Option<String>,
    pub latency_ms: f64,
}

impl NodeHealth {
    pub fn is_working(&self) -> bool {
        self.working.load(Relaxed)
    }

    /// The cause, if the node is down and its calls should fail at once.
    pub fn outage(&self) -> Option<StoreError> {
        if self.down.load(Relaxed) {
            self.problem()
        } else {
            None
        }
    }

    pub fn problem(&self) -> Option<StoreError> {
        if let State::Failing(cause) = &*self.state.lock() {
            Some(cause.clone())
        } else {
            None
        }
    }

    pub fn set_working(&self) {
        if self.working.swap(true, Relaxed) {
            return;
        }
        self.down.store(false, Relaxed);
        self.pool.has_worked.store(true, Relaxed);
        match std::mem::replace(&mut *self.state.lock(), State::Working) {
            State::Failing(_) => tracing::warn!("{} has recovered", self.name),
            _ => tracing::info!("connected to {}", self.name),
        }
    }

    /// The node answers, but with errors. Calls still go to it.
    pub fn set_failing(&self, cause: &str) {
        self.fail(cause);
        self.down.store(false, Relaxed);
    }

    /// Its calls fail at once.
    pub fn set_down(&self, cause: &str) {
        self.fail(cause);
        self.down.store(true, Relaxed);
    }

    fn fail(&self, cause: &str) {
        self.working.store(false, Relaxed);
        let error = StoreError::not_counted(format!("{} is down: {cause}", self.name));
        let before = std::mem::replace(&mut *self.state.lock(), State::Failing(error.clone()));
        if !matches!(before, State::Failing(_)) {
            metrics::counter!("headgate_store_outages_total").increment(1);
        }
        if !matches!(before, State::Failing(known) if known == error) {
            tracing::error!("{error}");
        }
    }

    /// Keeps a moving average over about eight pipelines.
    pub fn record_round_trip(&self, took: Duration) {
        let sample = took.as_micros() as u64;
        let average = match self.round_trip_micros.load(Relaxed) {
            0 => sample,
            before => (7 * before + sample) / 8,
        };
        self.round_trip_micros.store(average, Relaxed);
    }

    pub fn report(&self) -> NodeReport {
        NodeReport {
            name: self.name.clone(),
            up: self.is_working(),
            error: self.problem().map(|cause| cause.to_string()),
            latency_ms: self.round_trip_micros.load(Relaxed) as f64 / 1e3,
        }
    }
}
