//! A replay's report, for a terminal.

use super::report::{LimitReport, Percentiles, Report, RulePeaks, RuleReport};
use crate::model::{duration::Rounded, text::counted};

const MOST_UNREACHED_LISTED: usize = 20;

pub(super) fn lines(report: &Report) -> Vec<String> {
    let mut lines = vec![format!(
        "{} in {}, from {}: {} refused ({})",
        counted(report.requests, "request"),
        Rounded(report.seconds),
        report.from,
        report.refused,
        share(report.refused, report.requests),
    )];
    if report.requests_without_limit > 0 {
        let requests = counted(report.requests_without_limit, "request");
        lines.push(format!(
            "{requests} reached no limit: Envoy sent nothing, or no rule took what it sent"
        ));
    }
    let (reached, unreached): (Vec<_>, Vec<_>) = report.rules.iter().partition(|it| it.clients > 0);
    for rule in reached {
        lines.push(String::new());
        add_rule(&mut lines, rule);
    }
    if !unreached.is_empty() {
        lines.extend([
            String::new(),
            "No request reached these rules, unless another replaced them:".into(),
        ]);
    }
    let listed = unreached.iter().take(MOST_UNREACHED_LISTED);
    lines.extend(listed.map(|rule| format!("  {}", heading(rule))));
    if unreached.len() > MOST_UNREACHED_LISTED {
        lines.push(format!(
            "  and {} more",
            unreached.len() - MOST_UNREACHED_LISTED
        ));
    }
    lines
}

fn share(part: u64, whole: u64) -> String {
    match 100.0 * part as f64 / whole.max(1) as f64 {
        percent if part > 0 && percent < 0.05 => "under 0.1%".into(),
        percent => format!("{percent:.1}%"),
    }
}

fn heading(rule: &RuleReport) -> String {
    format!(
        "{}: {}: {} ({})",
        rule.domain, rule.rule, rule.summary, rule.source
    )
}

fn add_rule(lines: &mut Vec<String>, rule: &RuleReport) {
    lines.push(heading(rule));
    let clients = counted(rule.clients as u64, "client");
    if rule.allowed + rule.refused + rule.shadowed > 0 {
        lines.push(format!(
            "  {} allowed, {} refused; {} of {clients} refused",
            rule.allowed, rule.refused, rule.clients_refused
        ));
    }
    if rule.shadowed > 0 {
        lines.push(format!(
            "  {} over the limit and not enforced, of {}",
            rule.shadowed,
            counted(rule.clients_shadowed as u64, "client")
        ));
    }
    if !rule.most_refused.is_empty() {
        let verb = if rule.refused > 0 {
            "Refused"
        } else {
            "Over the limit"
        };
        lines.push(format!("  {verb} most:"));
    }
    for client in &rule.most_refused {
        let (over, all) = (client.refused + client.shadowed, client.requests);
        lines.push(format!("    {over:>8} of {all:<8} {}", client.client));
    }
    add_peaks(lines, "Peaks under", &rule.peaks, rule.clients);
    if let Some(trial) = &rule.trial {
        let requests = counted(trial.refusals, "served request");
        lines.push(format!("  The trial would have refused {requests}"));
        add_peaks(
            lines,
            "Peaks under the trial of",
            &trial.peaks,
            rule.clients,
        );
    }
}

fn add_peaks(lines: &mut Vec<String>, lead: &str, peaks: &RulePeaks, clients: usize) {
    for limit in &peaks.limits {
        let Percentiles {
            p50,
            p90,
            p99,
            p999,
            max,
        } = limit.peaks;
        lines.push(format!(
            "  {lead} {}: p50 {p50}, p90 {p90}, p99 {p99}, p99.9 {p999}, max {max}",
            limit.limit
        ));
        add_sizes(lines, limit, clients, peaks.limits.len() > 1);
    }
    if !peaks.peaks_are_exact && !peaks.limits.is_empty() {
        lines.push("  The clients at each size are estimates, as a refusal changes what is counted; replay at a size to be sure".into());
    }
}

fn add_sizes(lines: &mut Vec<String>, limit: &LimitReport, clients: usize, has_others: bool) {
    let width = limit.field.len().max(8);
    let by = if has_others { " by this limit" } else { "" };
    lines.push(format!("    {:>width$}  clients refused{by}", limit.field));
    for size in &limit.sizes {
        let refused = size.clients_refused;
        let share = share(refused as u64, clients as u64);
        let mark = if size.size == limit.size {
            ", as written"
        } else {
            ""
        };
        lines.push(format!(
            "    {:>width$}  {refused} ({share}){mark}",
            size.size
        ));
    }
}
