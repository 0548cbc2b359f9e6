//! Sums up a replay, as `--json` prints it.

use std::{cmp::Reverse, collections::BTreeMap};

use serde::Serialize;

use super::{
    events::Subject,
    read::{Reading, Skipped},
    tally::{Client, SubjectTally, Tally},
    timeline::Series,
};
use crate::{
    algorithm::{Algorithm, Limit, Policy},
    limiter::Active,
    model::{Micros, SECOND, text::counted},
    rules::Rules,
};

const MOST_REFUSED_LISTED: usize = 10;

#[derive(Serialize)]
pub(super) struct Report {
    pub requests: u64,
    pub refused: u64,
    /// Those that reached no limit, and made no call after the response.
    pub requests_without_limit: u64,
    pub skipped_lines: u64,
    pub first_skipped: Vec<Skipped>,
    /// The times of the first request and of the last.
    pub from: String,
    pub to: String,
    pub seconds: u64,
    pub rules: Vec<RuleReport>,
    pub unmatched_descriptors: u64,
    /// For each header that Envoy reads and the log lacks, the requests that needed it.
    pub missing_headers: BTreeMap<String, u64>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct RuleReport {
    pub domain: String,
    /// Its path, or `override` for the overrides of a domain.
    pub rule: String,
    pub source: String,
    pub summary: String,
    pub allowed: u64,
    pub refused: u64,
    /// Over its limit, but not enforced.
    pub shadowed: u64,
    pub clients: usize,
    pub clients_refused: usize,
    pub clients_shadowed: usize,
    pub most_refused: Vec<RefusedClient>,
    #[serde(flatten)]
    pub peaks: RulePeaks,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trial: Option<TrialReport>,
    #[serde(skip)]
    pub subject: Subject,
}

#[derive(Serialize)]
pub(super) struct TrialReport {
    /// The requests that were served, and that it would have refused.
    pub refusals: u64,
    #[serde(flatten)]
    pub peaks: RulePeaks,
}

#[derive(Serialize)]
pub(super) struct RulePeaks {
    pub limits: Vec<LimitReport>,
    /// If not, other sizes would change what the request's other rules let through.
    pub peaks_are_exact: bool,
}

#[derive(Serialize)]
pub(super) struct RefusedClient {
    pub client: String,
    pub requests: u64,
    pub refused: u64,
    pub shadowed: u64,
}

#[derive(Serialize)]
pub(super) struct LimitReport {
    pub limit: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The field that its size is written in.
    pub field: &'static str,
    pub size: u64,
    pub peaks: Percentiles,
    pub sizes: Vec<Size>,
}

#[derive(Clone, Copy, Serialize)]
pub(super) struct Percentiles {
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
}

#[derive(Serialize)]
pub(super) struct Size {
    pub size: u64,
    /// Those whose peak is above it.
    pub clients_refused: usize,
}

impl Report {
    pub fn new(active: &Active, tally: &Tally, reading: &Reading) -> Self {
        let rules = &active.rules;
        let stated = rules.limited().map(|(id, _)| Subject::Rule(id));
        let overrides = rules.nodes().map(|(id, _)| Subject::Override(id));
        let overrides = overrides.filter(|it| tally.subjects.contains_key(it));
        let sum = |series: &Series| series.iter().sum();
        let (first, last) = (tally.timeline.first, tally.timeline.last);
        let missing = reading.gaps.missing_headers();
        Self {
            requests: sum(&tally.requests),
            refused: sum(&tally.refusals),
            requests_without_limit: tally.requests_without_limit,
            skipped_lines: reading.skipped_lines,
            first_skipped: reading.first_skipped.clone(),
            from: rfc_3339(first),
            to: rfc_3339(last),
            seconds: (last - first).div_ceil(SECOND),
            rules: Vec::from_iter(
                stated
                    .chain(overrides)
                    .map(|it| RuleReport::new(active, tally, it)),
            ),
            unmatched_descriptors: tally.unmatched.total,
            missing_headers: missing.map(|(name, count)| (name.into(), count)).collect(),
            warnings: warnings(rules, tally, reading),
        }
    }
}

fn rfc_3339(time: Micros) -> String {
    let time = jiff::Timestamp::from_microsecond(time as i64);
    time.map(|it| it.to_string()).unwrap_or_default()
}

fn warnings(rules: &Rules, tally: &Tally, reading: &Reading) -> Vec<String> {
    let mut warnings = Vec::new();
    if reading.skipped_lines > 0 {
        let lines = counted(reading.skipped_lines, "line");
        let unshown = match rules.has_secrets() {
            true => "; their text is not shown, as it may hold a secret",
            false => "",
        };
        warnings.push(format!("{lines} could not be read{unshown}"));
        warnings.extend(reading.first_skipped.iter().map(Skipped::describe));
    }
    for (gap, requests) in reading.gaps.all() {
        warnings.push(format!("for {}, {gap}", counted(requests, "request")));
    }
    warnings.extend(tally.unmatched.describe());
    warnings
}

impl RuleReport {
    fn new(active: &Active, tally: &Tally, subject: Subject) -> Self {
        let (Subject::Rule(id) | Subject::Trial(id) | Subject::Override(id)) = subject;
        let (rules, unreached) = (&active.rules, SubjectTally::default());
        let node = rules.node(id);
        let of = |subject| tally.subjects.get(&subject).unwrap_or(&unreached);
        let own = of(subject);
        let clients = || own.clients.values();
        let mut report = Self {
            domain: rules.node(rules.root_of(id)).label(),
            rule: rules.label(id),
            source: node.place.short(),
            summary: node.describe(),
            allowed: own.allowed,
            refused: own.refused,
            shadowed: own.shadowed,
            clients: own.clients.len().max(of(Subject::Trial(id)).clients.len()),
            clients_refused: clients().filter(|it| it.refused > 0).count(),
            clients_shadowed: clients().filter(|it| it.shadowed > 0).count(),
            most_refused: most_refused(own),
            peaks: RulePeaks::new(node.policy().map(AsRef::as_ref), own),
            trial: active.trial_refusals(id).map(|refusals| TrialReport {
                refusals,
                peaks: RulePeaks::new(node.trial.as_deref(), of(Subject::Trial(id))),
            }),
            subject,
        };
        if subject == Subject::Override(id) {
            report.rule = "override".into();
            report.source = "request".into();
            report.summary = "the overrides that Envoy sent".into();
        }
        report
    }
}

fn most_refused(subject: &SubjectTally) -> Vec<RefusedClient> {
    let over = |client: &Client| client.refused + client.shadowed;
    let mut clients = Vec::from_iter(subject.clients.iter().filter(|(_, it)| over(it) > 0));
    clients.sort_unstable_by_key(|(name, client)| (Reverse(over(client)), *name));
    let listed = clients.into_iter().take(MOST_REFUSED_LISTED);
    Vec::from_iter(listed.map(|(name, client)| RefusedClient {
        client: name.to_string(),
        requests: client.requests,
        refused: client.refused,
        shadowed: client.shadowed,
    }))
}

impl RulePeaks {
    fn new(policy: Option<&Policy>, subject: &SubjectTally) -> Self {
        let limits = policy.iter().flat_map(|it| &it.limits).enumerate();
        let limits = limits.map(|(index, limit)| {
            let peaks = subject
                .clients
                .values()
                .filter_map(|it| it.peaks.sizes.get(index));
            LimitReport::new(limit, peaks.copied().collect())
        });
        Self {
            limits: limits.collect(),
            peaks_are_exact: !subject.has_estimated_peaks,
        }
    }
}

impl LimitReport {
    fn new(limit: &Limit, mut peaks: Vec<u64>) -> Self {
        peaks.sort_unstable();
        // The smallest peak that so many clients in a thousand are within.
        let per_mille = |share: usize| {
            let rank = (peaks.len() * share).div_ceil(1_000);
            rank.checked_sub(1).map_or(0, |index| peaks[index])
        };
        let [p50, p90, p99, p999, max] = [500, 900, 990, 999, 1_000].map(per_mille);
        // No rule may have a burst of 0.
        let least = u64::from(matches!(limit.algorithm, Algorithm::Gcra { .. }));
        let mut sizes = vec![p50, p90, p99, p999, max];
        sizes.retain(|size| !peaks.is_empty() && *size >= least);
        sizes.push(limit.capacity());
        sizes.sort_unstable();
        sizes.dedup();
        let at = |size| Size {
            size,
            clients_refused: peaks.len() - peaks.partition_point(|peak| *peak <= size),
        };
        Self {
            limit: limit.to_string(),
            name: limit.name.as_deref().map(Into::into),
            field: match limit.algorithm {
                Algorithm::Gcra { .. } => "burst",
                Algorithm::InFlight => "in_flight",
                _ => "requests_per_unit",
            },
            size: limit.capacity(),
            peaks: Percentiles {
                p50,
                p90,
                p99,
                p999,
                max,
            },
            sizes: sizes.into_iter().map(at).collect(),
        }
    }
}
