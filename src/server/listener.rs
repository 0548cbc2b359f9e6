//! Binds a port or a Unix socket, and accepts from it.

use std::{
    io,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    os::unix::fs::FileTypeExt,
    path::Path,
    sync::Arc,
    time::Duration,
};

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};

use super::error::StartError;
use crate::{
    net::{self, Address, stream::Stream},
    server::api::{ConnectionSlot, ConnectionSlots},
    telemetry::throttled,
};

const BACKLOG: i32 = 4_096;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(10);

enum Bound {
    Tcp(TcpListener),
    Unix(UnixListener),
}

pub(super) struct Listener {
    bound: Bound,
    /// With the port that the system chose, if it was asked to.
    pub address: Address,
}

/// A connection that belongs to no runtime yet.
pub(super) enum Accepted {
    Tcp(std::net::TcpStream),
    Unix(std::os::unix::net::UnixStream),
}

impl Accepted {
    /// Binds the connection to the current runtime.
    pub fn attach(self) -> io::Result<Stream> {
        match self {
            Self::Tcp(stream) => {
                let stream = TcpStream::from_std(stream)?;
                net::tune(&stream)?;
                Ok(Box::new(stream))
            }
            Self::Unix(stream) => Ok(Box::new(UnixStream::from_std(stream)?)),
        }
    }
}

fn bind_tcp(address: SocketAddr, shares_port: bool) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(shares_port)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

async fn bind_host(host: &str, port: u16, shares_port: bool) -> io::Result<TcpListener> {
    // As in Go, these mean every address of either family that the system has.
    if host.is_empty() || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified()) {
        return match bind_tcp((Ipv6Addr::UNSPECIFIED, port).into(), shares_port) {
            Err(error) if error.kind() != io::ErrorKind::AddrInUse => {
                bind_tcp(([0; 4], port).into(), shares_port)
            }
            bound => bound,
        };
    }
    let found = tokio::net::lookup_host((host, port)).await?;
    match found.min_by_key(SocketAddr::is_ipv6) {
        Some(address) => bind_tcp(address, shares_port),
        None => Err(io::Error::other("the name has no address")),
    }
}

async fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    // A socket that nothing answers on is left over from a process that was killed.
    let is_socket = path
        .metadata()
        .is_ok_and(|file| file.file_type().is_socket());
    if is_socket && UnixStream::connect(path).await.is_err() {
        std::fs::remove_file(path)?;
    }
    UnixListener::bind(net::socket_path(path))
}

impl Listener {
    /// `shares_port` lets another process bind the same port, as the reference does.
    pub async fn bind(
        address: &Address,
        setting: &'static str,
        shares_port: bool,
    ) -> Result<Self, StartError> {
        let opened = Self::open(address.clone(), shares_port).await;
        opened.map_err(|cause| StartError::Listen {
            address: address.clone(),
            setting,
            cause,
        })
    }

    async fn open(mut address: Address, shares_port: bool) -> io::Result<Self> {
        let bound = match &mut address {
            Address::Unix(path) => Bound::Unix(bind_unix(path).await?),
            Address::Tcp { host, port } => {
                let listener = bind_host(host, *port, shares_port).await?;
                *port = listener.local_addr()?.port();
                Bound::Tcp(listener)
            }
        };
        Ok(Self { bound, address })
    }

    async fn accept(&self) -> io::Result<Accepted> {
        match &self.bound {
            Bound::Tcp(listener) => listener.accept().await?.0.into_std().map(Accepted::Tcp),
            Bound::Unix(listener) => listener.accept().await?.0.into_std().map(Accepted::Unix),
        }
    }

    /// Hands each connection to `serve`, until the server stops. No error ends it.
    pub async fn run(self, slots: Arc<ConnectionSlots>, serve: impl Fn(Accepted, ConnectionSlot)) {
        while let Some(accepted) = slots.stopping.run_until_cancelled(self.accept()).await {
            match accepted {
                Ok(accepted) => serve(accepted, slots.take()),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    metrics::counter!("headgate_accept_errors_total").increment(1);
                    throttled!(
                        error,
                        "cannot accept a connection on {}: {error}",
                        self.address
                    );
                    // Most likely the descriptors have run out.
                    slots.evict_one();
                    tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                }
            }
        }
        if let Address::Unix(path) = &self.address {
            std::fs::remove_file(net::socket_path(path)).ok();
        }
    }
}
