//! `headgate check`.

use std::{path::PathBuf, process::ExitCode};

use clap::{ArgGroup, Args};
use serde::Serialize;

use super::{
    common::{CommandResult, print, print_json, remark},
    rule_files::RuleFiles,
    words,
};
use crate::{
    admin::ListedRule,
    rules::RuleError,
    yaml::{Diagnostic, Place},
};

#[derive(Args, Default)]
#[command(group = ArgGroup::new("input").required(true).multiple(true))]
pub(super) struct Check {
    /// Rule files, folders of them or Kubernetes ConfigMaps, checked as one set; - is stdin
    #[arg(value_name = "PATH", group = "input")]
    pub paths: Vec<PathBuf>,
    /// The same as PATH, as the server and `explain` take it
    #[arg(long, value_name = "PATH", group = "input")]
    pub config: Vec<PathBuf>,
    /// An overlay to apply to the rules, or to check alone [RULES_OVERLAY]
    #[arg(long, value_name = "PATH", group = "input")]
    pub overlay: Option<String>,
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
    /// What may well be meant. They never fail the command.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    notes: Vec<Diagnostic>,
    rules: Vec<ListedRule>,
    /// The last line of the text.
    #[serde(skip)]
    summary: Option<String>,
}

impl Check {
    pub fn run(self) -> CommandResult {
        let files = RuleFiles {
            paths: [self.paths, self.config].concat(),
            overlay: self.overlay,
            merge_domains: self.merge_domains,
        };
        let mut report = Report::of(&files).unwrap_or_else(|error| Report {
            errors: error.errors,
            warnings: error.warnings,
            ..Report::default()
        });
        report.ok = report.errors.is_empty() && (!self.strict || report.warnings.is_empty());

        if self.json {
            print_json(&report)?;
        } else {
            print(report.listing())?;
            report.print_diagnostics();
        }
        Ok(if report.ok {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        })
    }
}

impl Report {
    fn of(files: &RuleFiles) -> Result<Self, RuleError> {
        let Some(first) = files.paths.first() else {
            let summary = "the overlay is valid; name rules too, to see what it matches";
            return Ok(Self {
                warnings: files.check_overlay()?,
                summary: Some(summary.into()),
                ..Self::default()
            });
        };
        let (rules, _) = files.load()?;
        let listed = rules.limited().map(|(id, node)| ListedRule {
            domain: rules.node(rules.root_of(id)).label(),
            rule: rules.label(id),
            source: node.place.short(),
            summary: rules.describe(id),
        });
        let mut report = Self {
            rules: listed.collect(),
            summary: Some(rules.summary()),
            warnings: rules.warnings.clone(),
            notes: rules.notes(),
            ..Self::default()
        };
        if rules.domain_names().len() == 0 {
            let message = "there is no domain here, so nothing is limited";
            let place = Place::whole(first.display().to_string());
            report.warnings.push(Diagnostic::new(&place, message));
        }
        Ok(report)
    }

    fn listing(&self) -> String {
        let mut lines = Vec::from_iter(self.rules.iter().map(ToString::to_string));
        lines.extend(self.summary.clone());
        words::escaped(&lines)
    }

    fn print_diagnostics(&self) {
        let levels = [
            ("note", &self.notes),
            ("warning", &self.warnings),
            ("error", &self.errors),
        ];
        for (level, diagnostics) in levels {
            diagnostics.iter().for_each(|it| remark(level, it));
        }
    }
}
