//! `headgate check`.

use std::{
    io::Write,
    path::{Path, PathBuf},
    process::ExitCode,
};

use clap::Args;
use serde::Serialize;

use super::{Outcome, print, print_json, variables};
use crate::{
    rules::{Diagnostic, LoadOptions, Place, RuleError, Rules},
    settings,
    source::Location,
    telemetry::logs::on_one_line,
};

#[derive(Args, Default)]
pub(super) struct Check {
    /// A rule file, or a folder of them
    pub path: PathBuf,
    /// Fail on warnings too
    #[arg(long)]
    pub strict: bool,
    /// Print one JSON document, and nothing else
    #[arg(long)]
    pub json: bool,
    /// Let several files add to one domain [MERGE_DOMAIN_CONFIG]
    #[arg(long)]
    pub merge_domains: bool,
}

#[derive(Default, Serialize)]
struct Report {
    ok: bool,
    errors: Vec<Diagnostic>,
    warnings: Vec<Diagnostic>,
    rules: Vec<Listed>,
}

#[derive(Serialize)]
struct Listed {
    domain: String,
    rule: String,
    source: String,
    summary: String,
}

pub(super) fn load(path: &Path, options: LoadOptions) -> Result<Rules, RuleError> {
    Rules::from_files(&Location::given(path).read()?, options)
}

impl Check {
    pub fn run(self) -> Outcome {
        let settings = settings::offline(variables([(
            "MERGE_DOMAIN_CONFIG",
            self.merge_domains.then(|| "true".into()),
        )]));
        let loaded = settings
            .map_err(|mistakes| RuleError::unreadable("the environment", mistakes))
            .and_then(|(options, _)| load(&self.path, options));
        let mut report = match &loaded {
            Ok(rules) => Report {
                warnings: rules.warnings.clone(),
                rules: listed(rules),
                ..Report::default()
            },
            Err(RuleError { errors, warnings }) => Report {
                errors: errors.clone(),
                warnings: warnings.clone(),
                ..Report::default()
            },
        };
        if loaded
            .as_ref()
            .is_ok_and(|rules| rules.domain_names().len() == 0)
        {
            let place = Place::whole(self.path.display().to_string());
            report.warnings.push(Diagnostic {
                place,
                message: "there is no domain here, so nothing is limited".into(),
            });
        }
        report.ok = report.errors.is_empty() && (!self.strict || report.warnings.is_empty());

        if self.json {
            print_json(&report)?;
        } else {
            let lines = report.rules.iter().map(
                |Listed {
                     domain,
                     rule,
                     source,
                     summary,
                 }| {
                    on_one_line(&format!("{domain}: {rule}: {summary} ({source})"))
                },
            );
            print(
                lines
                    .chain(loaded.iter().map(Rules::summary))
                    .map(|line| line + "\n")
                    .collect::<String>(),
            )?;
            for (kind, diagnostics) in [("warning", &report.warnings), ("error", &report.errors)] {
                diagnostics
                    .iter()
                    .try_for_each(|diagnostic| writeln!(std::io::stderr(), "{kind}: {diagnostic}"))
                    .ok();
            }
        }
        Ok(if report.ok {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        })
    }
}

fn listed(rules: &Rules) -> Vec<Listed> {
    let domain = |id| {
        rules
            .lineage(id)
            .first()
            .map(|root| root.label())
            .unwrap_or_default()
    };
    rules
        .limited()
        .map(|(id, node)| Listed {
            domain: domain(id),
            rule: rules.label(id),
            source: node.place.short(),
            summary: node.describe(),
        })
        .collect()
}
