//! `headgate refused` and `unmatched`, which ask a running server about its clients.

use clap::Args;
use serde::{Deserialize, Serialize};

use super::{common::CommandResult, debug_port::AdminArgs};
use crate::{admin::UnmatchedReport, model::duration::Rounded};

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

#[derive(Args)]
pub(super) struct RefusedArgs {
    #[command(flatten)]
    port: AdminArgs,
    /// List the clients that were served, and that trial limits would have refused
    #[arg(long)]
    trial: bool,
}

impl RefusedArgs {
    pub fn run(self) -> CommandResult {
        let route = if self.trial {
            "refused?trial=true"
        } else {
            "refused"
        };
        let answer: Refusals = self.port.call(route, None)?;
        let lines = match (self.trial, &answer.clients[..]) {
            (false, []) => vec!["This replica has refused no client in the last few minutes.".into()],
            (false, clients) => refusal_table(clients),
            (true, []) => vec![
                "No trial limit would have refused a client of this replica in the last few minutes.".into(),
            ],
            (true, clients) => {
                let heading = "These were served. Trial limits would have refused them:";
                [vec![heading.into()], refusal_table(clients)].concat()
            }
        };
        self.port.show(&answer, &lines)
    }
}

fn refusal_table(clients: &[ListedClient]) -> Vec<String> {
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
            Rounded(unmatched.idle_seconds)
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
