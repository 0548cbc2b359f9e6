//! TLS for listeners and for clients, from files that may be replaced at any time.

mod client;
mod files;
mod server;

use std::sync::Arc;

pub(crate) use client::{ClientTls, ClientTlsOptions};
pub(crate) use files::{Identity, TlsFile};
use rustls::crypto::CryptoProvider;
pub(crate) use server::ServerTls;

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but the other provider is a far heavier build"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
