//! What the subcommands share: their subject, their settings and their output.

use std::{
    ffi::OsString,
    fmt::Display,
    io::{self, Write},
    net::IpAddr,
    process::ExitCode,
};

use anyhow::{Context, Result};
use clap::Args;
use tokio::runtime::Runtime;

use crate::{
    model::{
        Descriptor, Request,
        text::{on_one_line, printable_json},
    },
    net::Address,
    server::settings::Variables,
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

/// An error is printed, and the exit code is then 1.
pub(super) type CommandResult = Result<ExitCode>;

/// A mistake in the arguments that their parser cannot see. The exit code is then 2, as for its own.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct WrongCall(String);

pub(super) fn wrong_call(cause: impl Display) -> anyhow::Error {
    WrongCall(on_one_line(&cause.to_string())).into()
}

/// The environment, in which each flag that was given stands for its variable.
pub(super) fn variables<const N: usize>(flags: [(&str, Option<String>); N]) -> Variables {
    let lossy = |text: OsString| text.to_string_lossy().into_owned();
    let set = std::env::vars_os().map(|(name, value)| (lossy(name), lossy(value)));
    let given = flags
        .into_iter()
        .filter_map(|(name, value)| Some((name.to_owned(), value?)));
    set.chain(given).collect()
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

pub(super) fn success_if(is_success: bool) -> ExitCode {
    match is_success {
        true => ExitCode::SUCCESS,
        false => ExitCode::FAILURE,
    }
}

pub(super) fn print(text: impl Display) -> CommandResult {
    finish_output(io::stdout().write_all(text.to_string().as_bytes()))
}

/// A reader that has seen enough, as `head` does, is no failure.
pub(super) fn finish_output(written: io::Result<()>) -> CommandResult {
    match written {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(error).context("cannot write the output")
        }
        _ => Ok(ExitCode::SUCCESS),
    }
}

pub(super) fn print_json(document: &impl serde::Serialize) -> CommandResult {
    print(printable_json(serde_json::to_string_pretty(document)?) + "\n")
}

/// Writes a `warning`, a `note` or an `error` on one line of standard error.
pub(super) fn remark(level: &str, text: impl Display) {
    writeln!(io::stderr(), "{level}: {}", on_one_line(&text.to_string())).ok();
}

pub(super) fn runtime() -> Result<Runtime> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_all().build().context("cannot start")
}

pub(super) fn block_on<F: Future>(work: F) -> Result<F::Output> {
    Ok(runtime()?.block_on(work))
}
