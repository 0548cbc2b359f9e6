//! The command line.

mod aliases;
mod check;
mod client;
mod clients;
mod common;
mod counters;
mod counters_csv;
mod debug_port;
mod envoy_files;
mod exception;
mod exception_files;
mod explain;
mod health;
mod offline;
mod progress;
mod question;
mod replay;
mod replicas;
mod rule_files;
mod rules_in_force;
mod serve;
mod test;
mod usage;
mod ways;
mod words;

use std::{
    ffi::OsString,
    io::{self, Write},
    process::ExitCode,
};

use clap::{CommandFactory, Parser, Subcommand, ValueEnum};

use self::{
    common::{CommandResult, WrongCall, print, print_json},
    debug_port::AdminArgs,
};
use crate::{model::text::on_one_line, rules};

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
    /// Validate rules, and Envoy's configuration against them, and warn of what cannot work as written
    Check(check::Check),
    /// Show which rule a request matches, or why none does
    Explain(explain::Explain),
    /// Run tests of rules, on a clock of their own
    Test(test::TestArgs),
    /// Run a log through the rules, and show whom each size of a limit would refuse
    Replay(replay::ReplayArgs),
    /// Send one request over gRPC, and print each status
    Client(client::ClientArgs),
    /// Read the counters of descriptors, or of a request, from a running server
    Usage(usage::UsageArgs),
    /// Reset descriptors' counters through a running server
    Reset(usage::ResetArgs),
    /// List the clients of a domain by how much of their limit they have used
    Counters(counters::CountersArgs),
    /// List the replicas, with their state, their rates and any that differs
    Replicas(AdminArgs),
    /// List the clients that a running server has refused most
    Refused(clients::RefusedArgs),
    /// List the descriptors that reach no rule on a running server, and the rules that none reach
    Unmatched(clients::UnmatchedArgs),
    /// Print the rules in force on a running server as a rule file, without its overlay
    Rules(AdminArgs),
    /// Give one client another limit, through a running server
    #[command(subcommand)]
    Exception(exception::ExceptionCommand),
    /// Ask the local server's /healthcheck, and exit 0 if it is healthy or 1 if not
    Health(health::HealthArgs),
    /// Print the JSON Schema of a kind of file, for editors
    Schema {
        /// The kind of file
        #[arg(default_value = "rules")]
        kind: SchemaKind,
    },
    /// Print a shell's completion script
    ///
    /// Add `source <(headgate completions bash)` to bash's startup file, and the like to zsh's,
    /// after `compinit`. For fish, add `headgate completions fish | source`.
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Clone, Copy, ValueEnum)]
enum SchemaKind {
    Rules,
    Overlay,
    Test,
}

/// Runs the `headgate` binary.
pub fn run_command_line() -> ExitCode {
    let arguments = aliases::without_entrypoint(std::env::args_os().collect());
    let outcome = aliases::run(&arguments).unwrap_or_else(|| run(parse(&arguments)));
    outcome.unwrap_or_else(|error| {
        let text = format!("error: {error:#}");
        let lines = Vec::from_iter(text.lines().map(str::to_owned));
        write!(io::stderr(), "{}", words::escaped(&lines)).ok();
        if error.is::<WrongCall>() {
            ExitCode::from(2)
        } else {
            ExitCode::FAILURE
        }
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
        Some(Command::Test(test)) => test.run(),
        Some(Command::Replay(replay)) => replay.run(),
        Some(Command::Client(client)) => client.run(),
        Some(Command::Usage(usage)) => usage.run(),
        Some(Command::Reset(reset)) => reset.run(),
        Some(Command::Refused(refused)) => refused.run(),
        Some(Command::Unmatched(unmatched)) => unmatched.run(),
        Some(Command::Counters(counters)) => counters.run(),
        Some(Command::Replicas(port)) => replicas::run(&port),
        Some(Command::Rules(port)) => rules_in_force::run(&port),
        Some(Command::Exception(exception)) => exception.run(),
        Some(Command::Health(health)) => health.run(),
        Some(Command::Schema { kind }) => print_json(&match kind {
            SchemaKind::Rules => rules::schema(),
            SchemaKind::Overlay => rules::overlay_schema(),
            SchemaKind::Test => test::schema(),
        }),
        Some(Command::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "headgate", &mut script);
            print(String::from_utf8_lossy(&script))
        }
    }
}
