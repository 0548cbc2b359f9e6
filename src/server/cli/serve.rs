//! `headgate`, with no subcommand.

use std::{path::PathBuf, process::ExitCode};

use clap::Args;

use super::common::{CommandResult, variables};
use crate::server::{run, settings::Settings};

/// Values stay text, so that a flag is checked by the same code as its variable.
#[derive(Args, Default)]
pub(super) struct Serve {
    /// A rule file or a folder of them, reloaded on change. Counts are in memory unless a store is named
    #[arg(long, value_name = "PATH")]
    config: Option<PathBuf>,
    /// Count in this Redis: host:port, a socket's path or a redis:// URL [REDIS_URL]
    #[arg(long, value_name = "URL")]
    redis: Option<String>,
    /// The store: redis, memory or memcache [BACKEND_TYPE]
    #[arg(long)]
    backend: Option<String>,
    /// The address of all three ports, by default every one [HOST, GRPC_HOST, DEBUG_HOST]
    #[arg(long)]
    host: Option<String>,
    /// The port of /json and /healthcheck, by default 8080 [PORT]
    #[arg(long)]
    port: Option<String>,
    /// The port that Envoy calls, by default 8081 [GRPC_PORT]
    #[arg(long, value_name = "PORT")]
    grpc_port: Option<String>,
    /// The port of the status page and /metrics, by default 6070 [DEBUG_PORT]
    #[arg(long, value_name = "PORT")]
    debug_port: Option<String>,
    /// debug, info, warn or error, by default warn [LOG_LEVEL]
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<String>,
}

impl Serve {
    pub fn run(self, shares_ports: bool) -> CommandResult {
        let variables = variables([
            (
                "BACKEND_TYPE",
                self.backend.or(self.redis.as_ref().map(|_| "redis".into())),
            ),
            ("REDIS_URL", self.redis),
            ("HOST", self.host.clone()),
            ("GRPC_HOST", self.host.clone()),
            ("DEBUG_HOST", self.host),
            ("PORT", self.port),
            ("GRPC_PORT", self.grpc_port),
            ("DEBUG_PORT", self.debug_port),
            ("LOG_LEVEL", self.log_level),
        ]);
        let settings = Settings::read(variables, self.config.as_deref())?;
        run::run(settings, shares_ports)?;
        Ok(ExitCode::SUCCESS)
    }
}
