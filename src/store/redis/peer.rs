//! What is known of the other end of a connection, and what all the nodes of one Redis share.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{
    Connector, RedisOptions, ScriptKeys, Topology,
    expire_later::ExpireLater,
    identity::{Identity, ServerKind},
    known_expiries::KnownExpiries,
};
use crate::{
    net::Address,
    store::node::{NodeOptions, Remedy},
};

/// What the nodes of one instance have in common.
pub(super) struct Shared {
    pub connector: Connector,
    pub options: NodeOptions,
    pub key_prefix: String,
    pub script_keys: ScriptKeys,
    pub has_sentinels: bool,
    /// Stated, or else shown by a MOVED.
    pub is_cluster: AtomicBool,
    /// The node that a MOVED has named, from a peer that may be a proxy.
    pub node_to_try: Mutex<Option<Address>>,
    /// Whether the last connection is known to lead to no proxy.
    pub is_one_server: AtomicBool,
    /// Whether the last connection could take transactions. Until the first, it is assumed.
    pub takes_transactions: AtomicBool,
    /// Plain counters come in transactions, though they may be all that this user has rights for.
    pub stop_increment: bool,
    pub slots_are_stale: Notify,
    /// For each master of a cluster, a key in its own slots.
    pub probe_keys: ArcSwap<HashMap<Address, String>>,
    pub known_expiries: Mutex<KnownExpiries>,
    pub expire_later: ExpireLater,
}

impl Shared {
    pub fn new(options: &RedisOptions, stop_increment: bool, expire_later: ExpireLater) -> Self {
        let is_cluster = matches!(options.topology, Topology::Cluster(_));
        Self {
            takes_transactions: (!is_cluster).into(),
            stop_increment,
            connector: options.connector.clone(),
            options: options.node,
            key_prefix: options.key_prefix.clone(),
            script_keys: options.script_keys,
            has_sentinels: matches!(options.topology, Topology::Sentinel { .. }),
            is_cluster: is_cluster.into(),
            node_to_try: Mutex::default(),
            is_one_server: false.into(),
            slots_are_stale: Notify::new(),
            probe_keys: ArcSwap::default(),
            known_expiries: Mutex::default(),
            expire_later,
        }
    }

    pub fn use_as_cluster(&self) {
        if !self.is_cluster.swap(true, Relaxed) {
            tracing::warn!(
                "Redis is a cluster, and will be used as one; \
                 set REDIS_TYPE=cluster and list several nodes in REDIS_URL"
            );
        }
        self.slots_are_stale.notify_one();
    }
}

/// The other end of the present connection.
pub(super) struct Peer {
    pub shared: Arc<Shared>,
    pub address: Option<Address>,
    pub identity: Identity,
    connection_id: u64,
}

impl Peer {
    pub fn new(shared: Arc<Shared>, address: Option<Address>, identity: Identity) -> Self {
        Self {
            shared,
            address,
            identity,
            connection_id: fastrand::u64(..),
        }
    }

    /// Stands for a key among the known expiries. What a connection knows ends with it, since a
    /// promoted replica may have missed an EXPIRE.
    pub fn id_of(&self, hash: u64) -> u64 {
        hash ^ self.connection_id
    }

    /// Where a MOVED or an ASK leads. Calls and admin commands both follow it.
    pub fn redirect(&self, remedy: Remedy, words: &str) -> Option<Redirect> {
        // The proxy will find the slot's new node itself, and we may not be let in there.
        if self.identity.kind == ServerKind::Proxy && !self.shared.is_cluster.load(Relaxed) {
            return Some(Redirect::Again);
        }
        let to = Address::tcp(words.split(' ').nth(2)?)?.or_host_of(self.address.as_ref()?);
        let asking = remedy == Remedy::FollowAsk;
        if !self.is_one_server() {
            // Some proxies cannot be told from a node. The charge comes back here after a pause, by
            // when a proxy has found the slot, or the other node has been tried.
            *self.shared.node_to_try.lock() = Some(to);
            self.shared.slots_are_stale.notify_one();
            let to = self.address.clone()?;
            return Some(Redirect::To { to, asking: false });
        }
        if !asking {
            self.shared.use_as_cluster();
        }
        Some(Redirect::To { to, asking })
    }

    /// Whether one server holds every key that the connection carries.
    pub fn is_one_server(&self) -> bool {
        self.identity.is_one_server()
            || self.shared.has_sentinels
            || self.shared.is_cluster.load(Relaxed)
    }
}

pub(super) enum Redirect {
    Again,
    To { to: Address, asking: bool },
}
