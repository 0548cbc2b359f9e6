//! Starts the stats, and the tasks that send and tidy them.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::{
    server::settings::StatsSettings,
    telemetry::{
        SeriesTable, Stats,
        prometheus::{Exposition, Mapping, bucket_bounds},
        statsd,
    },
};

const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Reporting {
    pub stats: Arc<Stats>,
    pub exposition: Arc<Exposition>,
    sinks: JoinSet<()>,
    stop: CancellationToken,
}

impl Reporting {
    pub fn start(settings: StatsSettings) -> Result<Self> {
        let mapping = settings.mapping.unwrap_or_else(|| Mapping::standard(false));
        let rules = settings.max_series.map(SeriesTable::new);
        let stats = Arc::new(Stats::new(rules, |timer| bucket_bounds(&mapping, timer)));
        let installed = Exposition::install(mapping, &settings.extra_tags);
        let exposition = Arc::new(installed.context("cannot record metrics")?);
        let stop = CancellationToken::new();
        let sinks = settings
            .statsd
            .into_iter()
            .map(|options| statsd::run(options, stats.clone(), stop.clone()))
            .collect();

        let tidied = exposition.clone();
        every(UPKEEP_INTERVAL, move || tidied.run_upkeep());
        if stats.rules.is_some() {
            let stats = stats.clone();
            let exposition = exposition.clone();
            every(settings.idle_timeout, move || {
                for expired in stats.rules.iter().flat_map(SeriesTable::sweep) {
                    exposition.retire(&expired);
                }
            });
        }
        Ok(Self {
            stats,
            exposition,
            sinks,
            stop,
        })
    }

    /// Sends what has been counted since the last flush.
    pub async fn flush(self) {
        self.stop.cancel();
        self.sinks.join_all().await;
    }
}

fn every(interval: Duration, task: impl Fn() + Clone + Send + 'static) {
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(interval).await;
            tokio::task::spawn_blocking(task.clone()).await.ok();
        }
    });
}
