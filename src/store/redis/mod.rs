//! Counters in Redis: one server or proxy, a master under Sentinel, or a cluster.
//!
//! Charges go through our own pipelines, because the `redis` crate's connection managers make
//! callers wait out an outage, and retry commands that may have counted.

pub(crate) mod cluster;
pub(crate) mod config;
mod connect;
mod credentials;
mod errors;
mod exception_table;
mod expire_later;
mod identity;
mod informant;
mod instance;
mod integers;
mod known_expiries;
mod plan;
mod probe;
mod protocol;
mod resp;
mod script;
mod script_calls;
#[cfg(test)]
mod script_tests;
mod script_text;
mod sentinel;

use std::sync::Arc;

pub(crate) use connect::Connector;
pub(crate) use credentials::{Credentials, Password};
pub(crate) use exception_table::{Edit, ExceptionTable};
use instance::Instance;

use super::{
    Backend, Charge, Settling, StoreError,
    health::Pool,
    node::{self, Mode, Node, NodeOptions, Router},
};
use crate::net::Address;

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

impl Backend for Redis {
    fn settle<'a>(&'a self, charges: &'a [&'a Charge]) -> Settling<'a> {
        Box::pin(node::settle(self, charges, Mode::default()))
    }
}
