//! What the subcommands share: their subject, their errors and their output.

use std::{
    error::Error,
    fmt::Display,
    io::{self, Write},
    net::IpAddr,
    process::ExitCode,
};

use clap::Args;

use crate::{
    model::{Descriptor, Request},
    net::{Address, tls::TlsError},
    rules::RuleError,
    server::{
        error::StartError,
        settings::{Mistakes, Variables},
    },
};

/// The request that a subcommand is about.
#[derive(Args)]
pub(super) struct Subject {
    /// The domain of the rules
    #[arg(long)]
    pub domain: String,
    /// One descriptor each, as key=value,key=value; write a comma in a value as \,
    #[arg(required = true, value_name = "DESCRIPTOR")]
    pub descriptors: Vec<Descriptor>,
}

impl Subject {
    pub fn request(self) -> Result<Request, crate::Error> {
        let request = Request::new(self.domain, self.descriptors);
        request.check()?;
        Ok(request)
    }
}

pub(super) type Outcome = Result<ExitCode, CommandError>;

/// Its message is printed, and the exit code is then 1.
#[derive(Debug, thiserror::Error)]
pub(super) enum CommandError {
    /// The arguments are wrong in a way that their parser cannot see.
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Settings(#[from] Mistakes),
    #[error(transparent)]
    Request(#[from] crate::Error),
    #[error("the rules did not load:\n{0}")]
    Rules(#[from] RuleError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Start(#[from] StartError),
    /// A running server did not do what was asked.
    #[error("{context} {cause}")]
    Server {
        context: String,
        cause: Box<dyn Error>,
    },
    #[error("cannot write the output: {0}")]
    Output(io::Error),
}

impl CommandError {
    /// `context` names the server, and goes before the cause.
    pub fn server(context: String, cause: impl Error + 'static) -> Self {
        Self::Server {
            context,
            cause: Box::new(cause),
        }
    }
}

/// The environment, in which each flag that was given stands for its variable.
pub(super) fn variables<const N: usize>(flags: [(&str, Option<String>); N]) -> Variables {
    let set = std::env::vars_os().map(|(name, value)| {
        (
            name.to_string_lossy().into_owned(),
            value.to_string_lossy().into_owned(),
        )
    });
    set.chain(
        flags
            .into_iter()
            .filter_map(|(name, value)| Some((name.to_owned(), value?))),
    )
    .collect()
}

/// A server that listens on every address is reached at `loopback`.
pub(super) fn dialable(address: Address, loopback: &str) -> Address {
    let is_any = |host: &str| host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified());
    match address {
        Address::Tcp { host, port } if is_any(&host) => Address::Tcp {
            host: loopback.into(),
            port,
        },
        address => address,
    }
}

/// A reader that has seen enough, as `head` does, is no failure.
pub(super) fn print(text: impl Display) -> Outcome {
    match io::stdout().write_all(text.to_string().as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(CommandError::Output(error)),
        _ => Ok(ExitCode::SUCCESS),
    }
}

pub(super) fn print_json(document: &impl serde::Serialize) -> Outcome {
    match serde_json::to_string_pretty(document) {
        Ok(text) => print(text + "\n"),
        Err(error) => Err(CommandError::Output(error.into())),
    }
}

pub(super) fn block_on<F: Future>(work: F) -> Result<F::Output, StartError> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(StartError::Runtime)?;
    Ok(runtime.block_on(work))
}
