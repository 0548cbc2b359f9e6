//! Lists what is not being limited: descriptors that reach no rule, and the reverse.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{
    limiter::{Active, Limiter, Match, Tracked},
    model::SECOND,
    rules::Rules,
};

const MOST_DESCRIPTORS_LISTED: usize = 20;
const MOST_RULES_LISTED: usize = 100;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct UnmatchedReport {
    /// The most frequent first.
    pub descriptors: Vec<UnmatchedDescriptor>,
    /// The first of the rules that nothing has reached since they were loaded.
    pub unreached_rules: Vec<ListedRule>,
    pub unreached_total: usize,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct UnmatchedDescriptor {
    pub domain: String,
    pub descriptor: String,
    pub count: u64,
    pub idle_seconds: u64,
    pub reasons: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ListedRule {
    pub domain: String,
    pub rule: String,
    pub source: String,
    pub summary: String,
}

impl fmt::Display for ListedRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (domain, rule) = (&self.domain, &self.rule);
        write!(f, "{domain}: {rule}: {} ({})", self.summary, self.source)
    }
}

/// Its cost grows with the rules.
pub(crate) fn unmatched_report(limiter: &Limiter, active: &Active) -> UnmatchedReport {
    let rules = &active.rules;
    let mut report = UnmatchedReport::default();

    let now = limiter.clock.steady();
    let tracked = match &limiter.reporter.most_unmatched {
        Some(frequent) => frequent.list(rules, now, |it| is_still_unmatched(rules, it)),
        None => Vec::new(),
    };
    for tracked in tracked.into_iter().take(MOST_DESCRIPTORS_LISTED) {
        report.descriptors.push(UnmatchedDescriptor {
            descriptor: tracked.descriptor.to_string(),
            count: tracked.count,
            idle_seconds: now.saturating_sub(tracked.last_seen) / SECOND,
            reasons: rules.why_no_limit(&tracked.domain, &tracked.descriptor.entries),
            domain: tracked.domain,
        });
    }

    for (id, node) in rules.limited() {
        if active.totals(id).was_reached() {
            continue;
        }
        report.unreached_total += 1;
        if report.unreached_rules.len() < MOST_RULES_LISTED {
            report.unreached_rules.push(ListedRule {
                domain: rules.node(rules.root_of(id)).key.to_string(),
                rule: rules.label(id),
                source: node.place.short(),
                summary: node.describe(),
            });
        }
    }
    report
}

/// A reload may have given the descriptor a rule.
fn is_still_unmatched(rules: &Rules, tracked: &Tracked) -> bool {
    rules.domain(&tracked.domain).is_none_or(|root| {
        Match::of(rules, root, &tracked.descriptor).is_unmatched(rules, &tracked.descriptor)
    })
}
