//! `headgate unmatched`.

use clap::Args;
use http::Method;

use super::{Outcome, debug_port::DebugPort, print, print_json, words};
use crate::admin::UnmatchedReport;

#[derive(Args)]
pub(super) struct Unmatched {
    #[command(flatten)]
    port: DebugPort,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Unmatched {
    pub fn run(self) -> Outcome {
        let report: UnmatchedReport = self.port.call(Method::GET, "unmatched", None)?;
        if self.json {
            return print_json(&report);
        }
        let mut lines = descriptor_lines(&report);
        lines.push(String::new());
        lines.extend(rule_lines(&report));
        print(words::escaped(&lines))
    }
}

fn descriptor_lines(report: &UnmatchedReport) -> Vec<String> {
    if report.descriptors.is_empty() {
        return vec!["No unmatched descriptor has come in the last hour.".into()];
    }
    let mut lines = vec!["Descriptors that reached no rule, the most frequent first:".into()];
    for unmatched in &report.descriptors {
        let times = match unmatched.count {
            1 => "once".to_owned(),
            count => format!("{count} times"),
        };
        lines.push(format!(
            "  {} in domain {}: {times}, last {} ago",
            unmatched.descriptor,
            unmatched.domain,
            words::duration(unmatched.idle_seconds)
        ));
        for reason in &unmatched.reasons {
            lines.push(format!("    {reason}"));
        }
    }
    lines
}

fn rule_lines(report: &UnmatchedReport) -> Vec<String> {
    if report.unreached_total == 0 {
        return vec!["Every rule has been reached since the rules loaded.".into()];
    }
    let mut lines = vec!["Rules that nothing has reached since the rules loaded:".into()];
    for rule in &report.unreached_rules {
        lines.push(format!(
            "  {}: {}: {} ({})",
            rule.domain, rule.rule, rule.summary, rule.source
        ));
    }
    let listed = report.unreached_rules.len();
    if report.unreached_total > listed {
        lines.push(format!("  and {} more", report.unreached_total - listed));
    }
    lines
}
