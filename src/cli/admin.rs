//! `headgate usage` and `headgate reset`.

use std::{net::IpAddr, process::ExitCode, time::Duration};

use clap::Args;
use http::{HeaderValue, StatusCode, header};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{CommandError, Outcome, Subject, block_on, print, print_json, variables};
use crate::{
    limiter::Usage,
    net::{
        Address,
        clients::{http_client, with_causes},
    },
    secret::{Secret, redact_url},
    settings,
    telemetry::logs::on_one_line,
    tls::{ClientTls, ClientTlsOptions},
};

const TIMEOUT: Duration = Duration::from_secs(10);
const NO_TOKEN: &str = "the server's admin token is needed: \
    set ADMIN_TOKEN or ADMIN_TOKEN_FILE, or pass --token-file";

#[derive(Args)]
pub(super) struct Admin {
    #[command(flatten)]
    subject: Subject,
    /// The server's debug port, as host:port or a URL [DEBUG_HOST, DEBUG_PORT]
    #[arg(long, value_name = "ADDRESS")]
    server: Option<String>,
    /// The server's admin token. Other users of this machine can see a flag [ADMIN_TOKEN]
    #[arg(long, conflicts_with = "token_file")]
    token: Option<String>,
    /// A file that holds the token [ADMIN_TOKEN_FILE]
    #[arg(long, value_name = "PATH")]
    token_file: Option<String>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Serialize, Deserialize)]
struct Answer {
    descriptors: Vec<Usage>,
}

#[derive(Deserialize)]
struct Refusal {
    error: String,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(
        "cannot reach the debug port: {}; set DEBUG_HOST and DEBUG_PORT, or pass --server",
        root_cause(.0)
    )]
    Unreachable(reqwest::Error),
    #[error("{}", with_causes(.0))]
    Request(reqwest::Error),
    #[error("the token holds a control character")]
    BadToken,
    #[error("{0}")]
    Refused(String),
    #[error("it answered {0}; is that Headgate's debug port?")]
    WrongPort(StatusCode),
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        if error.is_connect() {
            Self::Unreachable(error.without_url())
        } else {
            Self::Request(error.without_url())
        }
    }
}

impl Admin {
    pub fn run(self, reset: bool) -> Outcome {
        // A token on the command line must also win over a file in the environment.
        let token_file = self
            .token_file
            .or(self.token.as_ref().map(|_| String::new()));
        let (address, token) = settings::admin(variables([
            ("ADMIN_TOKEN", self.token),
            ("ADMIN_TOKEN_FILE", token_file),
        ]))?;
        let token = token.ok_or_else(|| CommandError::Usage(NO_TOKEN.into()))?;
        let server = self.server.unwrap_or_else(|| dialable(address).to_string());
        let base = if server.contains("://") {
            server.clone()
        } else {
            format!("http://{server}")
        };
        let url = format!(
            "{}/admin/{}",
            base.trim_end_matches('/'),
            if reset { "reset" } else { "usage" }
        );

        let request = self.subject.request()?;
        let descriptors = Vec::from_iter(request.descriptors.iter().map(ToString::to_string));
        let body = json!({ "domain": request.domain, "descriptors": descriptors });
        let tls = ClientTls::new(&ClientTlsOptions::default())?;
        let answer = block_on(post(&tls, &url, &token, body.to_string()))?
            .map_err(|cause| CommandError::server(format!("{}:", redact_url(&server)), cause))?;
        if self.json {
            print_json(&answer)?;
        } else {
            for usage in &answer.descriptors {
                print(in_words(usage, reset))?;
            }
        }
        // A reset that found no counter has not done what was asked.
        let has_missed = reset
            && answer
                .descriptors
                .iter()
                .any(|usage| usage.counter.is_none());
        Ok(if has_missed {
            ExitCode::FAILURE
        } else {
            ExitCode::SUCCESS
        })
    }
}

/// A server that listens on every address is reached on loopback.
pub(super) fn dialable(address: Address) -> Address {
    match address {
        Address::Tcp { host, port }
            if host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified()) =>
        {
            Address::Tcp {
                host: "127.0.0.1".into(),
                port,
            }
        }
        address => address,
    }
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

async fn post(tls: &ClientTls, url: &str, token: &Secret, body: String) -> Result<Answer, Failure> {
    let client = http_client(tls).timeout(TIMEOUT).build()?;
    let bearer = format!("Bearer {}", token.expose());
    let bearer = HeaderValue::from_bytes(bearer.as_bytes()).map_err(|_| Failure::BadToken)?;
    let request = client.post(url).header(header::AUTHORIZATION, bearer);
    let response = request.body(body).send().await?;
    let status = response.status();
    let body = response.bytes().await?;
    serde_json::from_slice(&body).map_err(|_| match serde_json::from_slice(&body) {
        Ok(Refusal { error }) => Failure::Refused(error),
        Err(_) => Failure::WrongPort(status),
    })
}

fn in_words(usage: &Usage, was_reset: bool) -> String {
    let done = if was_reset && usage.counter.is_some() {
        " was reset"
    } else {
        ""
    };
    let mut lines = vec![format!("{}{done}", usage.descriptor)];
    lines.extend(
        usage
            .rule
            .iter()
            .zip(&usage.source)
            .map(|(rule, source)| format!("  rule     {rule} ({source})")),
    );
    lines.extend(
        usage
            .counter
            .iter()
            .map(|counter| format!("  counter  {counter}")),
    );
    lines.extend(usage.limits.iter().map(|limit| {
        format!(
            "  limit    {}: {} used, {} remaining, resets in {}s",
            limit.limit, limit.used, limit.remaining, limit.reset_seconds
        )
    }));
    lines.extend(
        usage
            .reasons
            .iter()
            .map(|reason| format!("  no counter: {reason}")),
    );
    lines.iter().map(|line| on_one_line(line) + "\n").collect()
}
