//! The `headgate` binary: its commands, its settings, its ports and its sources of rules.

mod api;
mod cli;
mod ports;
mod protobuf;
mod reporting;
mod run;
mod settings;
mod signals;
mod source;
mod stores;
mod workers;

pub use cli::run_command_line;
