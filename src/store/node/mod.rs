//! One networked node: a queue, and a task that drains it in pipelines.
//!
//! | File | Job |
//! |---|---|
//! | `route` | Sends a request's charges to their nodes, and follows redirects |
//! | `queue` | Chooses the jobs of the next pipeline |
//! | `driver` | Connects, and rides out outages |
//! | `session` | Keeps pipelines in flight on one connection |
//! | `pacing` | Says when another pipeline may leave |
//! | `batch`, `access` | Hold a pipeline's charges, and merge those on each key |
//! | `protocol` | What Redis and memcached each supply |

mod access;
mod batch;
mod driver;
mod error_table;
mod job;
mod lifetime;
mod options;
mod pacing;
mod protocol;
mod queue;
mod route;
mod session;
mod wire;

pub(super) use access::{Access, AccessKind, MOST_SCRIPT_WORK};
pub(super) use batch::Batch;
pub(super) use driver::Node;
pub(super) use error_table::{Class, Remedy};
pub(super) use job::{Miss, Routing};
pub(super) use lifetime::Lifetime;
pub(super) use options::Location;
pub(crate) use options::{NodeOptions, REPLY_TIMEOUT};
pub(super) use protocol::{Finding, FollowUp, KEYS_BEHIND_A_PROXY, Protocol, probe_key};
pub(super) use route::{Router, send, transact};
pub(crate) use wire::Parsed;
pub(super) use wire::{Fault, Wire};
