//! `headgate replay`, which runs a log through the server's own limiter, on the log's clock.
//!
//! | Step | Its job | With the help of |
//! |---|---|---|
//! | `read` | Turns lines into `exchange`s, on every core | `input`, `log` |
//! | `sort` | Puts those in the order of time, in bounded memory | |
//! | `play` | Has the limiter decide them | `observe`, `ballot`, `unmatched` |
//! | `tally` | Adds up each rule and client, on a thread of its own | `events`, `peaks`, `timeline` |
//! | `report` | Sums up what came of that | `text`, `html` |

mod ballot;
mod events;
mod exchange;
mod html;
mod input;
mod log;
mod observe;
mod peaks;
mod play;
mod read;
mod report;
mod sort;
mod tally;
#[cfg(test)]
mod tests;
mod text;
mod timeline;
mod unmatched;

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, Result, bail};
use clap::Args;

use self::{input::Input, log::Format, report::Report, tally::Tally};
use super::{
    common::{CommandResult, print, print_json, remark, variables, wrong_call},
    envoy_files::EnvoyFiles,
    rule_files::RuleFiles,
    words,
};
use crate::server::cli::progress::Progress;
use crate::{
    limiter::Limiter,
    server::{settings, source::not_loaded},
};

#[derive(Args)]
pub(super) struct ReplayArgs {
    /// A log, gzipped or not; - is stdin. Several are merged by their times
    #[arg(required = true, value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// A rule file, a folder of them or a Kubernetes ConfigMap; it may be repeated
    #[arg(long, required = true, value_name = "PATH")]
    config: Vec<PathBuf>,
    /// An overlay to apply to the rules [RULES_OVERLAY]
    #[arg(long, value_name = "PATH")]
    overlay: Option<String>,
    #[command(flatten)]
    envoy: EnvoyFiles,
    /// Also write a report that opens in a browser, with a slider for each limit
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Print one JSON document, and nothing else
    #[arg(long)]
    json: bool,
}

impl ReplayArgs {
    pub fn run(self) -> CommandResult {
        self.check_paths()?;
        let (report, tally) = self.replay()?;
        if self.json {
            print_json(&report)?;
        } else {
            print(words::escaped(&text::lines(&report)))?;
        }
        for warning in &report.warnings {
            remark("warning", warning);
        }
        if let Some(path) = &self.html {
            let written = std::fs::write(path, html::page(&report, &tally)?);
            written.with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(ExitCode::SUCCESS)
    }

    fn check_paths(&self) -> Result<()> {
        let inputs = || {
            self.logs
                .iter()
                .chain(&self.config)
                .chain(&self.envoy.envoy)
        };
        if inputs().filter(|path| *path == "-").count() > 1 {
            return Err(wrong_call("only one file can come from standard input"));
        }
        let report = self.html.as_ref().and_then(|it| it.canonicalize().ok());
        if report.is_some() && inputs().any(|path| path.canonicalize().ok() == report) {
            return Err(wrong_call(
                "--html would overwrite a file that is to be read",
            ));
        }
        Ok(())
    }

    fn replay(&self) -> Result<(Report, Tally)> {
        let files = RuleFiles {
            paths: self.config.clone(),
            overlay: self.overlay.clone(),
            merge_domains: false,
        };
        let (rules, options) = files.load().map_err(not_loaded)?;
        let cache_bytes = settings::only(variables([]), settings::local_cache_bytes)?;
        let config = (!self.envoy.is_empty()).then(|| self.envoy.config());
        let config = config.transpose()?;
        let format = Format {
            envoy: config.as_ref(),
            shows_text: !rules.has_secrets(),
        };

        let progress = Progress::on_a_terminal();
        let (sorted, reading) = read::read(Input::open(&self.logs)?, &format, &progress)?;
        if sorted.len() == 0 {
            bail!("{}", reading.why_empty());
        }
        let rules = Limiter::new(rules).active.load_full();
        let rules = rules.context("the rules did not load")?;
        let tally = play::play(&sorted, &rules, &options, cache_bytes, &progress)?;
        Ok((Report::new(&rules, &tally, &reading), tally))
    }
}
