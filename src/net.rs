//! Addresses, and connections to them.

use std::{fmt, io, path::PathBuf, sync::Arc, time::Duration};

use hyper_util::rt::TokioIo;
use tonic::transport::{Channel, Endpoint};

use tokio::{
    net::{TcpStream, UnixStream},
    time::timeout,
};

use crate::{stream::Stream, tls::ClientTls};

/// Shorter than the kernel's second retransmission, so a node that returns is found soon.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(1_500);
/// Name servers and TLS handshakes can be slower than any command may be.
const SETUP_TIMEOUT: Duration = Duration::from_secs(10);
/// Often enough for the idle timeouts of load balancers and NAT.
const KEEPALIVE: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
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

    /// `unix:PATH` or `unix://PATH`, as gRPC names a socket.
    pub fn unix(text: &str) -> Option<Self> {
        text.strip_prefix("unix://")
            .or(text.strip_prefix("unix:"))
            .map(|path| Self::Unix(path.into()))
    }

    /// Fills in the host that a node left out when it named a neighbour, or itself.
    pub fn or_host_of(self, teller: &Self) -> Self {
        match (self, teller) {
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
            Self::Unix(path) => return Ok(Box::new(UnixStream::connect(path).await?)),
            Self::Tcp { port, .. } => *port,
        };
        let mut failure = io::Error::other("the name has no address");
        for address in
            timeout(SETUP_TIMEOUT, tokio::net::lookup_host((self.host(), port))).await??
        {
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

pub(crate) async fn dial(address: &Address, tls: Option<&ClientTls>) -> Result<Stream, String> {
    let stream = address
        .connect()
        .await
        .map_err(|error| format!("cannot connect: {error}"))?;
    let Some(tls) = tls else { return Ok(stream) };
    let secured = timeout(SETUP_TIMEOUT, tls.connect(address.host(), stream)).await;
    secured
        .unwrap_or_else(|elapsed| Err(elapsed.into()))
        .map_err(|error| format!("the TLS handshake failed: {error}"))
}

/// Sends small writes at once, and notices a peer that has vanished.
pub(crate) fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    socket2::SockRef::from(stream).set_tcp_keepalive(
        &socket2::TcpKeepalive::new()
            .with_time(KEEPALIVE)
            .with_interval(KEEPALIVE / 3),
    )
}

/// A gRPC channel that connects when first used, with the TLS files as they are then.
pub(crate) fn grpc_channel(address: &Address, tls: Option<Arc<ClientTls>>) -> Channel {
    let scheme = if tls.is_some() { "https" } else { "http" };
    let mut endpoint = Endpoint::from_static("http://localhost");
    if let (Address::Tcp { .. }, Ok(origin)) = (address, format!("{scheme}://{address}").parse()) {
        endpoint = endpoint.origin(origin);
    }
    let address = address.clone();
    endpoint.connect_with_connector_lazy(tower::service_fn(move |_| {
        let (address, tls) = (address.clone(), tls.clone());
        async move {
            dial(&address, tls.as_deref())
                .await
                .map(TokioIo::new)
                .map_err(io::Error::other)
        }
    }))
}

/// An HTTP client that goes through no proxy, with the TLS files as they are now.
pub(crate) fn http_client(tls: &ClientTls) -> reqwest::ClientBuilder {
    reqwest::Client::builder()
        .tls_backend_preconfigured((*tls.config()).clone())
        .no_proxy()
}

/// An error with its causes. The outermost alone often says no more than "transport error".
pub(crate) fn with_causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in
        std::iter::successors(error.source(), |error| error.source()).map(ToString::to_string)
    {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// Why a gRPC call failed: the transport's fault if there was one, and otherwise what the server said.
pub(crate) fn cause_of(status: &tonic::Status) -> String {
    std::error::Error::source(status).map_or_else(
        || format!("{} ({:?})", status.message(), status.code()),
        with_causes,
    )
}
