//! Counters in memcached, spread over its servers as the reference spreads them.

mod protocol;
mod srv;
mod text;

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use arc_swap::ArcSwap;
use protocol::MemcachedProtocol;
pub(crate) use srv::SrvRecord;

use super::{
    Backend, Charge, Outcomes, StoreError,
    health::Pool,
    node::{self, Location, Node, NodeOptions, Router, Routing},
};
use crate::{
    net::{Address, Dialler, tls::ClientTls},
    telemetry::throttled,
};

/// Until a first lookup succeeds, there is nothing to count in.
const FIRST_LOOKUP_RETRY: Duration = Duration::from_millis(500);

#[derive(Clone, Debug)]
pub(crate) enum Servers {
    Listed(Vec<Address>),
    Srv(SrvRecord),
}

#[derive(Clone)]
pub(crate) struct MemcachedOptions {
    pub servers: Servers,
    pub tls: Option<Arc<ClientTls>>,
    pub node: NodeOptions,
}

impl MemcachedOptions {
    pub fn describe(&self) -> String {
        match &self.servers {
            Servers::Listed(addresses) => {
                let texts: Vec<_> = addresses.iter().map(ToString::to_string).collect();
                format!("memcached at {}", texts.join(", "))
            }
            Servers::Srv(record) => format!("memcached at the SRV record {}", record.name),
        }
    }
}

pub(crate) struct Memcached {
    options: MemcachedOptions,
    pub pool: Arc<Pool>,
    nodes: ArcSwap<Vec<(Address, Arc<Node>)>>,
}

impl Memcached {
    /// Starts connecting, on the current runtime, and returns at once.
    pub fn start(options: &MemcachedOptions) -> Arc<Self> {
        let store = Arc::new(Self {
            options: options.clone(),
            pool: Pool::new("memcache_pool"),
            nodes: ArcSwap::default(),
        });
        match options.servers.clone() {
            Servers::Listed(addresses) => store.set_servers(addresses),
            Servers::Srv(record) => _ = tokio::spawn(follow_srv(Arc::downgrade(&store), record)),
        }
        store
    }

    /// Servers that stay keep their connections.
    fn set_servers(&self, addresses: Vec<Address>) {
        let mut known: foldhash::HashMap<_, _> = self.nodes.load().iter().cloned().collect();
        let mut nodes = Vec::new();
        for address in addresses {
            let node = known
                .entry(address.clone())
                .or_insert_with(|| self.spawn_node(&address));
            nodes.push((address, node.clone()));
        }
        self.nodes.store(Arc::new(nodes));
    }

    fn spawn_node(&self, address: &Address) -> Arc<Node> {
        let options = self.options.node;
        let protocol = MemcachedProtocol::new(Dialler::new(self.options.tls.clone()), options);
        let health = self.pool.add_node(format!("memcached at {address}"));
        Node::spawn(protocol, Location::fixed(address), health, options)
    }
}

async fn follow_srv(store: Weak<Memcached>, record: SrvRecord) {
    let name = &record.name;
    let mut pause = Some(FIRST_LOOKUP_RETRY);
    while let Some(store) = store.upgrade() {
        match srv::lookup(&record).await {
            Ok(addresses) => {
                store.set_servers(addresses);
                pause = record.refresh;
            }
            Err(cause) => {
                throttled!(
                    error,
                    "cannot look up MEMCACHE_SRV {name}, so the servers stay as they are: {cause}"
                )
            }
        }
        let Some(pause) = pause else { return };
        tokio::time::sleep(pause).await;
    }
}

impl Router for Memcached {
    fn node_for(&self, charge: &Charge) -> Result<Arc<Node>, StoreError> {
        let nodes = self.nodes.load();
        let index = (crc32fast::hash(&text::key_of(charge)) as usize).checked_rem(nodes.len());
        index
            .map(|index| nodes[index].1.clone())
            .ok_or_else(|| StoreError::not_counted("no memcached server is known yet"))
    }
}

impl Backend for Memcached {
    fn send(self: Arc<Self>, charges: Vec<Charge>) -> Outcomes {
        node::send(self, charges, Routing::default())
    }

    fn keeps_only_integers(&self) -> bool {
        true
    }
}
