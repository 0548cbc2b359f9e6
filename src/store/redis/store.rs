//! The main Redis, and the one for limits by the second.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::sync::watch;

use super::{
    Connector, RedisOptions, Topology, cluster, expire_later, expire_later::ExpireLater,
    instance::Instance, peer::Shared, sentinel,
};
use crate::{
    net::Address,
    store::{
        Backend, Charge, Outcomes, StoreError, Transaction,
        health::Pool,
        node::{self, Location, Node, Router, Routing},
    },
};

/// A larger request would hold Redis up for too long in one step.
const MOST_CHARGES_IN_A_TRANSACTION: usize = 64;

pub(crate) struct Redis {
    pub(super) main: Arc<Instance>,
    per_second: Option<Arc<Instance>>,
}

impl Redis {
    /// Starts connecting, on the current runtime, and returns at once.
    pub fn start(
        main: &RedisOptions,
        per_second: Option<&RedisOptions>,
        stop_increment: bool,
    ) -> Self {
        Self {
            main: start(main, stop_increment, Pool::new("redis_pool")),
            per_second: per_second
                .map(|it| start(it, stop_increment, Pool::new("redis_per_second_pool"))),
        }
    }

    pub fn pools(&self) -> Vec<Arc<Pool>> {
        self.instances().map(|it| it.pool.clone()).collect()
    }

    pub(super) fn instances(&self) -> impl Iterator<Item = &Arc<Instance>> {
        self.per_second.iter().chain([&self.main])
    }

    /// The node that can decide all these charges in one step, if there is one.
    fn node_for_all(&self, charges: &[Charge]) -> Option<Arc<Node>> {
        let first = charges.first()?;
        let instance = self.instance_for(first);
        let can_transact = instance.shared.takes_transactions.load(Relaxed)
            && charges.len() <= MOST_CHARGES_IN_A_TRANSACTION
            && charges
                .iter()
                .all(|it| Arc::ptr_eq(self.instance_for(it), instance));
        can_transact.then(|| instance.node_for(first).ok())?
    }

    fn instance_for(&self, charge: &Charge) -> &Arc<Instance> {
        match &self.per_second {
            Some(per_second) if charge.key.is_per_second => per_second,
            _ => &self.main,
        }
    }
}

/// Starts an instance, and the tasks that look after it.
fn start(options: &RedisOptions, stop_increment: bool, pool: Arc<Pool>) -> Arc<Instance> {
    let (expire_later, unexpired) = ExpireLater::new();
    let instance = Arc::new(Instance::new(
        Shared::new(options, stop_increment, expire_later),
        pool,
    ));
    let seeds = match &options.topology {
        Topology::Single(address) => std::slice::from_ref(address),
        Topology::Cluster(seeds) => seeds,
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
            &[]
        }
    };
    // Until the slots are known, the first seed redirects what is not its own.
    if let Some(node) = seeds.first().and_then(|seed| instance.node_at(seed).ok()) {
        instance.route_all_to(node);
        tokio::spawn(cluster::follow(Arc::downgrade(&instance), seeds.to_vec()));
    }
    tokio::spawn(expire_later::run(Arc::downgrade(&instance), unexpired));
    instance
}

impl Router for Redis {
    fn node_for(&self, charge: &Charge) -> Result<Arc<Node>, StoreError> {
        self.instance_for(charge).node_for(charge)
    }

    fn only_node(&self) -> Option<Arc<Node>> {
        let routes = self.main.routes.load();
        let is_one = self.per_second.is_none() && routes.owners.is_none();
        routes.nodes.first().filter(|_| is_one).cloned()
    }

    fn node_at(&self, charge: &Charge, address: &Address) -> Result<Arc<Node>, StoreError> {
        Instance::node_at(self.instance_for(charge), address)
    }
}

impl Backend for Redis {
    fn send(self: Arc<Self>, charges: Vec<Charge>) -> Outcomes {
        node::send(self, charges, Routing::default())
    }

    fn transact(self: Arc<Self>, transaction: Transaction) -> Result<Outcomes, Transaction> {
        match self.node_for_all(&transaction.charges) {
            Some(node) => Ok(node::transact(self, node, transaction)),
            None => Err(transaction),
        }
    }

    fn flush(&self) -> BoxFuture<'_, ()> {
        let flushed = async {
            for instance in self.instances() {
                instance.shared.expire_later.flush().await;
            }
        };
        flushed.boxed()
    }
}
