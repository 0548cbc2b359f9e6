//! Carries lines of stats over TCP, UDP or a Unix socket.

use std::{
    fmt, io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::{Path, PathBuf},
};

use futures_util::FutureExt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{UdpSocket, UnixDatagram, UnixStream, lookup_host},
};

use crate::net::{Address, stream::Stream};

/// Fits one Ethernet frame.
const DATAGRAM_BYTES: usize = 1_432;

pub(crate) enum Destination {
    Tcp(Address),
    Udp {
        host: String,
        port: u16,
        /// UDP cannot tell which address of a name is listened on. Most agents listen on IPv4.
        prefers_ipv6: bool,
    },
    /// The Datadog agent's socket, of either type. The reference adds `:port` to the path, so a
    /// socket of that name comes first.
    Unix {
        path: PathBuf,
        port: u16,
    },
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Udp { host, port, .. } => write!(f, "{host}:{port} over UDP"),
            Self::Unix { path, .. } => path.display().fmt(f),
        }
    }
}

impl Destination {
    pub(super) async fn connect(&self) -> io::Result<StatsdSocket> {
        match self {
            Self::Tcp(address) => Ok(StatsdSocket::Tcp(address.connect().await?)),
            Self::Udp {
                host,
                port,
                prefers_ipv6,
            } => open_udp(host, *port, *prefers_ipv6).await,
            Self::Unix { path, port } => {
                let with_port = PathBuf::from(format!("{}:{port}", path.display()));
                open_unix(if with_port.exists() { &with_port } else { path }).await
            }
        }
    }
}

async fn open_udp(host: &str, port: u16, prefers_ipv6: bool) -> io::Result<StatsdSocket> {
    let target = lookup_host((host, port))
        .await?
        .min_by_key(|address| address.is_ipv6() != prefers_ipv6)
        .ok_or_else(|| io::Error::other("the name has no address"))?;
    let local: SocketAddr = match target {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    };
    Ok(StatsdSocket::Udp(UdpSocket::bind(local).await?, target))
}

async fn open_unix(path: &Path) -> io::Result<StatsdSocket> {
    let socket = UnixDatagram::unbound()?;
    if socket.connect(path).is_ok() {
        return Ok(StatsdSocket::UnixDatagram(socket));
    }
    Ok(StatsdSocket::UnixStream(UnixStream::connect(path).await?))
}

pub(super) enum StatsdSocket {
    Tcp(Stream),
    Udp(UdpSocket, SocketAddr),
    UnixDatagram(UnixDatagram),
    UnixStream(UnixStream),
}

impl StatsdSocket {
    /// Only TCP is kept between flushes. The others are opened anew, which follows a moved agent.
    pub fn reusable(self) -> Option<Self> {
        let Self::Tcp(mut stream) = self else {
            return None;
        };
        // A listener never speaks, so anything to read is the end of the connection.
        let is_closed = stream.read(&mut [0]).now_or_never().is_some();
        (!is_closed).then_some(Self::Tcp(stream))
    }

    pub async fn send(&mut self, lines: &str) -> io::Result<()> {
        for packet in packets(lines) {
            match self {
                Self::Tcp(stream) => stream.write_all(packet).await?,
                Self::Udp(socket, target) => _ = socket.send_to(packet, *target).await?,
                Self::UnixDatagram(socket) => _ = socket.send(packet).await?,
                Self::UnixStream(stream) => {
                    stream.write_u32_le(packet.len() as u32).await?;
                    stream.write_all(packet).await?;
                }
            }
        }
        Ok(())
    }
}

/// Runs of whole lines, each of which fits a datagram unless a single line is longer.
fn packets(lines: &str) -> Vec<&[u8]> {
    let mut packets = Vec::new();
    let mut start = 0;
    let mut end = 0;
    for line in lines.split_inclusive('\n') {
        if end > start && end - start + line.len() > DATAGRAM_BYTES {
            packets.push(&lines.as_bytes()[start..end]);
            start = end;
        }
        end += line.len();
    }
    if end > start {
        packets.push(&lines.as_bytes()[start..]);
    }
    packets
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_hold_whole_lines_and_fit_a_datagram() {
        let lines = [700, 732, 1, 2_000, 5].map(|length| "x".repeat(length - 1) + "\n");
        let lengths = Vec::from_iter(packets(&lines.concat()).iter().map(|packet| packet.len()));
        assert_eq!(lengths, [1_432, 1, 2_000, 5]);
        assert!(packets("").is_empty());
    }
}
