//! Calls the admin API of a running server.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use http::{HeaderValue, header};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use super::{
    common::{
        CommandResult, Subject, dialable, print, print_json, remark, runtime, success_if, variables,
    },
    words,
};
use crate::{
    admin::Coverage,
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

const TIMEOUT: Duration = Duration::from_secs(20);
const NO_TOKEN: &str = "the server's admin token is needed: \
    set ADMIN_TOKEN, ADMIN_TOKEN_FILE or ADMIN_READ_TOKEN, or pass --token-file";

#[derive(Args)]
pub(super) struct AdminArgs {
    /// The server's debug port, as host:port or a URL [DEBUG_HOST, DEBUG_PORT]
    #[arg(long, value_name = "ADDRESS")]
    server: Option<String>,
    /// The server's admin token. Other users of this machine can see a flag [ADMIN_TOKEN, ADMIN_READ_TOKEN]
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
        self.connect_with_token()?
            .call(&format!("admin/{route}"), body)
    }

    pub fn connect_with_token(&self) -> Result<Connection> {
        let connection = self.connect()?;
        ensure!(connection.has_token(), NO_TOKEN);
        Ok(connection)
    }

    /// With the token if there is one.
    pub fn connect(&self) -> Result<Connection> {
        let (server, token) = self.server_and_token()?;
        let tls = ClientTls::new(&ClientTlsOptions::default())?;
        let client = http_client(&tls).timeout(TIMEOUT).build();
        Ok(Connection {
            runtime: runtime()?,
            client: client.map_err(in_words)?,
            server,
            token,
        })
    }

    /// Prints an answer as JSON if that was asked for, and otherwise its lines.
    pub fn show(&self, answer: &impl Serialize, lines: &[String]) -> CommandResult {
        if self.json {
            print_json(answer)
        } else {
            print(words::escaped(lines))
        }
    }

    /// The same, and then what the answer lacks of the fleet, if it is for that.
    pub fn show_fleet(
        &self,
        answer: &impl Serialize,
        lines: &[String],
        coverage: Option<&Coverage>,
    ) -> CommandResult {
        self.show(answer, lines)?;
        let is_complete = coverage.is_none_or(|it| it.complete);
        for warning in coverage.iter().flat_map(|it| &it.warnings) {
            remark(if is_complete { "warning" } else { "error" }, warning);
        }
        Ok(success_if(is_complete))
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
        let (address, tokens) = settings::only(variables, |env| {
            (settings::debug_address(env), settings::tokens(env))
        })?;
        let server = match &self.server {
            Some(server) => server.clone(),
            None => dialable(address, "127.0.0.1").to_string(),
        };
        Ok((server, tokens.admin.or(tokens.read)))
    }
}

pub(super) fn body_of(subject: Subject) -> Result<Value> {
    let request = subject.request()?;
    let descriptors = Vec::from_iter(request.descriptors.iter().map(ToString::to_string));
    Ok(json!({ "domain": request.domain, "descriptors": descriptors }))
}

/// A server's debug port, for any number of calls.
pub(super) struct Connection {
    runtime: Runtime,
    client: reqwest::Client,
    server: String,
    token: Option<Secret>,
}

impl Connection {
    pub fn has_token(&self) -> bool {
        self.token.is_some()
    }

    pub fn call<T: DeserializeOwned>(&self, path: &str, body: Option<Value>) -> Result<T> {
        self.send(path, body.map(|it| it.to_string().into()))
    }

    pub fn send<T: DeserializeOwned>(&self, path: &str, body: Option<Vec<u8>>) -> Result<T> {
        let answer = self.runtime.block_on(self.exchange(path, body));
        answer.context(redact_url(&self.server))
    }

    async fn exchange<T: DeserializeOwned>(&self, path: &str, body: Option<Vec<u8>>) -> Result<T> {
        let scheme = if self.server.contains("://") {
            ""
        } else {
            "http://"
        };
        let url = format!("{scheme}{}/{path}", self.server.trim_end_matches('/'));
        let mut request = match body {
            Some(body) => self.client.post(url).body(body),
            None => self.client.get(url),
        };
        if let Some(token) = &self.token {
            let bearer = HeaderValue::from_bytes(format!("Bearer {}", token.expose()).as_bytes())
                .map_err(|_| anyhow!("the token holds a control character"))?;
            request = request.header(header::AUTHORIZATION, bearer);
        }
        let response = request.send().await.map_err(in_words)?;
        let status = response.status();
        let body = response.bytes().await.map_err(in_words)?;
        if !status.is_success()
            && let Ok(ErrorBody { error }) = serde_json::from_slice(&body)
        {
            bail!(on_one_line(&error));
        }
        serde_json::from_slice(&body).map_err(|_| {
            anyhow!("it answered {status}; is that Headgate's debug port, and of this version?")
        })
    }
}
