//! A replay's report, as one page that needs no network.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use anyhow::Result;
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::Serialize;
use sha2::{Digest, Sha256};

use super::{
    events::Subject,
    report::{Report, RulePeaks, RuleReport},
    tally::{SubjectTally, Tally},
    timeline::Series,
};
use crate::model::{SECOND, text::on_one_line};

const PAGE: &str = include_str!("page/report.html");
const STYLE: &str = include_str!("page/report.css");
const SCRIPT: &str = include_str!("page/report.js");
/// For each limit, so many clients with the highest peaks are named. The others are counted.
const MOST_NAMED: usize = 5_000;

#[derive(Serialize)]
struct Data<'r> {
    requests: &'r Series,
    refusals: &'r Series,
    /// Of the first interval, in Unix seconds.
    start: u64,
    interval: u64,
    warnings: Vec<String>,
    sections: Vec<Section<'r>>,
    unreached: Vec<String>,
}

/// A rule's limits in force, or those on trial.
#[derive(Serialize)]
struct Section<'r> {
    title: String,
    about: String,
    /// `None` unless it is a trial.
    trial_refusals: Option<u64>,
    allowed: u64,
    refused: u64,
    shadowed: u64,
    over_time: &'r Series,
    #[serde(flatten)]
    peaks: &'r RulePeaks,
    /// All its clients: a peak for each limit, and how many have just those.
    groups: Vec<(&'r [u64], u64)>,
    named: Vec<Named<'r>>,
}

#[derive(Serialize)]
struct Named<'r> {
    name: String,
    requests: u64,
    over: u64,
    peaks: &'r [u64],
}

pub(super) fn page(report: &Report, tally: &Tally) -> Result<String> {
    let (mut sections, mut unreached) = (Vec::new(), Vec::new());
    for rule in &report.rules {
        let in_force = tally.subjects.get(&rule.subject);
        sections.extend(in_force.map(|it| Section::new(rule, &rule.peaks, it)));
        if let (Subject::Rule(id), Some(trial)) = (rule.subject, &rule.trial)
            && let Some(tried) = tally.subjects.get(&Subject::Trial(id))
        {
            sections.push(Section {
                trial_refusals: Some(trial.refusals),
                ..Section::new(rule, &trial.peaks, tried)
            });
        }
        if rule.clients == 0 {
            unreached.push(title_of(rule));
        }
    }
    let data = Data {
        requests: &tally.requests,
        refusals: &tally.refusals,
        start: tally.timeline.start() / SECOND,
        interval: tally.timeline.interval / SECOND,
        warnings: report.warnings.iter().map(|it| on_one_line(it)).collect(),
        sections,
        unreached,
    };
    // With no `<`, a client's text cannot end the element that holds it.
    let data = serde_json::to_string(&data)?.replace('<', r"\u003c");
    let hash = |text| BASE64_STANDARD.encode(Sha256::digest(text));
    let policy = format!(
        "default-src 'none'; img-src data:; style-src 'sha256-{}'; script-src 'sha256-{}'",
        hash(STYLE),
        hash(SCRIPT)
    );
    // The data comes last, as it may hold any of these marks.
    Ok(PAGE
        .replace("{policy}", &policy)
        .replace("{style}", STYLE)
        .replace("{script}", SCRIPT)
        .replacen("{data}", &data, 1))
}

fn title_of(rule: &RuleReport) -> String {
    on_one_line(&format!("{}: {}", rule.domain, rule.rule))
}

impl<'r> Section<'r> {
    fn new(rule: &RuleReport, peaks: &'r RulePeaks, subject: &'r SubjectTally) -> Self {
        let mut groups = BTreeMap::<&[u64], u64>::new();
        for client in subject.clients.values() {
            *groups.entry(&client.peaks.sizes).or_default() += 1;
        }
        Self {
            title: title_of(rule),
            about: on_one_line(&format!("{} ({})", rule.summary, rule.source)),
            trial_refusals: None,
            allowed: subject.allowed,
            refused: subject.refused,
            shadowed: subject.shadowed,
            over_time: &subject.over_time,
            peaks,
            groups: groups.into_iter().collect(),
            named: named(subject, peaks.limits.len()),
        }
    }
}

/// With no limits, and so no peaks, they are those that were refused most.
fn named(subject: &SubjectTally, limits: usize) -> Vec<Named<'_>> {
    let mut chosen = BTreeSet::new();
    for index in 0..limits.max(1) {
        let ranked = subject.clients.iter().map(|(name, client)| {
            let peak = client.peaks.sizes.get(index).copied();
            (
                Reverse(peak.unwrap_or(client.refused + client.shadowed)),
                name,
            )
        });
        let mut ranked = Vec::from_iter(ranked.filter(|(Reverse(rank), _)| *rank > 0));
        if ranked.len() > MOST_NAMED {
            ranked.select_nth_unstable(MOST_NAMED);
        }
        chosen.extend(ranked.into_iter().take(MOST_NAMED).map(|(_, name)| name));
    }
    let named = chosen.into_iter().map(|name| {
        let client = &subject.clients[name];
        Named {
            name: on_one_line(name),
            requests: client.requests,
            over: client.refused + client.shadowed,
            peaks: &client.peaks.sizes,
        }
    });
    named.collect()
}
