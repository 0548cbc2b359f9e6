//! Counters in Redis: one server or proxy, a master under Sentinel, or a cluster.
//!
//! Charges go through our own pipelines, because the `redis` crate's connection managers make
//! callers wait out an outage, and retry commands that may have counted.

mod admin_client;
mod admin_connection;
mod cluster;
pub(crate) mod config;
mod connect;
mod credentials;
mod errors;
mod exception_table;
mod expire_later;
mod identity;
mod instance;
mod integers;
mod known_expiries;
mod layout;
mod options;
mod packed;
mod peer;
mod probe;
mod protocol;
mod renewal;
mod resp;
mod scan;
mod script;
mod script_calls;
mod script_reply;
#[cfg(test)]
mod script_tests;
mod script_text;
mod sentinel;
pub(crate) mod slots;
mod store;
mod summary_table;
mod transaction_calls;
mod transactions;

pub(crate) use admin_client::TableError;
pub(crate) use connect::Connector;
pub(crate) use credentials::{Credentials, Password};
pub(crate) use exception_table::{Edit, ExceptionTable};
pub(crate) use options::{RedisOptions, ScriptKeys, Topology};
pub(crate) use store::Redis;
pub(crate) use summary_table::{MOST_REPLICAS, SummaryTable};
