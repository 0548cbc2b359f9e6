//! Calls the admin API of a running server.

use std::time::Duration;

use clap::Args;
use http::{HeaderValue, StatusCode, header};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::common::{CommandError, Subject, block_on, dialable, variables};
use crate::{
    model::secret::{Secret, redact_url},
    net::{
        clients::{http_client, with_causes},
        tls::{ClientTls, ClientTlsOptions},
    },
    server::settings,
};

const TIMEOUT: Duration = Duration::from_secs(10);
const NO_TOKEN: &str = "the server's admin token is needed: \
    set ADMIN_TOKEN or ADMIN_TOKEN_FILE, or pass --token-file";

#[derive(Args)]
pub(super) struct AdminArgs {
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
    pub json: bool,
}

#[derive(Deserialize)]
struct ErrorBody {
    error: String,
}

#[derive(Debug, thiserror::Error)]
enum AdminError {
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

impl From<reqwest::Error> for AdminError {
    fn from(error: reqwest::Error) -> Self {
        if error.is_connect() {
            Self::Unreachable(error.without_url())
        } else {
            Self::Request(error.without_url())
        }
    }
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

impl AdminArgs {
    /// Calls a route below `/admin/`: with POST if there is a body, and otherwise with GET.
    pub fn call<T: DeserializeOwned>(
        &self,
        route: &str,
        body: Option<Value>,
    ) -> Result<T, CommandError> {
        let (server, token) = self.server_and_token()?;
        let scheme = if server.contains("://") {
            ""
        } else {
            "http://"
        };
        let url = format!("{scheme}{}/admin/{route}", server.trim_end_matches('/'));
        let tls = ClientTls::new(&ClientTlsOptions::default())?;
        let answer = block_on(send(&tls, &url, &token, body))?;
        answer.map_err(|cause| CommandError::server(format!("{}:", redact_url(&server)), cause))
    }

    fn server_and_token(&self) -> Result<(String, Secret), CommandError> {
        // A token on the command line must also win over a file in the environment.
        let token_file = match self.token {
            Some(_) => Some(String::new()),
            None => self.token_file.clone(),
        };
        let (address, token) = settings::admin(variables([
            ("ADMIN_TOKEN", self.token.clone()),
            ("ADMIN_TOKEN_FILE", token_file),
        ]))?;
        let token = token.ok_or_else(|| CommandError::Usage(NO_TOKEN.into()))?;
        let server = match &self.server {
            Some(server) => server.clone(),
            None => dialable(address, "127.0.0.1").to_string(),
        };
        Ok((server, token))
    }
}

pub(super) fn body_of(subject: Subject) -> Result<Value, CommandError> {
    let request = subject.request()?;
    let descriptors = Vec::from_iter(request.descriptors.iter().map(ToString::to_string));
    Ok(json!({ "domain": request.domain, "descriptors": descriptors }))
}

async fn send<T: DeserializeOwned>(
    tls: &ClientTls,
    url: &str,
    token: &Secret,
    body: Option<Value>,
) -> Result<T, AdminError> {
    let client = http_client(tls).timeout(TIMEOUT).build()?;
    let bearer = format!("Bearer {}", token.expose());
    let bearer = HeaderValue::from_bytes(bearer.as_bytes()).map_err(|_| AdminError::BadToken)?;
    let request = match body {
        Some(body) => client.post(url).body(body.to_string()),
        None => client.get(url),
    };
    let response = request.header(header::AUTHORIZATION, bearer).send().await?;
    let status = response.status();
    let body = response.bytes().await?;
    if let Ok(ErrorBody { error }) = serde_json::from_slice(&body) {
        return Err(AdminError::Refused(error));
    }
    serde_json::from_slice(&body).map_err(|_| AdminError::WrongPort(status))
}
