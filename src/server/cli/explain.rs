//! `headgate explain`.

use std::path::PathBuf;

use anyhow::Result;
use clap::{ArgGroup, Args};

use super::{
    common::{CommandResult, print, print_json, remark},
    debug_port::AdminArgs,
    question::{Question, QuestionArgs},
    rule_files::RuleFiles,
    ways::Ways,
};
use crate::{
    admin::{self, Explanation},
    limiter::Planner,
    model::{Clock, Request},
    server::{api::request_json, source::not_loaded},
};

#[derive(Args)]
#[command(group = ArgGroup::new("rules").required(true).args(["config", "server"]))]
pub(super) struct Explain {
    /// A rule file, a folder of them or a Kubernetes ConfigMap; it may be repeated
    #[arg(long, value_name = "PATH")]
    config: Vec<PathBuf>,
    /// An overlay to apply to the rules [RULES_OVERLAY]
    #[arg(long, value_name = "PATH", conflicts_with = "server")]
    overlay: Option<String>,
    #[command(flatten)]
    port: AdminArgs,
    #[command(flatten)]
    question: QuestionArgs,
}

type Explainer<'a> = Box<dyn Fn(&Request) -> Result<Explanation> + 'a>;

impl Explain {
    pub fn run(self) -> CommandResult {
        let question = self.question.question()?;
        let explain = match self.config.is_empty() {
            true => by_server(&self.port)?,
            false => by_files(self.config, self.overlay)?,
        };
        match question {
            Question::Descriptors(request) if self.port.json => print_json(&explain(&request)?),
            Question::Descriptors(request) => print(explain(&request)?),
            Question::Http(question) => {
                let ways = Ways::of(&question, &explain)?;
                self.port.show(&ways, &ways.lines())
            }
        }
    }
}

fn by_files(paths: Vec<PathBuf>, overlay: Option<String>) -> Result<Explainer<'static>> {
    let files = RuleFiles {
        paths,
        overlay,
        merge_domains: false,
    };
    let (rules, options) = files.load().map_err(not_loaded)?;
    Ok(Box::new(move |request| {
        let planner = Planner {
            rules: &rules,
            exceptions: None,
            options: &options,
            clock: &Clock::System,
        };
        Ok(admin::explain(&planner, request))
    }))
}

fn by_server(port: &AdminArgs) -> Result<Explainer<'_>> {
    let server = port.connect()?;
    let path = if server.has_token() {
        "admin/explain"
    } else {
        remark(
            "warning",
            "exceptions are left out, as they need the server's ADMIN_TOKEN",
        );
        "api/explain"
    };
    Ok(Box::new(move |request| {
        server.call(path, Some(request_json(request)))
    }))
}
