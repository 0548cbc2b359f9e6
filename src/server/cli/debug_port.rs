//! Calls the admin API of a running server.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use http::{HeaderValue, header};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{
    common::{CommandResult, Subject, block_on, dialable, print, print_json, variables},
    words,
};
use crate::{
    model::{
        secret::{Secret, redact_url},
        text::on_one_line,
    },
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

fn in_words(error: reqwest::Error) -> anyhow::Error {
    let error = error.without_url();
    if !error.is_connect() {
        return anyhow!(with_causes(&error));
    }
    let cause = root_cause(&error);
    anyhow!("cannot reach the debug port: {cause}; set DEBUG_HOST and DEBUG_PORT, or pass --server")
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

impl AdminArgs {
    /// Calls a route below `/admin/`: with POST if there is a body, and otherwise with GET.
    pub fn call<T: DeserializeOwned>(&self, route: &str, body: Option<Value>) -> Result<T> {
        ensure!(self.has_token()?, NO_TOKEN);
        self.call_path(&format!("admin/{route}"), body)
    }

    pub fn has_token(&self) -> Result<bool> {
        Ok(self.server_and_token()?.1.is_some())
    }

    /// Calls any route, with the token if there is one.
    pub fn call_path<T: DeserializeOwned>(&self, path: &str, body: Option<Value>) -> Result<T> {
        let (server, token) = self.server_and_token()?;
        let scheme = if server.contains("://") {
            ""
        } else {
            "http://"
        };
        let url = format!("{scheme}{}/{path}", server.trim_end_matches('/'));
        let tls = ClientTls::new(&ClientTlsOptions::default())?;
        block_on(send(&tls, &url, token.as_ref(), body))?.context(redact_url(&server))
    }

    /// Prints an answer as JSON if that was asked for, and otherwise its lines.
    pub fn show(&self, answer: &impl Serialize, lines: &[String]) -> CommandResult {
        if self.json {
            print_json(answer)
        } else {
            print(words::escaped(lines))
        }
    }

    fn server_and_token(&self) -> Result<(String, Option<Secret>)> {
        // A token on the command line must also win over a file in the environment.
        let token_file = match self.token {
            Some(_) => Some(String::new()),
            None => self.token_file.clone(),
        };
        let variables = variables([
            ("ADMIN_TOKEN", self.token.clone()),
            ("ADMIN_TOKEN_FILE", token_file),
        ]);
        let (address, token) = settings::only(variables, |env| {
            (settings::debug_address(env), settings::admin_token(env))
        })?;
        let server = match &self.server {
            Some(server) => server.clone(),
            None => dialable(address, "127.0.0.1").to_string(),
        };
        Ok((server, token))
    }
}

pub(super) fn body_of(subject: Subject) -> Result<Value> {
    let request = subject.request()?;
    let descriptors = Vec::from_iter(request.descriptors.iter().map(ToString::to_string));
    Ok(json!({ "domain": request.domain, "descriptors": descriptors }))
}

async fn send<T: DeserializeOwned>(
    tls: &ClientTls,
    url: &str,
    token: Option<&Secret>,
    body: Option<Value>,
) -> Result<T> {
    let client = http_client(tls)
        .timeout(TIMEOUT)
        .build()
        .map_err(in_words)?;
    let mut request = match body {
        Some(body) => client.post(url).body(body.to_string()),
        None => client.get(url),
    };
    if let Some(token) = token {
        let bearer = HeaderValue::from_bytes(format!("Bearer {}", token.expose()).as_bytes())
            .map_err(|_| anyhow!("the token holds a control character"))?;
        request = request.header(header::AUTHORIZATION, bearer);
    }
    let response = request.send().await.map_err(in_words)?;
    let status = response.status();
    let body = response.bytes().await.map_err(in_words)?;
    if let Ok(ErrorBody { error }) = serde_json::from_slice(&body) {
        bail!(on_one_line(&error));
    }
    serde_json::from_slice(&body)
        .map_err(|_| anyhow!("it answered {status}; is that Headgate's debug port?"))
}
