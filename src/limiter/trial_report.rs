//! Records the requests that trial limits would have refused.

use std::{
    fmt::Display,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::{
    active::{Active, TrialTotals},
    frequent::Frequent,
    row::{self, Row},
};
use crate::{
    algorithm::Op,
    model::{Micros, Request},
    rules::{NodeId, Rules},
    store::Part,
    telemetry::throttled,
};

const METRIC: &str = "headgate_trial_refusals_total";
/// A series is never dropped, so this bounds those of all the rules that have ever had a trial.
const MOST_SERIES: usize = 1_000;
const OVERFLOW: &str = "_overflow";

#[derive(Default)]
pub(crate) struct TrialReporter {
    /// It holds clients' values, so it is kept only where an operator can ask for it.
    pub most_refused: Option<Frequent>,
    /// The labels of each series: a domain and a rule.
    series: Mutex<HashSet<[String; 2]>>,
}

impl TrialReporter {
    pub(super) fn new(most_refused: Option<Frequent>) -> Self {
        Self {
            most_refused,
            ..Self::default()
        }
    }

    /// Starts each trial's series at zero, so that `increase()` sees its first event.
    pub(super) fn totals_for(&self, rules: &Rules) -> HashMap<NodeId, TrialTotals> {
        let mut series = self.series.lock();
        let mut totals = HashMap::default();
        for (id, _) in rules.nodes().filter(|(_, node)| node.trial.is_some()) {
            let mut labels = [rules.node(rules.root_of(id)).label(), rules.label(id)];
            if series.len() >= MOST_SERIES && !series.contains(&labels) {
                labels = [OVERFLOW.into(), OVERFLOW.into()];
            }
            // The exporter takes a backslash for an escape.
            let [domain, rule] = labels.each_ref().map(|it| it.replace('\\', r"\\"));
            let metric = metrics::counter!(METRIC, "domain" => domain, "rule" => rule);
            metric.increment(0);
            series.insert(labels);
            let refusals = AtomicU64::new(0);
            totals.insert(id, TrialTotals { refusals, metric });
        }
        totals
    }

    /// For a request that was served. `rows` are its trials, and `has_quota_with_room` speaks of
    /// its other rules.
    pub(super) fn record(
        &self,
        active: &Active,
        request: &Request,
        rows: &[Row],
        has_quota_with_room: bool,
        now: Micros,
    ) {
        // A call with a release reports work that is done, and nobody heeds its verdict.
        if row::parts(rows).any(|part| matches!(part.charge.op, Op::Release(_))) {
            return;
        }
        let is_quota = |part: &Part| part.charge.role.quota;
        let has_room = |part: &Part| is_quota(part) && !part.is_over();
        let has_quota_with_room = has_quota_with_room || row::parts(rows).any(has_room);
        let refuses = |part: &Part| part.is_over() && !(is_quota(part) && has_quota_with_room);

        let mut refusing = SmallVec::<[NodeId; 4]>::new();
        for (descriptor, row) in request.descriptors.iter().zip(rows) {
            if !row.part.as_ref().is_some_and(refuses) {
                continue;
            }
            refusing.extend(row.found.rule);
            if let Some(clients) = &self.most_refused {
                let domain = &request.domain;
                let client = active
                    .rules
                    .as_counted(domain, descriptor, &row.found.trail);
                clients.count(&active.rules, domain, &client, now);
            }
        }
        refusing.sort_unstable();
        refusing.dedup();
        for totals in refusing.iter().filter_map(|id| active.trials.get(id)) {
            totals.refusals.fetch_add(1, Relaxed);
            totals.metric.increment(1);
        }
    }
}

pub(super) fn count_skipped(descriptors: usize, cause: impl Display) {
    metrics::counter!("headgate_trial_skipped_total").increment(descriptors as u64);
    throttled!(warn, "a trial limit was skipped: {cause}");
}
