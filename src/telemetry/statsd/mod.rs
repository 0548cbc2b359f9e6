//! Sends stats to StatsD or DogStatsD, at an interval.

mod lines;
mod transport;

use std::{io, sync::Arc, time::Duration};

pub(crate) use lines::{Dialect, Format};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
pub(crate) use transport::Destination;
use transport::StatsdSocket;

use super::Stats;

/// For connecting, and again for sending.
const TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct StatsdOptions {
    pub destination: Destination,
    pub format: Arc<Format>,
    pub interval: Duration,
}

/// Flushes at each interval, and once more when told to stop.
pub(crate) async fn run(options: StatsdOptions, stats: Arc<Stats>, stop: CancellationToken) {
    let mut flusher = Flusher {
        options,
        stats,
        connection: None,
    };
    let mut was_failing = false;
    while !stop.is_cancelled() {
        let pause = sleep(flusher.options.interval);
        stop.run_until_cancelled(pause).await;
        let flushed = flusher.flush().await;
        // StatsD is on by default, and often has no listener. That is worth one quiet line.
        if !was_failing && let Err(error) = &flushed {
            let destination = &flusher.options.destination;
            tracing::info!("cannot send stats to {destination}, and will keep trying: {error}");
        }
        was_failing = flushed.is_err();
    }
}

struct Flusher {
    options: StatsdOptions,
    stats: Arc<Stats>,
    connection: Option<StatsdSocket>,
}

impl Flusher {
    /// Deltas are taken only once there is somewhere to send them, so an absent listener loses no
    /// count.
    async fn flush(&mut self) -> io::Result<()> {
        let mut connection = match self.connection.take().and_then(StatsdSocket::reusable) {
            Some(connection) => connection,
            None => timeout(TIMEOUT, self.options.destination.connect()).await??,
        };
        let format = self.options.format.clone();
        let stats = self.stats.clone();
        let lines = tokio::task::spawn_blocking(move || format.take_lines(&stats)).await?;
        timeout(TIMEOUT, connection.send(&lines)).await??;
        self.connection = Some(connection);
        Ok(())
    }
}
