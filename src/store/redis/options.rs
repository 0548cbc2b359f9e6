//! Where Redis is, and how it is used.

use super::{connect::Connector, credentials::Credentials};
use crate::{net::Address, store::node::NodeOptions};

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

/// Which keys may share a call of the script.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ScriptKeys {
    /// As many as the server is found to allow.
    Auto,
    One,
    Slot,
    Many,
}

#[derive(Clone)]
pub(crate) struct RedisOptions {
    pub topology: Topology,
    pub connector: Connector,
    pub node: NodeOptions,
    pub key_prefix: String,
    pub script_keys: ScriptKeys,
}

impl RedisOptions {
    /// Where Redis is, with no secret.
    pub fn describe(&self) -> String {
        let listed = |addresses: &[Address]| {
            let texts: Vec<_> = addresses.iter().map(ToString::to_string).collect();
            texts.join(", ")
        };
        match &self.topology {
            Topology::Single(address) => format!("Redis at {address}"),
            Topology::Sentinel {
                master, sentinels, ..
            } => format!("Redis master {master} (sentinels {})", listed(sentinels)),
            Topology::Cluster(seeds) => format!("Redis cluster at {}", listed(seeds)),
        }
    }
}
