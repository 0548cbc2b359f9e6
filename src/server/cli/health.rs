//! `headgate health`, for an image that has neither a shell nor curl.

use std::{io, time::Duration};

use anyhow::{Result, anyhow, bail};
use clap::Args;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::common::{CommandResult, block_on, dialable, print, variables};
use crate::{net::Address, server::settings};

/// Shorter than the image's HEALTHCHECK allows, so that the engine records the cause.
const TIMEOUT: Duration = Duration::from_secs(3);
const ADVICE: &str = "set HOST and PORT as the server has them";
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

impl HealthArgs {
    pub fn run(self) -> CommandResult {
        let variables = variables([("HOST", self.host), ("PORT", self.port)]);
        let listening = settings::only(variables, settings::http_address)?;
        let address = dialable(listening, "127.0.0.1");
        block_on(check(&address))??;
        print("OK\n")
    }
}

async fn check(address: &Address) -> Result<()> {
    let response = tokio::time::timeout(TIMEOUT, fetch(address))
        .await
        .map_err(|_| anyhow!("{address} did not answer within {} s", TIMEOUT.as_secs()))?
        .map_err(|cause| anyhow!("{address} cannot be reached: {cause}; {ADVICE}"))?;
    let response = String::from_utf8_lossy(&response);
    let (head, body) = response.split_once("\r\n\r\n").unwrap_or_default();
    match head.split(' ').nth(1) {
        Some("200") => Ok(()),
        Some("500") => bail!("{address} is unhealthy: {}", body.escape_debug()),
        _ => bail!("{address} does not serve /healthcheck; {ADVICE}"),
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
