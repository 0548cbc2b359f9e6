//! Counters in memcached, spread over its servers as the reference spreads them.

mod protocol;
mod srv;

use std::{
    net::SocketAddr,
    sync::{Arc, Weak},
    time::Duration,
};

use arc_swap::ArcSwap;
use protocol::MemcachedProtocol;

use super::{
    Charge, Settling, Store, StoreError,
    health::Pool,
    node::{self, Mode, Node, NodeOptions, Router},
};
use crate::net::Address;
use crate::{telemetry::throttled, tls::ClientTls};

/// Until a first lookup succeeds, there is nothing to count in.
const FIRST_LOOKUP_RETRY: Duration = Duration::from_millis(500);

#[derive(Clone, Debug)]
pub(crate) enum Servers {
    Listed(Vec<Address>),
    Srv {
        name: String,
        refresh: Option<Duration>,
        name_server: Option<SocketAddr>,
    },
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
                format!(
                    "memcached at {}",
                    addresses
                        .iter()
                        .map(ToString::to_string)
                        .collect::<Vec<_>>()
                        .join(", ")
                )
            }
            Servers::Srv { name, .. } => format!("memcached at the SRV record {name}"),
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
            Servers::Srv {
                name,
                refresh,
                name_server,
            } => {
                _ = tokio::spawn(follow_srv(
                    Arc::downgrade(&store),
                    name,
                    refresh,
                    name_server,
                ))
            }
        }
        store
    }

    /// Servers that stay keep their connections.
    fn set_servers(&self, addresses: Vec<Address>) {
        let mut known: foldhash::HashMap<_, _> = self.nodes.load().iter().cloned().collect();
        let node_at = |address: Address| {
            let node = known.entry(address.clone()).or_insert_with(|| {
                let protocol = MemcachedProtocol::new(
                    address.clone(),
                    self.options.tls.clone(),
                    self.options.node,
                );
                Node::spawn(
                    protocol,
                    self.pool.add_node(format!("memcached at {address}")),
                    self.options.node,
                )
            });
            (address, node.clone())
        };
        self.nodes
            .store(Arc::new(addresses.into_iter().map(node_at).collect()));
    }
}

async fn follow_srv(
    store: Weak<Memcached>,
    name: String,
    refresh: Option<Duration>,
    name_server: Option<SocketAddr>,
) {
    let mut pause = Some(FIRST_LOOKUP_RETRY);
    while let Some(store) = store.upgrade() {
        match srv::lookup(&name, name_server).await {
            Ok(addresses) => {
                store.set_servers(addresses);
                pause = refresh;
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
        let index = (crc32fast::hash(&protocol::key_of(charge)) as usize).checked_rem(nodes.len());
        index
            .map(|index| nodes[index].1.clone())
            .ok_or_else(|| StoreError::not_counted("no memcached server is known yet"))
    }
}

impl Store for Memcached {
    fn settle<'a>(&'a self, charges: &'a mut [Charge]) -> Settling<'a> {
        Box::pin(node::settle(self, charges, Mode::default()))
    }
}
