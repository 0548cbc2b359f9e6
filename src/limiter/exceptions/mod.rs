//! Limits that an operator gives single clients, while the server runs.
//!
//! | File | Its job |
//! |---|---|
//! | `exception` | Its stored form. Reads `500/minute` |
//! | `client` | Says which descriptors are one client |
//! | `origin` | Remembers what it meant when it was set, to tell when an edit puts it in doubt |
//! | `resolve` | Says what an exception means under one set of rules |
//! | `index` | Finds a descriptor's exception during a call, with no I/O |
//!
//! `admin` sets, lists and removes them.

mod client;
mod exception;
mod index;
mod origin;
mod resolve;

pub(crate) use exception::{Exception, Size, Table};
pub(crate) use index::Index;
pub(crate) use resolve::Resolved;
#[cfg(feature = "server")]
pub(crate) use {
    client::Client,
    exception::Target,
    origin::Origin,
    resolve::{Listed, NoEffect},
};
