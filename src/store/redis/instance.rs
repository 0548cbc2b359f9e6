//! One Redis, of any topology: its nodes, and which of them holds a key.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::{Notify, watch},
};

use super::{
    Connector, RedisOptions, ScriptKeys, Topology, cluster,
    expire_later::{self, ExpireLater},
    known_expiries::KnownExpiries,
    protocol::RedisProtocol,
    sentinel,
};
use crate::{
    net::Address,
    store::{
        Charge, StoreError,
        health::Pool,
        node::{Location, Node, NodeOptions, Router},
    },
};

/// Redis advises against larger clusters.
const MAX_NODES: usize = 1_024;

/// What the nodes of one instance have in common.
pub(super) struct Shared {
    pub connector: Connector,
    pub options: NodeOptions,
    pub key_prefix: String,
    pub script_keys: ScriptKeys,
    pub has_sentinels: bool,
    /// Stated, or else shown by a MOVED.
    pub is_cluster: AtomicBool,
    pub slots_are_stale: Notify,
    /// For each master of a cluster, a key in its own slots.
    pub probe_keys: ArcSwap<HashMap<Address, String>>,
    pub known_expiries: Mutex<KnownExpiries>,
    pub expire_later: ExpireLater,
}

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
    pub fn start(options: &RedisOptions, pool: Arc<Pool>) -> Arc<Self> {
        let (expire_later, unexpired) = ExpireLater::new();
        let shared = Shared {
            connector: options.connector.clone(),
            options: options.node,
            key_prefix: options.key_prefix.clone(),
            script_keys: options.script_keys,
            has_sentinels: matches!(options.topology, Topology::Sentinel { .. }),
            is_cluster: matches!(options.topology, Topology::Cluster(_)).into(),
            slots_are_stale: Notify::new(),
            probe_keys: ArcSwap::default(),
            known_expiries: Mutex::default(),
            expire_later,
        };
        let instance = Arc::new(Self {
            shared: Arc::new(shared),
            pool,
            routes: ArcSwap::default(),
            runtime: Handle::current(),
            nodes: Mutex::default(),
        });
        match &options.topology {
            Topology::Single(address) => instance.start_from(std::slice::from_ref(address)),
            Topology::Cluster(seeds) => instance.start_from(seeds),
            Topology::Sentinel {
                master,
                sentinels,
                credentials,
            } => {
                let master = sentinel::Master {
                    name: master.clone(),
                    connector: Connector {
                        credentials: credentials.clone(),
                        dialler: options.connector.dialler.clone(),
                        ..Connector::default()
                    },
                };
                let (sender, location) = watch::channel(Location::Pending);
                instance.route_all_to(instance.spawn_node(options.describe(), location));
                let pool = instance.pool.clone();
                tokio::spawn(sentinel::follow(master, sentinels.clone(), sender, pool));
            }
        }
        tokio::spawn(expire_later::run(Arc::downgrade(&instance), unexpired));
        instance
    }

    /// Until the slots are known, the first seed redirects what is not its own.
    fn start_from(self: &Arc<Self>, seeds: &[Address]) {
        if let Some(node) = seeds.first().and_then(|seed| self.node_at(seed).ok()) {
            self.route_all_to(node);
        }
        tokio::spawn(cluster::follow(Arc::downgrade(self), seeds.to_vec()));
    }

    fn route_all_to(&self, node: Arc<Node>) {
        self.routes.store(Arc::new(Routes {
            nodes: vec![node],
            owners: None,
        }));
    }

    fn spawn_node(&self, name: String, location: watch::Receiver<Location>) -> Arc<Node> {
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

    pub fn keep_only(&self, is_master: impl Fn(&Address) -> bool) {
        self.nodes.lock().retain(|address, _| is_master(address));
    }

    pub fn has_trouble(&self) -> bool {
        let routes = self.routes.load();
        routes.nodes.iter().any(|node| !node.health.is_working())
    }
}

impl Shared {
    /// Only MOVED shows that an address is a cluster's node. A proxy passes CLUSTERDOWN on too.
    pub fn note_moved(&self) {
        if !self.is_cluster.swap(true, Relaxed) {
            tracing::warn!(
                "Redis is a cluster, and will be used as one; \
                 set REDIS_TYPE=cluster and list several nodes in REDIS_URL"
            );
        }
        self.slots_are_stale.notify_one();
    }
}

impl Router for Instance {
    fn node_for(&self, charge: &Charge) -> Result<Arc<Node>, StoreError> {
        let routes = self.routes.load();
        let index = match &routes.owners {
            Some(owners) => usize::from(owners[cluster::slot_of(&charge.key)]),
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

    fn node_at(&self, _: &Charge, address: &Address) -> Result<Arc<Node>, StoreError> {
        self.node_at(address)
    }
}
