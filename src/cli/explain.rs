//! `headgate explain`.

use std::path::PathBuf;

use clap::Args;

use super::{Outcome, Subject, check, print, print_json, variables};
use crate::{clock::Clock, limiter, settings};

#[derive(Args)]
pub(super) struct Explain {
    /// A rule file, or a folder of them
    #[arg(long, value_name = "PATH")]
    config: PathBuf,
    #[command(flatten)]
    subject: Subject,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Explain {
    pub fn run(self) -> Outcome {
        let (load_options, options) = settings::offline(variables([]))?;
        let rules = check::load(&self.config, load_options)?;
        let explanation = limiter::explain(
            &rules,
            &options,
            &self.subject.request()?,
            Clock::System.now(),
        );
        if self.json {
            print_json(&explanation)
        } else {
            print(explanation)
        }
    }
}
