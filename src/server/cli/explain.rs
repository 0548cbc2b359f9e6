//! `headgate explain`.

use std::path::PathBuf;

use clap::Args;

use super::{
    common::{CommandResult, Subject, print, print_json},
    rule_files::RuleFiles,
};
use crate::{admin, model::Clock, server::source::not_loaded};

#[derive(Args)]
pub(super) struct Explain {
    /// A rule file, a folder of them or a Kubernetes ConfigMap; it may be repeated
    #[arg(long, value_name = "PATH", required = true)]
    config: Vec<PathBuf>,
    /// An overlay to apply to the rules [RULES_OVERLAY]
    #[arg(long, value_name = "PATH")]
    overlay: Option<String>,
    #[command(flatten)]
    subject: Subject,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Explain {
    pub fn run(self) -> CommandResult {
        let files = RuleFiles {
            paths: self.config,
            overlay: self.overlay,
            merge_domains: false,
        };
        let (rules, options) = files.load().map_err(not_loaded)?;
        let request = self.subject.request()?;
        let explanation = admin::explain(&rules, &options, &request, &Clock::System);
        if self.json {
            print_json(&explanation)
        } else {
            print(explanation)
        }
    }
}
