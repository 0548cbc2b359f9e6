//! Why the server could not start.

use std::{io, time::Duration};

use metrics_exporter_prometheus::BuildError;

use crate::{net::Address, rules::RuleError, telemetry::traces::TracerError};

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error("cannot start: {0}")]
    Runtime(io::Error),
    #[error("cannot handle signals: {0}")]
    Signals(io::Error),
    #[error("cannot start the workers (WORKER_THREADS): {0}")]
    Workers(io::Error),
    #[error("cannot record metrics: {0}")]
    Metrics(#[from] BuildError),
    #[error(transparent)]
    Tracer(#[from] TracerError),
    #[error("cannot serve gRPC reflection: {0}")]
    Reflection(#[from] tonic_reflection::server::Error),
    #[error("the rules did not load:\n{0}")]
    Rules(#[from] RuleError),
    #[error("cannot listen on {address} ({setting}): {cause}")]
    Listen {
        address: Address,
        setting: &'static str,
        cause: io::Error,
    },
    #[error("Redis was not reached within REDIS_STARTUP_MAX_ELAPSED_TIME ({deadline:?}){cause}")]
    StoreIsLate {
        deadline: Duration,
        /// Empty, or the store's problem after a colon.
        cause: String,
    },
}
