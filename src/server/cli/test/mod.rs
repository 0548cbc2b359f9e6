//! `headgate test`, which runs tests of rules on a clock of their own.

mod discovery;
mod expectation;
mod junit;
mod read;
mod report;
mod run;
mod schema;
mod suite;
mod way;

use std::{path::PathBuf, process::ExitCode};

use anyhow::Context;
use clap::Args;

use self::report::Report;
pub(super) use self::schema::schema;
use super::{
    common::{CommandResult, block_on, print, print_json, remark},
    words,
};

#[derive(Args)]
pub(super) struct TestArgs {
    /// Test files, or folders to search for them
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Also write the results to this file, as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Print one JSON document, and nothing else
    #[arg(long)]
    json: bool,
}

impl TestArgs {
    pub fn run(self) -> CommandResult {
        let mut report = Report::default();
        for found in discovery::find(&self.paths) {
            match found
                .map_err(|it| vec![it])
                .and_then(|file| read::read(&file))
            {
                Ok(suite) => report.add(block_on(run::run(&suite))?),
                Err(mistakes) => report.errors.extend(mistakes),
            }
        }
        report.conclude();

        if self.json {
            print_json(&report)?;
        } else {
            print(words::escaped(&report.lines()))?;
            report.notes().for_each(|it| remark("note", it));
            report.errors.iter().for_each(|it| remark("error", it));
        }
        if let Some(path) = &self.junit {
            let written = junit::write(&report).and_then(|xml| std::fs::write(path, xml));
            written.with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(if report.ok {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        })
    }
}
