//! `headgate health`, for an image that has neither a shell nor curl.

use std::{io, time::Duration};

use clap::Args;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::common::{CommandError, Outcome, block_on, dialable, print, variables};
use crate::{net::Address, server::settings};

/// Shorter than the image's HEALTHCHECK allows, so that the engine records the cause.
const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_RESPONSE_BYTES: u64 = 4096;
const REQUEST: &[u8] = b"GET /healthcheck HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n";

#[derive(Args)]
pub(super) struct HealthArgs {
    /// The server's address, by default this machine [HOST]
    #[arg(long)]
    host: Option<String>,
    /// The port of /healthcheck, by default 8080 [PORT]
    #[arg(long)]
    port: Option<String>,
}

#[derive(Debug, thiserror::Error)]
enum ProbeError {
    #[error("cannot be reached: {0}; set HOST and PORT as the server has them")]
    Unreachable(#[from] io::Error),
    #[error("did not answer within {} s", TIMEOUT.as_secs())]
    TimedOut,
    #[error("is unhealthy: {0}")]
    Unhealthy(String),
    #[error("does not serve /healthcheck; set HOST and PORT as the server has them")]
    WrongPort,
}

impl HealthArgs {
    pub fn run(self) -> Outcome {
        let variables = variables([("HOST", self.host), ("PORT", self.port)]);
        let address = dialable(settings::http_address(variables)?, "127.0.0.1");
        block_on(check(&address))?
            .map_err(|failure| CommandError::server(address.to_string(), failure))?;
        print("OK\n")
    }
}

async fn check(address: &Address) -> Result<(), ProbeError> {
    let Ok(response) = tokio::time::timeout(TIMEOUT, fetch(address)).await else {
        return Err(ProbeError::TimedOut);
    };
    let response = response?;
    let response = String::from_utf8_lossy(&response);
    let (head, body) = response.split_once("\r\n\r\n").unwrap_or_default();
    match head.split(' ').nth(1) {
        Some("200") => Ok(()),
        Some("500") => Err(ProbeError::Unhealthy(body.escape_debug().to_string())),
        _ => Err(ProbeError::WrongPort),
    }
}

/// By hand, as an HTTP client would first load the system's certificates, on every check.
async fn fetch(address: &Address) -> io::Result<Vec<u8>> {
    let mut stream = address.connect().await?;
    stream.write_all(REQUEST).await?;
    let mut response = Vec::new();
    let mut bounded = stream.take(MAX_RESPONSE_BYTES);
    bounded.read_to_end(&mut response).await?;
    Ok(response)
}
