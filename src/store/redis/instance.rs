//! One Redis, of any topology: its nodes, and which of them holds a key.

use std::sync::Arc;

use arc_swap::ArcSwap;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::{runtime::Handle, sync::watch};

use super::{peer::Shared, protocol::RedisProtocol, slots::slot_of};
use crate::{
    net::Address,
    store::{
        Charge, StoreError,
        health::Pool,
        node::{Location, Node, Router},
    },
};

/// Redis advises against larger clusters.
const MAX_NODES: usize = 1_024;

#[derive(Default)]
pub(super) struct Routes {
    pub nodes: Vec<Arc<Node>>,
    /// For each slot of a cluster, an index into `nodes`.
    pub owners: Option<Box<[u16]>>,
}

pub(super) struct Instance {
    pub shared: Arc<Shared>,
    pub pool: Arc<Pool>,
    pub routes: ArcSwap<Routes>,
    runtime: Handle,
    nodes: Mutex<HashMap<Address, Arc<Node>>>,
}

impl Instance {
    /// Its nodes run on the current runtime.
    pub fn new(shared: Shared, pool: Arc<Pool>) -> Self {
        Self {
            shared: Arc::new(shared),
            pool,
            routes: ArcSwap::default(),
            runtime: Handle::current(),
            nodes: Mutex::default(),
        }
    }

    pub fn route_all_to(&self, node: Arc<Node>) {
        self.routes.store(Arc::new(Routes {
            nodes: vec![node],
            owners: None,
        }));
    }

    pub fn spawn_node(&self, name: String, location: watch::Receiver<Location>) -> Arc<Node> {
        let _on_the_stores_runtime = self.runtime.enter();
        let protocol = RedisProtocol::new(self.shared.clone());
        Node::spawn(
            protocol,
            location,
            self.pool.add_node(name),
            self.shared.options,
        )
    }

    pub fn node_at(&self, address: &Address) -> Result<Arc<Node>, StoreError> {
        let mut nodes = self.nodes.lock();
        if nodes.len() >= MAX_NODES && !nodes.contains_key(address) {
            return Err(StoreError::not_counted(format!(
                "the Redis cluster has more than the limit of {MAX_NODES} masters"
            )));
        }
        let spawn = || self.spawn_node(format!("Redis at {address}"), Location::fixed(address));
        Ok(nodes.entry(address.clone()).or_insert_with(spawn).clone())
    }

    pub fn node_of(&self, key: &[u8]) -> Result<Arc<Node>, StoreError> {
        let routes = self.routes.load();
        let index = match &routes.owners {
            Some(owners) => usize::from(owners[slot_of(key)]),
            None => 0,
        };
        if let Some(node) = routes.nodes.get(index) {
            return Ok(node.clone());
        }
        // The slot had no master when we last asked. Another node may know of one by now.
        self.shared.slots_are_stale.notify_one();
        let working = routes.nodes.iter().find(|node| node.health.is_working());
        let unserved = "no node of the Redis cluster serves the key's slot";
        working
            .cloned()
            .ok_or_else(|| StoreError::not_counted(unserved))
    }

    pub fn keep_only(&self, is_master: impl Fn(&Address) -> bool) {
        self.nodes.lock().retain(|address, _| is_master(address));
    }

    pub fn has_trouble(&self) -> bool {
        let routes = self.routes.load();
        routes.nodes.iter().any(|node| !node.health.is_working())
    }
}

impl Router for Instance {
    fn node_for(&self, charge: &Charge) -> Result<Arc<Node>, StoreError> {
        self.node_of(charge.key())
    }

    fn node_at(&self, _: &Charge, address: &Address) -> Result<Arc<Node>, StoreError> {
        self.node_at(address)
    }
}
