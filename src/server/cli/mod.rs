//! The command line.

mod admin;
mod aliases;
mod check;
mod client;
mod common;
mod debug_port;
mod exception;
mod explain;
mod health;
mod rule_files;
mod rules_in_force;
mod serve;
mod words;

use std::{
    ffi::OsString,
    io::{self, Write},
    process::ExitCode,
};

use clap::{CommandFactory, Parser, Subcommand};

use self::{
    common::{CommandResult, print, print_json},
    debug_port::AdminArgs,
};
use crate::{admin::CounterAction, model::text::on_one_line, rules};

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
    Client(client::ClientArgs),
    /// Read descriptors' usage from a running server, without charging them
    Usage(admin::CounterArgs),
    /// Reset descriptors' counters through a running server
    Reset(admin::CounterArgs),
    /// List the clients that a running server has refused most
    Refused(AdminArgs),
    /// List the descriptors that reach no rule on a running server, and the rules that none reach
    Unmatched(AdminArgs),
    /// Print the rules in force on a running server as a rule file, without its overlay
    Rules(AdminArgs),
    /// Give one client another limit, through a running server
    #[command(subcommand)]
    Exception(exception::ExceptionCommand),
    /// Ask the local server's /healthcheck, and exit 0 if it is healthy or 1 if not
    Health(health::HealthArgs),
    /// Print the JSON Schema of a rule file, for editors
    Schema,
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Runs the `headgate` binary.
pub fn run_command_line() -> ExitCode {
    let arguments = aliases::without_entrypoint(std::env::args_os().collect());
    let outcome = aliases::run(&arguments).unwrap_or_else(|| run(parse(&arguments)));
    outcome.unwrap_or_else(|error| {
        let text = format!("error: {error:#}");
        let lines = Vec::from_iter(text.lines().map(str::to_owned));
        write!(io::stderr(), "{}", words::escaped(&lines)).ok();
        ExitCode::FAILURE
    })
}

fn parse(arguments: &[OsString]) -> Cli {
    Cli::try_parse_from(arguments).unwrap_or_else(|error| {
        // The error quotes an argument, which may be a client's text.
        let escaped = arguments
            .iter()
            .map(|it| on_one_line(&it.to_string_lossy()));
        Cli::try_parse_from(escaped).err().unwrap_or(error).exit()
    })
}

fn run(cli: Cli) -> CommandResult {
    match cli.command {
        None => cli.serve.run(false),
        Some(Command::Check(check)) => check.run(),
        Some(Command::Explain(explain)) => explain.run(),
        Some(Command::Client(client)) => client.run(),
        Some(Command::Usage(admin)) => admin.run(CounterAction::Read),
        Some(Command::Reset(admin)) => admin.run(CounterAction::Reset),
        Some(Command::Refused(port)) => admin::refused(&port),
        Some(Command::Unmatched(port)) => admin::unmatched(&port),
        Some(Command::Rules(port)) => rules_in_force::run(&port),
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
