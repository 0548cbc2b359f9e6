//! Limits that an operator gives single clients, while the server runs.
//!
//! | File | Its job |
//! |---|---|
//! | `size` | Reads `500/minute` |
//! | `client` | Says which descriptors are one client |
//! | `resolve` | Says what an exception means under one set of rules |
//! | `index` | Finds a descriptor's exception during a call, with no I/O |
//!
//! `admin` sets, lists and removes them.

mod client;
mod exception;
mod index;
mod resolve;
mod size;

pub(crate) use exception::{Exception, Table};
pub(crate) use index::Index;
pub(crate) use resolve::Resolved;
pub(crate) use size::Size;
#[cfg(feature = "server")]
pub(crate) use {
    client::Client,
    resolve::{Listed, NoEffect},
    size::Target,
};
