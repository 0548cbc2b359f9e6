//! Addresses, and connections to them.

#[cfg(feature = "server")]
pub(crate) mod clients;
pub(crate) mod stream;
#[cfg(feature = "server")]
pub(crate) mod target;
pub(crate) mod tls;

use std::{
    fmt, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use tokio::{
    net::{TcpStream, UnixStream},
    time::timeout,
};

use crate::net::{stream::Stream, tls::ClientTls};

/// Shorter than the kernel's second retransmission, so a node that returns is found soon.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(1_500);
/// Name servers and TLS handshakes can be slower than any command may be.
const SETUP_TIMEOUT: Duration = Duration::from_secs(10);
/// Often enough for the idle timeouts of load balancers and NAT.
const KEEPALIVE: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Address {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

impl Address {
    /// `host:port`, with or without brackets around an IPv6 address.
    pub fn tcp(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        let host = host.trim_start_matches('[').trim_end_matches(']');
        let is_plain = host
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.:%".contains(c));
        is_plain.then_some(Self::Tcp {
            host: host.into(),
            port: port.parse().ok()?,
        })
    }

    /// Fills in the host that a node left out when it named a neighbour, or itself.
    pub fn or_host_of(self, source: &Self) -> Self {
        match (self, source) {
            (Self::Tcp { host, port }, Self::Tcp { host: known, .. }) if host.is_empty() => {
                Self::Tcp {
                    host: known.clone(),
                    port,
                }
            }
            (address, _) => address,
        }
    }

    pub fn host(&self) -> &str {
        match self {
            Self::Tcp { host, .. } if !host.is_empty() => host,
            _ => "localhost",
        }
    }

    /// Resolves the name anew, and tries each of its addresses.
    pub async fn connect(&self) -> io::Result<Stream> {
        let port = match self {
            Self::Unix(path) => return Ok(Box::new(UnixStream::connect(socket_path(path)).await?)),
            Self::Tcp { port, .. } => *port,
        };
        let mut failure = io::Error::other("the name has no address");
        let lookup = tokio::net::lookup_host((self.host(), port));
        for address in timeout(SETUP_TIMEOUT, lookup).await?? {
            match timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
                Ok(Ok(stream)) => {
                    tune(&stream)?;
                    return Ok(Box::new(stream));
                }
                Ok(Err(error)) => failure = error,
                Err(_) => failure = io::Error::other("the connection timed out"),
            }
        }
        Err(failure)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(f, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

/// Why there is no connection. Nothing was sent, whichever it is.
#[derive(Debug, thiserror::Error)]
pub(crate) enum DialError {
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error("the TLS handshake failed: {0}")]
    Handshake(io::Error),
}

/// Opens a connection in place of the system's sockets.
pub(crate) type Connect = dyn Fn(&Address) -> io::Result<Stream> + Send + Sync;

#[derive(Clone, Default)]
pub(crate) struct Dialler {
    pub tls: Option<Arc<ClientTls>>,
    /// The simulation's network.
    pub connect: Option<Arc<Connect>>,
}

impl Dialler {
    pub fn new(tls: Option<Arc<ClientTls>>) -> Self {
        Self { tls, connect: None }
    }

    pub async fn dial(&self, address: &Address) -> Result<Stream, DialError> {
        let connected = match &self.connect {
            Some(connect) => connect(address),
            None => address.connect().await,
        };
        let stream = connected.map_err(DialError::Connect)?;
        let Some(tls) = &self.tls else {
            return Ok(stream);
        };
        match timeout(SETUP_TIMEOUT, tls.connect(address.host(), stream)).await {
            Ok(secured) => secured.map_err(DialError::Handshake),
            Err(elapsed) => Err(DialError::Handshake(elapsed.into())),
        }
    }
}

/// As in Go, a leading `@` names a socket in Linux's abstract namespace, which has no file.
pub(crate) fn socket_path(path: &Path) -> PathBuf {
    match path.to_str().and_then(|path| path.strip_prefix('@')) {
        Some(name) => format!("\0{name}").into(),
        None => path.into(),
    }
}

/// Sends small writes at once, and notices a peer that has vanished.
pub(crate) fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let keepalive = socket2::TcpKeepalive::new()
        .with_time(KEEPALIVE)
        .with_interval(KEEPALIVE / 3);
    socket2::SockRef::from(stream).set_tcp_keepalive(&keepalive)
}
