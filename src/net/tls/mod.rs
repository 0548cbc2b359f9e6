//! TLS for listeners and for clients, from files that may be replaced at any time.

mod client;
mod files;
mod reloading;
#[cfg(feature = "server")]
mod server;
mod trust;

use std::sync::Arc;

pub(crate) use client::{ClientTls, ClientTlsOptions};
pub(crate) use files::{Identity, TlsError, TlsFile};
use rustls::crypto::CryptoProvider;
#[cfg(feature = "server")]
pub(crate) use server::ServerTls;

fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}
