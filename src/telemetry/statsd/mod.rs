//! Sends stats to StatsD or DogStatsD, at an interval.

mod transport;

use std::{io, sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
pub(crate) use transport::Destination;
use transport::StatsdSocket;

use super::{Sample, Sink, Stats, mogrifier::Mogrifier};

/// For connecting, and again for sending.
const TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct StatsdOptions {
    pub destination: Destination,
    pub sink: Sink,
    /// For every stat.
    pub tags: Vec<(String, String)>,
    /// Only DogStatsD has any.
    pub mogrifiers: Vec<Mogrifier>,
    pub interval: Duration,
}

/// Flushes at each interval, and once more when told to stop.
pub(crate) async fn run(options: StatsdOptions, stats: Arc<Stats>, stop: CancellationToken) {
    let options = Arc::new(options);
    let mut kept = None;
    let mut was_failing = false;
    while !stop.is_cancelled() {
        stop.run_until_cancelled(sleep(options.interval)).await;
        let flushed = options.clone().flush(stats.clone(), kept).await;
        // StatsD is on by default, and often has no listener. That is worth one quiet line.
        if !was_failing && let Err(error) = &flushed {
            let destination = &options.destination;
            tracing::info!("cannot send stats to {destination}, and will keep trying: {error}");
        }
        was_failing = flushed.is_err();
        kept = flushed.ok();
    }
}

impl StatsdOptions {
    /// Deltas are taken only once there is somewhere to send them, so an absent listener loses no
    /// count. Returns the socket, for the next flush.
    async fn flush(
        self: Arc<Self>,
        stats: Arc<Stats>,
        kept: Option<StatsdSocket>,
    ) -> io::Result<StatsdSocket> {
        let mut socket = match kept.and_then(StatsdSocket::reusable) {
            Some(socket) => socket,
            None => timeout(TIMEOUT, self.destination.connect()).await??,
        };
        let lines = tokio::task::spawn_blocking(move || self.take_lines(&stats)).await?;
        timeout(TIMEOUT, socket.send(&lines)).await??;
        Ok(socket)
    }

    /// The lines for all that has changed since the last call.
    fn take_lines(&self, stats: &Stats) -> String {
        let mut lines = String::new();
        stats.visit(&mut |stat, sample| {
            let values = self.take_values(sample);
            if values.is_empty() {
                return;
            }
            let (name, suffix) = match self.sink {
                Sink::Statsd => (self.name_with_tags(stat), String::new()),
                Sink::DogStatsd => self.name_and_tags(stat),
            };
            for value in values {
                lines += &format!("{name}:{value}{suffix}\n");
            }
        });
        lines
    }

    /// Each value with its type.
    fn take_values(&self, sample: Sample) -> Vec<String> {
        match sample {
            Sample::Counter(count) => match count.take_delta(self.sink) {
                0 => Vec::new(),
                delta => vec![format!("{delta}|c")],
            },
            Sample::Gauge(value) => vec![format!("{value}|g")],
            Sample::Timer(timer) => {
                let (samples, rate) = timer.take_samples(self.sink);
                let rate = if rate < 1.0 {
                    format!("|@{rate:.9}")
                } else {
                    String::new()
                };
                let value = |millis| format!("{millis:.6}|ms{rate}");
                samples.into_iter().map(value).collect()
            }
        }
    }

    /// StatsD has no tags, so they go in the name.
    fn name_with_tags(&self, stat: &str) -> String {
        let mut name = stat.to_owned();
        for (key, value) in &self.tags {
            name += &format!(".__{key}={}", value.replace(['.', ':', '|'], "_"));
        }
        name
    }

    fn name_and_tags(&self, stat: &str) -> (String, String) {
        let renamed = self.mogrifiers.iter().find_map(|each| each.apply(stat));
        let (name, own_tags) = renamed.unwrap_or_else(|| (stat.to_owned(), Vec::new()));
        let mut tags = String::new();
        for (key, value) in self.tags.iter().chain(&own_tags) {
            tags += if tags.is_empty() { "|#" } else { "," };
            tags += &format!("{key}:{}", value.replace([',', '|', '\n'], "_"));
        }
        (name, tags)
    }
}
