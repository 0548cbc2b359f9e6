//! `headgate replicas`.

use std::{cmp::Reverse, collections::BTreeMap};

use serde::{Deserialize, Serialize};

use super::{common::CommandResult, debug_port::AdminArgs, words::Table};
use crate::{
    admin::{Coverage, Replica},
    model::duration::Rounded,
};

const UNSEEN: &str = "Not seen here: replicas of an older version (before 0.2), with no admin token or \
    with SHARE_SUMMARY=false, and those whose summary Redis refuses.";

#[derive(Serialize, Deserialize)]
struct Replicas {
    replicas: Vec<Replica>,
    answered_by: String,
    #[serde(flatten)]
    coverage: Coverage,
}

pub(super) fn run(port: &AdminArgs) -> CommandResult {
    let answer: Replicas = port.call("replicas", None)?;
    let replicas = &answer.replicas;
    let headings = [
        "CALLS/S",
        "REFUSED/S",
        "UNMATCHED/S",
        "NAME",
        "VERSION",
        "RULES",
        "UP FOR",
        "STATE",
    ];
    let mut lines = Table::lines(headings, 3, &Vec::from_iter(replicas.iter().map(row_of)));
    lines.push(String::new());
    for replica in replicas {
        let problem = replica.problem.iter();
        lines.extend(problem.map(|it| format!("{} fails its health check: {it}.", replica.name)));
    }
    let mut differences = differences(replicas, "rules", rules_of);
    differences.extend(self::differences(replicas, "version", |it| &it.version));
    differences.extend(self::differences(replicas, "CACHE_KEY_FORMAT", |it| {
        &it.key_format
    }));
    if differences.is_empty() && replicas.len() > 1 {
        lines.push(format!(
            "All {} have the same rules and version.",
            replicas.len()
        ));
    }
    lines.extend(differences);
    lines.push(UNSEEN.into());
    port.show_fleet(&answer, &lines, Some(&answer.coverage))
}

fn rules_of(replica: &Replica) -> &str {
    replica.rules_hash.as_deref().unwrap_or("none")
}

fn row_of(replica: &Replica) -> [String; 8] {
    let rates = replica.rates;
    [
        format!("{:.1}", rates.calls),
        format!("{:.1}", rates.refused),
        format!("{:.1}", rates.unmatched),
        replica.name.clone(),
        replica.version.clone(),
        rules_of(replica).to_owned(),
        Rounded(replica.uptime_seconds).to_string(),
        replica.state.clone(),
    ]
}

/// Names those that are not as most are. In a tie it names all.
fn differences(replicas: &[Replica], what: &str, value_of: fn(&Replica) -> &str) -> Vec<String> {
    let mut groups = BTreeMap::<_, Vec<&str>>::new();
    for replica in replicas {
        groups
            .entry(value_of(replica))
            .or_default()
            .push(&replica.name);
    }
    let mut groups = Vec::from_iter(groups);
    groups.sort_by_key(|(_, names)| Reverse(names.len()));
    let [(usual, most), (_, next), ..] = &groups[..] else {
        return Vec::new();
    };
    let has_majority = most.len() > next.len();
    let sentence = |(value, names): &(&str, Vec<&str>)| {
        let verb = if names.len() == 1 {
            "differs in its"
        } else {
            "differ in their"
        };
        let contrast = match has_majority {
            true => format!(", where {} others have {usual}", most.len()),
            false => String::new(),
        };
        format!("{} {verb} {what}: {value}{contrast}.", names.join(", "))
    };
    groups
        .iter()
        .skip(has_majority.into())
        .map(sentence)
        .collect()
}
