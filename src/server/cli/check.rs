//! `headgate check`.

use std::{path::PathBuf, process::ExitCode};

use clap::{ArgGroup, Args};
use serde::Serialize;

use super::{
    common::{CommandResult, print, print_json, remark, wrong_call},
    envoy_files::EnvoyFiles,
    rule_files::RuleFiles,
    words,
};
use crate::{
    admin::ListedRule,
    envoy::{self, ListedRoute},
    rules::{RuleError, Rules},
    yaml::{Diagnostic, Findings, Place},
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
    #[command(flatten)]
    pub envoy: EnvoyFiles,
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
    #[serde(flatten)]
    findings: Findings,
    rules: Vec<ListedRule>,
    #[serde(skip_serializing_if = "Option::is_none")]
    routes: Option<Vec<ListedRoute>>,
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
        if files.paths.is_empty() && !self.envoy.is_empty() {
            return Err(wrong_call(
                "--envoy is checked against rules, so name those too",
            ));
        }
        let mut report = Report::default();
        let rules = report.add_rules(&files).unwrap_or_else(|error| {
            (report.findings.errors, report.findings.warnings) = (error.errors, error.warnings);
            None
        });
        if !self.envoy.is_empty() {
            report.add_envoy(&self.envoy, rules.as_ref());
        }
        let Findings {
            errors, warnings, ..
        } = &report.findings;
        report.ok = errors.is_empty() && (!self.strict || warnings.is_empty());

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
    /// Returns the rules, unless there is only an overlay.
    fn add_rules(&mut self, files: &RuleFiles) -> Result<Option<Rules>, RuleError> {
        let Some(first) = files.paths.first() else {
            self.findings.warnings = files.check_overlay()?;
            self.summary =
                Some("the overlay is valid; name rules too, to see what it matches".into());
            return Ok(None);
        };
        let (rules, _) = files.load()?;
        let listed = rules.limited().map(|(id, node)| ListedRule {
            domain: rules.node(rules.root_of(id)).label(),
            rule: rules.label(id),
            source: node.place.short(),
            summary: rules.describe(id),
        });
        self.rules = listed.collect();
        self.summary = Some(rules.summary());
        self.findings.warnings = rules.warnings.clone();
        self.findings.notes = rules.notes();
        if rules.domain_names().len() == 0 {
            let message = "there is no domain here, so nothing is limited";
            let place = Place::whole(first.display().to_string());
            self.findings
                .warnings
                .push(Diagnostic::new(&place, message));
        }
        Ok(Some(rules))
    }

    /// Where the rules did not load, it adds only the findings that need none.
    fn add_envoy(&mut self, files: &EnvoyFiles, rules: Option<&Rules>) {
        let (config, mut diagnostics) = match files.load() {
            Ok(loaded) => loaded,
            Err(mistake) => return self.findings.errors.push(mistake),
        };
        self.routes = rules.map(|rules| envoy::check(&config, rules, &mut diagnostics));
        let found = diagnostics.into_findings();
        self.findings.errors.extend(found.errors);
        self.findings.warnings.extend(found.warnings);
        self.findings.notes.extend(found.notes);
    }

    fn listing(&self) -> String {
        let mut lines = Vec::from_iter(self.rules.iter().map(ToString::to_string));
        lines.extend(self.summary.clone());
        for route in self.routes.iter().flatten() {
            lines.push(String::new());
            route.add_lines(&mut lines);
        }
        words::escaped(&lines)
    }

    fn print_diagnostics(&self) {
        let levels = [
            ("note", &self.findings.notes),
            ("warning", &self.findings.warnings),
            ("error", &self.findings.errors),
        ];
        for (level, diagnostics) in levels {
            diagnostics.iter().for_each(|it| remark(level, it));
        }
    }
}
