//! Sends stats to StatsD over TCP, and to DogStatsD over UDP.

use std::{fmt::Write, io, sync::Arc, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UdpSocket,
    time::timeout,
};
use tokio_util::sync::CancellationToken;

use super::{Sample, Stats, mogrifier::Mogrifier, stats::Sink};
use crate::{net::Address, stream::Stream};

const SEND_TIMEOUT: Duration = Duration::from_secs(2);
/// Fits one Ethernet frame.
const DATAGRAM_BYTES: usize = 1_432;

#[derive(Clone, Debug)]
pub(crate) enum Dialect {
    Statsd,
    DogStatsd(Vec<Mogrifier>),
}

#[derive(Clone, Debug)]
pub(crate) struct StatsdOptions {
    pub host: String,
    pub port: u16,
    pub dialect: Dialect,
    pub interval: Duration,
    /// Sorted.
    pub tags: Vec<(String, String)>,
}

impl StatsdOptions {
    fn sink(&self) -> Sink {
        match self.dialect {
            Dialect::Statsd => Sink::Statsd,
            Dialect::DogStatsd(_) => Sink::DogStatsd,
        }
    }

    /// What goes before a sample's value, and what goes after its type.
    fn name_and_suffix(&self, stat: &str) -> (String, String) {
        let Dialect::DogStatsd(mogrifiers) = &self.dialect else {
            let tags = self
                .tags
                .iter()
                .map(|(key, value)| format!(".__{key}={}", value.replace(['.', ':', '|'], "_")));
            return (
                std::iter::once(stat.to_owned()).chain(tags).collect(),
                String::new(),
            );
        };
        let (name, own) = mogrifiers
            .iter()
            .find_map(|mogrifier| mogrifier.apply(stat))
            .unwrap_or_else(|| (stat.to_owned(), Vec::new()));
        let tags: Vec<_> = self
            .tags
            .iter()
            .chain(&own)
            .map(|(key, value)| format!("{key}:{}", value.replace([',', '|'], "_")))
            .collect();
        (
            name,
            if tags.is_empty() {
                String::new()
            } else {
                format!("|#{}", tags.join(","))
            },
        )
    }

    /// The lines for all that has changed since the last call.
    fn take_lines(&self, stats: &Stats) -> String {
        let mut lines = String::new();
        stats.visit(&mut |stat, sample| {
            let values = match sample {
                Sample::Counter(count) => Some(count.take_delta(self.sink()))
                    .filter(|delta| *delta > 0)
                    .map(|delta| format!("{delta}|c"))
                    .into_iter()
                    .collect(),
                Sample::Gauge(value) => vec![format!("{value}|g")],
                Sample::Timer(timer) => {
                    let (samples, rate) = timer.take_samples(self.sink());
                    let rate = if rate < 1.0 {
                        format!("|@{rate:.9}")
                    } else {
                        String::new()
                    };
                    samples
                        .iter()
                        .map(|millis| format!("{millis:.6}|ms{rate}"))
                        .collect()
                }
            };
            if !values.is_empty() {
                let (name, suffix) = self.name_and_suffix(stat);
                values
                    .iter()
                    .for_each(|value| _ = writeln!(lines, "{name}:{value}{suffix}"));
            }
        });
        lines
    }
}

/// Flushes at each interval, and once more when told to stop.
pub(crate) async fn run(options: StatsdOptions, stats: Arc<Stats>, stop: CancellationToken) {
    let mut flusher = Flusher {
        options: Arc::new(options),
        stats,
        connection: None,
    };
    let mut is_failing = false;
    while !stop.is_cancelled() {
        stop.run_until_cancelled(tokio::time::sleep(flusher.options.interval))
            .await;
        let result = flusher.flush().await;
        // StatsD is on by default, and often has no listener. That is worth one quiet line.
        if let (Err(error), false) = (&result, is_failing) {
            tracing::info!(
                "cannot send stats to {}:{}, and will keep trying: {error}",
                flusher.options.host,
                flusher.options.port
            );
        }
        is_failing = result.is_err();
    }
}

struct Flusher {
    options: Arc<StatsdOptions>,
    stats: Arc<Stats>,
    connection: Option<Stream>,
}

impl Flusher {
    async fn lines(&self) -> io::Result<String> {
        let (options, stats) = (self.options.clone(), self.stats.clone());
        Ok(tokio::task::spawn_blocking(move || options.take_lines(&stats)).await?)
    }

    /// Deltas are taken only once there is somewhere to send them, so an absent listener loses no count.
    async fn flush(&mut self) -> io::Result<()> {
        match self.options.dialect {
            Dialect::Statsd => self.flush_tcp().await,
            Dialect::DogStatsd(_) => self.flush_udp().await,
        }
    }

    async fn flush_tcp(&mut self) -> io::Result<()> {
        // A listener never speaks, so anything to read is the end of the connection.
        let is_closed = |stream: &mut Stream| {
            futures_util::FutureExt::now_or_never(stream.read(&mut [0])).is_some()
        };
        self.connection.take_if(is_closed);
        let mut stream = match self.connection.take() {
            Some(stream) => stream,
            None => {
                timeout(
                    SEND_TIMEOUT,
                    Address::Tcp {
                        host: self.options.host.clone(),
                        port: self.options.port,
                    }
                    .connect(),
                )
                .await??
            }
        };
        timeout(
            SEND_TIMEOUT,
            stream.write_all(self.lines().await?.as_bytes()),
        )
        .await??;
        self.connection = Some(stream);
        Ok(())
    }

    async fn flush_udp(&self) -> io::Result<()> {
        let found = timeout(
            SEND_TIMEOUT,
            tokio::net::lookup_host((self.options.host.as_str(), self.options.port)),
        )
        .await??;
        // UDP cannot tell which address of `localhost` is listened on. Agents listen on IPv4.
        let target = found
            .min_by_key(|address| address.is_ipv6())
            .ok_or_else(|| io::Error::other("the name has no address"))?;
        let socket = UdpSocket::from_std({
            let socket = socket2::Socket::new(
                socket2::Domain::for_address(target),
                socket2::Type::DGRAM,
                None,
            )?;
            socket.set_nonblocking(true)?;
            socket.into()
        })?;
        let mut datagram = String::new();
        for line in self.lines().await?.split_inclusive('\n') {
            if datagram.len() + line.len() > DATAGRAM_BYTES && !datagram.is_empty() {
                socket
                    .send_to(std::mem::take(&mut datagram).as_bytes(), target)
                    .await?;
            }
            datagram.push_str(line);
        }
        if !datagram.is_empty() {
            socket.send_to(datagram.as_bytes(), target).await?;
        }
        Ok(())
    }
}
