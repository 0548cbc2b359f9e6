//! Counters in Redis: one server or proxy, a master under Sentinel, or a cluster.
//!
//! The `redis` crate asks about the topology. Charges go through our own pipelines, because its
//! connection managers make callers wait out an outage, and retry commands that may have counted.

mod cluster;
mod connect;
mod protocol;
mod resp;
mod script;
mod sentinel;

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use arc_swap::ArcSwap;
pub(crate) use connect::{Connector, Credentials, Password};
use foldhash::HashMap;
use parking_lot::Mutex;
use protocol::{RedisProtocol, Whereabouts};
use tokio::{
    runtime::Handle,
    sync::{Notify, mpsc, watch},
};

use super::{
    Charge, Settling, Store, StoreError,
    health::Pool,
    node::{self, Mode, Node, NodeOptions, Router},
};
use crate::net::Address;

/// Redis advises against larger clusters.
const MAX_NODES: usize = 1_024;
/// How many keys may wait for their EXPIRE to be sent again.
const MAX_UNEXPIRED: usize = 65_536;
const EXPIRE_RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(Clone, Debug)]
pub(crate) enum Topology {
    Single(Address),
    Sentinel {
        master: String,
        sentinels: Vec<Address>,
        credentials: Credentials,
    },
    /// Never empty.
    Cluster(Vec<Address>),
}

#[derive(Clone)]
pub(crate) struct RedisOptions {
    pub topology: Topology,
    pub connector: Connector,
    pub node: NodeOptions,
    pub key_prefix: String,
}

impl RedisOptions {
    /// Where Redis is, with no secret.
    pub fn describe(&self) -> String {
        let listed = |addresses: &[Address]| {
            addresses
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>()
                .join(", ")
        };
        match &self.topology {
            Topology::Single(address) => format!("Redis at {address}"),
            Topology::Sentinel {
                master, sentinels, ..
            } => {
                format!("Redis master {master} (sentinels {})", listed(sentinels))
            }
            Topology::Cluster(seeds) => format!("Redis cluster at {}", listed(seeds)),
        }
    }
}

/// What the nodes of one instance have in common.
struct Shared {
    connector: Connector,
    options: NodeOptions,
    probe_key: String,
    topology_is_stale: Notify,
    unexpired: mpsc::Sender<Charge>,
}

impl Shared {
    /// The key's INCRBY may have run without its EXPIRE, which would leave it in Redis for good.
    fn expire_later(&self, charge: &Charge) {
        if self.unexpired.try_send(charge.clone()).is_err() {
            metrics::counter!("headgate_store_expiries_dropped_total").increment(1);
        }
    }
}

#[derive(Default)]
struct Routes {
    nodes: Vec<Arc<Node>>,
    /// For each slot of a cluster, an index into `nodes`.
    owners: Option<Box<[u16]>>,
}

/// One Redis, of any topology.
struct Instance {
    shared: Arc<Shared>,
    pool: Arc<Pool>,
    runtime: Handle,
    routes: ArcSwap<Routes>,
    nodes: Mutex<HashMap<Address, Arc<Node>>>,
}

impl Instance {
    fn start(options: &RedisOptions, pool: Arc<Pool>) -> Arc<Self> {
        let (unexpired, to_expire) = mpsc::channel(MAX_UNEXPIRED);
        let shared = Arc::new(Shared {
            connector: options.connector.clone(),
            options: options.node,
            probe_key: format!("{}headgate_probe", options.key_prefix),
            topology_is_stale: Notify::new(),
            unexpired,
        });
        let instance = Arc::new(Self {
            shared,
            pool,
            runtime: Handle::current(),
            routes: ArcSwap::default(),
            nodes: Mutex::default(),
        });
        let from_seeds = |seeds: &[Address], is_cluster| {
            tokio::spawn(cluster::follow(
                Arc::downgrade(&instance),
                seeds.to_vec(),
                is_cluster,
            ));
            // Until the slots are known, the first seed redirects what is not its own.
            seeds.first().and_then(|seed| instance.node_at(seed).ok())
        };
        let first = match &options.topology {
            Topology::Single(address) => from_seeds(std::slice::from_ref(address), false),
            Topology::Cluster(seeds) => from_seeds(seeds, true),
            Topology::Sentinel {
                master,
                sentinels,
                credentials,
            } => {
                let (sender, whereabouts) = watch::channel(None);
                let connector = Connector {
                    credentials: credentials.clone(),
                    database: 0,
                    tls: options.connector.tls.clone(),
                };
                tokio::spawn(sentinel::follow(
                    master.clone(),
                    sentinels.clone(),
                    connector,
                    sender,
                    instance.pool.clone(),
                ));
                Some(instance.spawn_node(options.describe(), whereabouts))
            }
        };
        instance.routes.store(Arc::new(Routes {
            nodes: first.into_iter().collect(),
            owners: None,
        }));
        tokio::spawn(resend_expiries(Arc::downgrade(&instance), to_expire));
        instance
    }

    fn spawn_node(&self, name: String, whereabouts: watch::Receiver<Whereabouts>) -> Arc<Node> {
        let _on_the_stores_runtime = self.runtime.enter();
        Node::spawn(
            RedisProtocol::new(self.shared.clone(), whereabouts),
            self.pool.add_node(name),
            self.shared.options,
        )
    }

    fn node_at(&self, address: &Address) -> Result<Arc<Node>, StoreError> {
        let mut nodes = self.nodes.lock();
        if nodes.len() >= MAX_NODES && !nodes.contains_key(address) {
            return Err(StoreError::not_counted(format!(
                "the Redis cluster has more than the limit of {MAX_NODES} masters"
            )));
        }
        let spawn = || {
            self.spawn_node(
                format!("Redis at {address}"),
                watch::channel(Some(Ok(address.clone()))).1,
            )
        };
        Ok(nodes.entry(address.clone()).or_insert_with(spawn).clone())
    }
}

impl Router for Instance {
    fn node_for(&self, charge: &Charge) -> Result<Arc<Node>, StoreError> {
        let routes = self.routes.load();
        let index = routes
            .owners
            .as_ref()
            .map_or(0, |owners| owners[cluster::slot_of(&charge.key)]);
        routes
            .nodes
            .get(usize::from(index))
            .cloned()
            .ok_or_else(|| {
                self.shared.topology_is_stale.notify_one();
                StoreError::not_counted("no node of the Redis cluster serves the key's slot")
            })
    }

    fn node_at(&self, _: &Charge, address: &Address) -> Result<Arc<Node>, StoreError> {
        self.node_at(address)
    }
}

/// Sends EXPIRE again for keys whose replies were lost, to whichever node holds them by then.
async fn resend_expiries(instance: Weak<Instance>, mut queue: mpsc::Receiver<Charge>) {
    let mut pending = Vec::new();
    loop {
        let room = MAX_UNEXPIRED.saturating_sub(pending.len());
        if (pending.is_empty() || !queue.is_empty())
            && queue.recv_many(&mut pending, room).await == 0
            && room > 0
        {
            return;
        }
        let Some(instance) = instance.upgrade() else {
            return;
        };
        node::settle(
            &*instance,
            &mut pending,
            Mode {
                expire_only: true,
                asking: false,
            },
        )
        .await;
        pending.retain(|charge| charge.tally().is_none());
        if !pending.is_empty() {
            tokio::time::sleep(EXPIRE_RETRY_PAUSE).await;
        }
    }
}

pub(crate) struct Redis {
    main: Arc<Instance>,
    per_second: Option<Arc<Instance>>,
}

impl Redis {
    /// Starts connecting, on the current runtime, and returns at once.
    pub fn start(main: &RedisOptions, per_second: Option<&RedisOptions>) -> Self {
        Self {
            main: Instance::start(main, Pool::new("redis_pool")),
            per_second: per_second
                .map(|options| Instance::start(options, Pool::new("redis_per_second_pool"))),
        }
    }

    pub fn pools(&self) -> Vec<Arc<Pool>> {
        self.per_second
            .iter()
            .chain([&self.main])
            .map(|instance| instance.pool.clone())
            .collect()
    }

    fn instance_for(&self, charge: &Charge) -> &Instance {
        self.per_second
            .as_ref()
            .filter(|_| charge.policy.per_second)
            .unwrap_or(&self.main)
    }
}

impl Router for Redis {
    fn node_for(&self, charge: &Charge) -> Result<Arc<Node>, StoreError> {
        self.instance_for(charge).node_for(charge)
    }

    fn node_at(&self, charge: &Charge, address: &Address) -> Result<Arc<Node>, StoreError> {
        self.instance_for(charge).node_at(address)
    }
}

impl Store for Redis {
    fn settle<'a>(&'a self, charges: &'a mut [Charge]) -> Settling<'a> {
        Box::pin(node::settle(self, charges, Mode::default()))
    }
}
