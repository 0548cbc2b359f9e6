//! The command line, with one file for each subcommand.

mod admin;
mod aliases;
mod check;
mod client;
mod debug_port;
mod error;
mod exception;
mod explain;
mod health;
mod refused;
mod rule_files;
mod serve;
mod unmatched;
mod words;

use std::{
    fmt::Display,
    io::{self, Write},
    net::IpAddr,
    process::ExitCode,
};

use clap::{Args, CommandFactory, Parser, Subcommand};

use self::error::CommandError;
use crate::{
    limiter::CounterAction,
    model::{Descriptor, Request},
    net::Address,
    rules,
    server::{error::StartError, settings::Variables},
};

/// A rate-limit server for Envoy.
///
/// Without a subcommand it serves. `headgate --config PATH` needs nothing else. Every variable of
/// envoyproxy/ratelimit works too, and a flag overrides its variable.
#[derive(Parser)]
#[command(name = "headgate", version, args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: serve::Serve,
}

#[derive(Subcommand)]
enum Command {
    /// Validate rules, list them, and warn of those that cannot work as written
    Check(check::Check),
    /// Show which rule a request matches, or why none does, without a server
    Explain(explain::Explain),
    /// Send one request over gRPC, and print each status
    Client(client::Client),
    /// Read descriptors' usage from a running server, without charging them
    Usage(admin::Admin),
    /// Reset descriptors' counters through a running server
    Reset(admin::Admin),
    /// List the clients that a running server has refused most
    Refused(refused::Refused),
    /// List the descriptors that reach no rule on a running server, and the rules that none reach
    Unmatched(unmatched::Unmatched),
    /// Give one client another limit, through a running server
    #[command(subcommand)]
    Exception(exception::Exception),
    /// Ask the local server's /healthcheck, and exit 0 if it is healthy or 1 if not
    Health(health::Health),
    /// Print the JSON Schema of a rule file, for editors
    Schema,
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// The request that a subcommand is about.
#[derive(Args)]
struct Subject {
    /// The domain of the rules
    #[arg(long)]
    domain: String,
    /// One descriptor each, as key=value,key=value; write a comma in a value as \,
    #[arg(required = true, value_name = "DESCRIPTOR")]
    descriptors: Vec<Descriptor>,
}

impl Subject {
    fn request(self) -> Result<Request, crate::Error> {
        let request = Request::new(self.domain, self.descriptors);
        request.check()?;
        Ok(request)
    }
}

type Outcome = Result<ExitCode, CommandError>;

/// Runs the `headgate` binary.
pub fn run_command_line() -> ExitCode {
    let arguments = aliases::without_entrypoint(std::env::args_os().collect());
    let outcome = aliases::run(&arguments).unwrap_or_else(|| run(Cli::parse_from(arguments)));
    outcome.unwrap_or_else(|message| {
        writeln!(io::stderr(), "error: {message}").ok();
        ExitCode::FAILURE
    })
}

fn run(cli: Cli) -> Outcome {
    match cli.command {
        None => cli.serve.run(false),
        Some(Command::Check(check)) => check.run(),
        Some(Command::Explain(explain)) => explain.run(),
        Some(Command::Client(client)) => client.run(),
        Some(Command::Usage(admin)) => admin.run(CounterAction::Read),
        Some(Command::Reset(admin)) => admin.run(CounterAction::Reset),
        Some(Command::Refused(refused)) => refused.run(),
        Some(Command::Unmatched(unmatched)) => unmatched.run(),
        Some(Command::Exception(exception)) => exception.run(),
        Some(Command::Health(health)) => health.run(),
        Some(Command::Schema) => print_json(&rules::schema()),
        Some(Command::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "headgate", &mut script);
            print(String::from_utf8_lossy(&script))
        }
    }
}

/// The environment, in which each flag that was given stands for its variable.
fn variables<const N: usize>(flags: [(&str, Option<String>); N]) -> Variables {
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
fn dialable(address: Address, loopback: &str) -> Address {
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
fn print(text: impl Display) -> Outcome {
    match io::stdout().write_all(text.to_string().as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(CommandError::Output(error)),
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn print_json(document: &impl serde::Serialize) -> Outcome {
    match serde_json::to_string_pretty(document) {
        Ok(text) => print(text + "\n"),
        Err(error) => Err(CommandError::Output(error.into())),
    }
}

fn block_on<F: Future>(work: F) -> Result<F::Output, StartError> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(StartError::Runtime)?;
    Ok(runtime.block_on(work))
}
