//! TLS for listeners and for clients, from files that may be replaced at any time.

mod client;
mod files;
mod reloading;
#[cfg(feature = "server")]
mod server;

pub(crate) use client::{ClientTls, ClientTlsOptions};
pub(crate) use files::{KeyPair, TlsError, TlsFile};
#[cfg(feature = "server")]
pub(crate) use server::ServerTls;
