//! `headgate refused` and `unmatched`, which ask a running server about its clients.

use anyhow::{Result, ensure};
use clap::Args;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{common::CommandResult, debug_port::AdminArgs, words::Table};
use crate::{
    admin::{Coverage, UnmatchedGroup, UnmatchedReport},
    model::{duration::Rounded, text::counted},
};

/// One replica's answer, or the fleet's.
#[derive(Serialize, Deserialize)]
struct Scoped<T> {
    #[serde(flatten)]
    answer: T,
    /// How many the fleet's is summed over.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    replicas: Option<u64>,
    #[serde(flatten)]
    coverage: Option<Coverage>,
}

impl<T: Serialize + DeserializeOwned> Scoped<T> {
    fn ask(port: &AdminArgs, route: &str, fleet: bool) -> Result<Self> {
        let scoped: Self = port.call(route, None)?;
        ensure!(
            !fleet || scoped.replicas.is_some(),
            "that replica is of a version before 0.2, and knows nothing of the fleet"
        );
        Ok(scoped)
    }

    fn show(&self, port: &AdminArgs, mut lines: Vec<String>) -> CommandResult {
        if let Some(replicas) = self.replicas {
            lines.push(format!("Summed over {}.", counted(replicas, "replica")));
        }
        port.show_fleet(self, &lines, self.coverage.as_ref())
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    r#override: Option<String>,
    refusals: u64,
    request: serde_json::Value,
}

#[derive(Args)]
pub(super) struct RefusedArgs {
    #[command(flatten)]
    port: AdminArgs,
    /// Sum over every replica
    #[arg(long)]
    fleet: bool,
    /// List the clients that were served, and that trial limits would have refused
    #[arg(long)]
    trial: bool,
}

#[derive(Args)]
pub(super) struct UnmatchedArgs {
    #[command(flatten)]
    port: AdminArgs,
    /// Sum over every replica
    #[arg(long)]
    fleet: bool,
}

impl RefusedArgs {
    pub fn run(self) -> CommandResult {
        let route = format!("refused?trial={}&fleet={}", self.trial, self.fleet);
        let scoped = Scoped::<Refusals>::ask(&self.port, &route, self.fleet)?;
        let (subject, object) = match scoped.replicas.is_some_and(|count| count > 1) {
            true => ("The fleet", "the fleet"),
            false => ("This replica", "this replica"),
        };
        let lines = match (self.trial, &scoped.answer.clients[..]) {
            (false, []) => vec![format!(
                "{subject} has refused no client in the last few minutes."
            )],
            (false, clients) => refusal_table(clients),
            (true, []) => vec![format!(
                "No trial limit would have refused a client of {object} in the last few minutes."
            )],
            (true, clients) => {
                let heading = "These were served. Trial limits would have refused them:";
                [vec![heading.into()], refusal_table(clients)].concat()
            }
        };
        scoped.show(&self.port, lines)
    }
}

fn refusal_table(clients: &[ListedClient]) -> Vec<String> {
    let row = |client: &ListedClient| {
        let descriptor = match &client.r#override {
            Some(limit) => format!("{} (override {limit})", client.descriptor),
            None => client.descriptor.clone(),
        };
        [
            client.refusals.to_string(),
            client.domain.clone(),
            descriptor,
        ]
    };
    let rows = Vec::from_iter(clients.iter().map(row));
    Table::lines(["REFUSALS", "DOMAIN", "DESCRIPTOR"], 1, &rows)
}

impl UnmatchedArgs {
    pub fn run(self) -> CommandResult {
        let route = format!("unmatched?fleet={}", self.fleet);
        let scoped = Scoped::<UnmatchedReport>::ask(&self.port, &route, self.fleet)?;
        let mut lines = descriptor_lines(&scoped.answer);
        lines.push(String::new());
        lines.extend(rule_lines(&scoped.answer));
        scoped.show(&self.port, lines)
    }
}

fn descriptor_lines(report: &UnmatchedReport) -> Vec<String> {
    let group = |it: &'_ UnmatchedGroup| (it.example.clone(), it.others);
    let mut groups = Vec::from_iter(report.groups.iter().map(group));
    if groups.is_empty() {
        // A server of version 0.1 has no groups.
        groups.extend(report.descriptors.iter().map(|it| (it.clone(), 0)));
    }
    if groups.is_empty() {
        return vec!["No unmatched descriptor has come in the last hour.".into()];
    }
    let mut lines = vec!["Descriptors that reached no rule, the most frequent first:".into()];
    for (example, others) in groups {
        let others = match others {
            0 => String::new(),
            others => format!(", and {others} or more like it,"),
        };
        let times = match example.count {
            1 => "once".to_owned(),
            count => format!("{count} times"),
        };
        lines.push(format!(
            "  {}{others} in domain {}: {times}, last {} ago",
            example.descriptor,
            example.domain,
            Rounded(example.idle_seconds)
        ));
        lines.extend(example.reasons.iter().map(|reason| format!("    {reason}")));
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
