//! `headgate usage`, `reset`, `refused` and `unmatched`, which ask a running server about its clients.

use std::process::ExitCode;

use clap::Args;
use serde::{Deserialize, Serialize};

use super::{
    common::{CommandResult, Subject, remark},
    debug_port::{AdminArgs, body_of},
    exception, words,
};
use crate::admin::{CounterAction, UnmatchedReport, Usage};

#[derive(Args)]
pub(super) struct CounterArgs {
    #[command(flatten)]
    subject: Subject,
    #[command(flatten)]
    port: AdminArgs,
}

#[derive(Serialize, Deserialize)]
struct Usages {
    descriptors: Vec<Usage>,
}

impl CounterArgs {
    pub fn run(self, action: CounterAction) -> CommandResult {
        let route = match action {
            CounterAction::Read => "usage",
            CounterAction::Reset => "reset",
        };
        let answer: Usages = self.port.call(route, Some(body_of(self.subject)?))?;
        let lines = answer
            .descriptors
            .iter()
            .flat_map(|it| in_words(it, action));
        self.port.show(&answer, &Vec::from_iter(lines))?;
        for warning in answer.descriptors.iter().flat_map(|it| &it.warnings) {
            remark("warning", warning);
        }

        let lacks_a_counter = answer.descriptors.iter().any(|it| it.counter.is_none());
        if action == CounterAction::Reset && lacks_a_counter {
            return Ok(ExitCode::FAILURE);
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn in_words(usage: &Usage, action: CounterAction) -> Vec<String> {
    let mut lines = vec![heading(usage, action)];
    if let (Some(rule), Some(source)) = (&usage.rule, &usage.source) {
        lines.push(format!("  rule     {rule} ({source})"));
    }
    if let Some(counter) = &usage.counter {
        lines.push(format!("  counter  {counter}"));
    }
    for limit in &usage.limits {
        lines.push(format!("  limit    {}", words::usage(limit)));
    }
    if let Some(own) = &usage.exception {
        lines.push(format!("  exception {}", exception::summary(own)));
    }
    for reason in &usage.reasons {
        lines.push(format!("  no counter: {reason}"));
    }
    lines
}

fn heading(usage: &Usage, action: CounterAction) -> String {
    let descriptor = &usage.descriptor;
    if action == CounterAction::Read || usage.counter.is_none() {
        return descriptor.clone();
    }
    let lifted_blocks = usage.limits.iter().filter_map(|it| it.lifted_block_seconds);
    if let Some(seconds) = lifted_blocks.max() {
        let left = words::duration(seconds);
        return format!("{descriptor} was reset: lifted a block with {left} to go");
    }
    match usage.cleared() {
        None => format!("{descriptor} was reset"),
        Some(0) => format!("{descriptor} had nothing to clear; is it spelled as Envoy sends it?"),
        Some(1) => format!("{descriptor} was reset: cleared 1 hit"),
        Some(hits) => format!("{descriptor} was reset: cleared {hits} hits"),
    }
}

#[derive(Serialize, Deserialize)]
struct Refusals {
    clients: Vec<ListedClient>,
}

#[derive(Serialize, Deserialize)]
struct ListedClient {
    domain: String,
    descriptor: String,
    refusals: u64,
    request: serde_json::Value,
}

pub(super) fn refused(port: &AdminArgs) -> CommandResult {
    let answer: Refusals = port.call("refused", None)?;
    port.show(&answer, &refusal_table(&answer.clients))
}

fn refusal_table(clients: &[ListedClient]) -> Vec<String> {
    if clients.is_empty() {
        return vec!["This replica has refused no client in the last few minutes.".into()];
    }
    let widths = clients.iter().map(|client| client.domain.chars().count());
    let width = widths.fold("DOMAIN".len(), usize::max);
    let mut lines = vec![format!("REFUSALS  {:width$}  DESCRIPTOR", "DOMAIN")];
    for client in clients {
        lines.push(format!(
            "{:>8}  {:width$}  {}",
            client.refusals, client.domain, client.descriptor
        ));
    }
    lines
}

pub(super) fn unmatched(port: &AdminArgs) -> CommandResult {
    let report: UnmatchedReport = port.call("unmatched", None)?;
    let mut lines = descriptor_lines(&report);
    lines.push(String::new());
    lines.extend(rule_lines(&report));
    port.show(&report, &lines)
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
        lines.push(format!("  {rule}"));
    }
    let listed = report.unreached_rules.len();
    if report.unreached_total > listed {
        lines.push(format!("  and {} more", report.unreached_total - listed));
    }
    lines
}
