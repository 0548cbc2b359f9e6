//! Opens each port, accepts from it, and says which runtime serves its connections.

use std::{
    io,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    os::unix::fs::FileTypeExt,
    path::Path,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use axum::Router;
use socket2::{Domain, Socket, Type};
use tokio::{
    net::{TcpListener, TcpStream, UnixListener, UnixStream},
    runtime::Handle,
};

use super::{
    api::{self, ConnectionSlot, ConnectionSlots, Grpc},
    workers::Workers,
};
use crate::{
    net::{self, Address, stream::Stream},
    telemetry::throttled,
};

/// Descriptors that clients may not take: for the store, rule files and the like.
const RESERVED_FILES: u64 = 256;
const BACKLOG: i32 = 4_096;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(10);

pub(super) struct Ports {
    pub slots: Arc<ConnectionSlots>,
    pub workers: Arc<Workers>,
    /// Another process may bind the same ports, as the reference allows.
    shares_ports: bool,
}

impl Ports {
    pub fn new(workers: Arc<Workers>, max_connections: usize, shares_ports: bool) -> Self {
        // Go raises the soft limit too, so deployments count on it.
        let files = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(u64::MAX);
        let for_clients =
            usize::try_from(files - RESERVED_FILES.min(files / 2)).unwrap_or(usize::MAX);
        Self {
            slots: ConnectionSlots::new(max_connections.min(for_clients)),
            workers,
            shares_ports,
        }
    }

    /// `on_workers` is for a port that decides calls. The others must not take time from those.
    pub async fn open_http(
        &self,
        address: &Address,
        setting: &str,
        router: Router,
        on_workers: bool,
    ) -> Result<Address> {
        let workers = self.workers.clone();
        let own = Handle::current();
        let serve = move |accepted: Unattached, slot| {
            let runtime = if on_workers { workers.next() } else { &own };
            let router = router.clone();
            runtime.spawn(async move {
                // No setting puts HTTP on a Unix socket.
                if let Unattached::Tcp(socket) = accepted
                    && let Ok(socket) = attach_tcp(socket)
                {
                    api::serve_http(socket, slot, router).await;
                }
            });
        };
        self.open(address, setting, serve).await
    }

    pub async fn open_grpc(&self, address: &Address, grpc: Arc<Grpc>) -> Result<Address> {
        let setting = if matches!(address, Address::Unix(_)) {
            "GRPC_UDS"
        } else {
            "GRPC_HOST and GRPC_PORT"
        };
        let workers = self.workers.clone();
        let serve = move |accepted: Unattached, slot| {
            let grpc = grpc.clone();
            workers.spawn_on_least_busy(async move {
                if let Ok(stream) = accepted.attach() {
                    grpc.serve(stream, slot).await;
                }
            });
        };
        self.open(address, setting, serve).await
    }

    /// Returns the address with the port that the system chose, if it was asked to.
    async fn open(
        &self,
        address: &Address,
        setting: &str,
        serve: impl Fn(Unattached, ConnectionSlot) + Send + 'static,
    ) -> Result<Address> {
        let mut address = address.clone();
        let listener = Listener::open(&mut address, self.shares_ports)
            .await
            .with_context(|| format!("cannot listen on {address} ({setting})"))?;
        tokio::spawn(listener.run(address.clone(), self.slots.clone(), serve));
        Ok(address)
    }
}

enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener),
}

/// A connection that belongs to no runtime yet.
enum Unattached {
    Tcp(std::net::TcpStream),
    Unix(std::os::unix::net::UnixStream),
}

impl Unattached {
    /// Binds the connection to the current runtime.
    fn attach(self) -> io::Result<Stream> {
        match self {
            Self::Tcp(stream) => Ok(Box::new(attach_tcp(stream)?)),
            Self::Unix(stream) => Ok(Box::new(UnixStream::from_std(stream)?)),
        }
    }
}

fn attach_tcp(socket: std::net::TcpStream) -> io::Result<TcpStream> {
    let socket = TcpStream::from_std(socket)?;
    net::tune(&socket)?;
    Ok(socket)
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
    async fn open(address: &mut Address, shares_port: bool) -> io::Result<Self> {
        match address {
            Address::Unix(path) => Ok(Self::Unix(bind_unix(path).await?)),
            Address::Tcp { host, port } => {
                let listener = bind_host(host, *port, shares_port).await?;
                *port = listener.local_addr()?.port();
                Ok(Self::Tcp(listener))
            }
        }
    }

    async fn accept(&self) -> io::Result<Unattached> {
        match self {
            Self::Tcp(listener) => listener.accept().await?.0.into_std().map(Unattached::Tcp),
            Self::Unix(listener) => listener.accept().await?.0.into_std().map(Unattached::Unix),
        }
    }

    /// Hands each connection to `serve`, until the server stops. No error ends it.
    async fn run(
        self,
        address: Address,
        slots: Arc<ConnectionSlots>,
        serve: impl Fn(Unattached, ConnectionSlot),
    ) {
        while let Some(accepted) = slots.stopping.run_until_cancelled(self.accept()).await {
            match accepted {
                Ok(accepted) => serve(accepted, slots.take()),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    metrics::counter!("headgate_accept_errors_total").increment(1);
                    throttled!(error, "cannot accept a connection on {address}: {error}");
                    // Most likely the descriptors have run out.
                    slots.evict_one();
                    tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                }
            }
        }
        if let Address::Unix(path) = &address {
            std::fs::remove_file(net::socket_path(path)).ok();
        }
    }
}
