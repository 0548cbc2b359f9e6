//! Lists what is not being limited: descriptors that reach no rule, and the reverse.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{
    limiter::{Active, Frequent, Limiter, Match, Tracked},
    model::{Descriptor, SECOND},
    rules::{NodeId, Rules},
};

pub(super) const MOST_DESCRIPTORS_LISTED: usize = 20;
const MOST_RULES_LISTED: usize = 100;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct UnmatchedReport {
    /// The most frequent first, as are the groups.
    pub descriptors: Vec<UnmatchedDescriptor>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<UnmatchedGroup>,
    /// The first of the rules that nothing has reached since they were loaded.
    pub unreached_rules: Vec<ListedRule>,
    pub unreached_total: usize,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct UnmatchedDescriptor {
    pub domain: String,
    pub descriptor: String,
    pub count: u64,
    pub idle_seconds: u64,
    pub reasons: Vec<String>,
}

/// The descriptors that have the same keys, and miss for the same reason.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct UnmatchedGroup {
    pub keys: Vec<String>,
    /// How many entries have a rule, and whether the next one's key does.
    pub matched_entries: usize,
    pub has_known_key: bool,
    /// How many other descriptors are known to be in it. There may be more.
    pub others: usize,
    /// The most frequent one, with the count and the age of the whole group.
    #[serde(flatten)]
    pub example: UnmatchedDescriptor,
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
    let mut report = unmatched_descriptors(limiter, &active.rules, |it| it.descriptor.clone());
    report.add_unreached(active, |_| false);
    report
}

/// Without the rules that nothing has reached. `shown` gives the text of a descriptor.
pub(super) fn unmatched_descriptors(
    limiter: &Limiter,
    rules: &Rules,
    shown: impl Fn(&Tracked) -> Descriptor,
) -> UnmatchedReport {
    let mut report = UnmatchedReport::default();
    let reporter = &limiter.reporter;
    let (Some(descriptors), Some(kinds)) = (&reporter.most_unmatched, &reporter.kinds_of_unmatched)
    else {
        return report;
    };
    let now = limiter.clock.steady();
    let list = |table: &Frequent| table.list(rules, now, |it| is_still_unmatched(rules, it));
    let describe = |example: &Tracked, counted: &Tracked| {
        let descriptor = shown(example);
        UnmatchedDescriptor {
            domain: example.domain.clone(),
            descriptor: descriptor.to_string(),
            count: counted.count,
            idle_seconds: now.saturating_sub(counted.last_seen) / SECOND,
            reasons: rules.why_no_limit(&example.domain, &descriptor.entries),
        }
    };
    let tracked = list(descriptors);
    let first = tracked.iter().take(MOST_DESCRIPTORS_LISTED);
    report.descriptors.extend(first.map(|it| describe(it, it)));

    let kind_of = |it: &Tracked| kinds.hash(rules, &it.domain, &it.descriptor);
    let tracked = Vec::from_iter(tracked.iter().map(|it| (kind_of(it), it)));
    for group in list(kinds).iter().take(MOST_DESCRIPTORS_LISTED) {
        let (kind, entries) = (kind_of(group), &group.descriptor.entries);
        let mut members = tracked.iter().filter(|it| it.0 == kind).map(|it| it.1);
        let example = members.next().unwrap_or(group);
        let (matched_entries, has_known_key) = rules.kind_of_miss(&group.domain, entries);
        report.groups.push(UnmatchedGroup {
            keys: entries.iter().map(|it| it.key.clone()).collect(),
            matched_entries,
            has_known_key,
            others: members.count(),
            example: describe(example, group),
        });
    }
    report
}

impl UnmatchedReport {
    pub(super) fn add_unreached(
        &mut self,
        active: &Active,
        is_reached_elsewhere: impl Fn(NodeId) -> bool,
    ) {
        let rules = &active.rules;
        for (id, node) in rules.limited() {
            if active.totals(id).was_reached() || is_reached_elsewhere(id) {
                continue;
            }
            self.unreached_total += 1;
            if self.unreached_rules.len() < MOST_RULES_LISTED {
                self.unreached_rules.push(ListedRule {
                    domain: rules.node(rules.root_of(id)).key.to_string(),
                    rule: rules.label(id),
                    source: node.place.short(),
                    summary: node.describe(),
                });
            }
        }
    }
}

/// A reload may have given the descriptor a rule.
fn is_still_unmatched(rules: &Rules, tracked: &Tracked) -> bool {
    rules.domain(&tracked.domain).is_none_or(|root| {
        Match::of(rules, root, &tracked.descriptor).is_unmatched(rules, &tracked.descriptor)
    })
}
