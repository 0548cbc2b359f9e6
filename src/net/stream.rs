//! A connection of any kind.

use tokio::io::{AsyncRead, AsyncWrite};

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Duplex for T {}

/// TCP or a Unix socket, with or without TLS.
pub(crate) type Stream = Box<dyn Duplex>;
