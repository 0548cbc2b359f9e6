//! Keeps track of what is not being limited: descriptors that reach no rule, and the reverse.

use metrics::Counter;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::{
    Active, Limiter,
    frequent::{Frequent, Tracked},
    matching::{self, Match},
};
use crate::{
    model::{Descriptor, Request, SECOND},
    rules::Rules,
    telemetry::Count,
};

const METRIC: &str = "headgate_unmatched_descriptors_total";
/// A label is never dropped. Each kind has its own cap, so that clients cannot crowd out the rules.
const MOST_LOADED_DOMAINS: usize = 1_000;
const MOST_UNKNOWN_DOMAINS: usize = 100;
const LONGEST_UNKNOWN_DOMAIN: usize = 128;
const OVERFLOW: &str = "_overflow";

const MOST_DESCRIPTORS_LISTED: usize = 20;
const MOST_RULES_LISTED: usize = 100;

pub(crate) struct Unmatched {
    pub total: Count,
    labels: RwLock<Labels>,
    /// It holds clients' values, so it is kept only where an operator can ask for it.
    frequent: Option<Frequent>,
}

#[derive(Default)]
struct Labels {
    counters: foldhash::HashMap<String, Counter>,
    /// How many of those were added for a domain that was not loaded.
    unknown: usize,
}

impl Labels {
    fn add(&mut self, domain: &str) -> &Counter {
        let entry = self.counters.entry(domain.to_owned());
        entry.or_insert_with(|| metrics::counter!(METRIC, "domain" => domain.to_owned()))
    }

    fn has_room_for_unknown(&self, domain: &str) -> bool {
        let is_plain = domain.len() <= LONGEST_UNKNOWN_DOMAIN && domain.chars().all(is_plain);
        is_plain && self.unknown < MOST_UNKNOWN_DOMAINS
    }
}

/// The exporter takes a backslash for an escape, so two such names could become one label.
fn is_plain(character: char) -> bool {
    !character.is_control() && !matches!(character, '\\' | '"')
}

impl Unmatched {
    pub(super) fn new(keeps_descriptors: bool) -> Self {
        Self {
            total: Count::default(),
            labels: RwLock::default(),
            frequent: keeps_descriptors.then(Frequent::default),
        }
    }

    /// Starts each domain's series at zero, so that `increase()` sees its first event.
    pub(super) fn add_domains(&self, rules: &Rules) {
        let mut labels = self.labels.write();
        labels.add(OVERFLOW).increment(0);
        for domain in rules.domain_names() {
            if labels.counters.len() - labels.unknown > MOST_LOADED_DOMAINS {
                break;
            }
            labels.add(domain).increment(0);
        }
    }

    fn count(&self, rules: &Rules, domain: &str, amount: u64) {
        self.total.add(amount);
        let labels = self.labels.read();
        if let Some(counter) = labels.counters.get(domain) {
            return counter.increment(amount);
        }
        if rules.domain(domain).is_some() || !labels.has_room_for_unknown(domain) {
            if let Some(overflow) = labels.counters.get(OVERFLOW) {
                overflow.increment(amount);
            }
            return;
        }
        drop(labels);

        // Another thread may have added this label, or taken the last room, meanwhile.
        let mut labels = self.labels.write();
        let label = if labels.counters.contains_key(domain) {
            domain
        } else if labels.has_room_for_unknown(domain) {
            labels.unknown += 1;
            domain
        } else {
            OVERFLOW
        };
        labels.add(label).increment(amount);
    }
}

/// A rule with neither a limit nor nested rules is there to exempt what it matches.
pub(super) fn is_unmatched(rules: &Rules, descriptor: &Descriptor, found: &Match) -> bool {
    if found.rule.is_some() || found.is_override() {
        return false;
    }
    let is_whole = found.trail.len() == descriptor.entries.len();
    let last = found.trail.last().map(|id| rules.node(*id));
    let is_exempt = is_whole && last.is_some_and(|rule| rule.children.is_empty());
    !is_exempt
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct UnmatchedReport {
    /// The most frequent first.
    pub descriptors: Vec<UnmatchedDescriptor>,
    /// The first of the rules that nothing has reached since they were loaded.
    pub unreached_rules: Vec<UnreachedRule>,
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
pub(crate) struct UnreachedRule {
    pub domain: String,
    pub rule: String,
    pub source: String,
    pub summary: String,
}

impl Limiter {
    /// Records the descriptors of a prepared request that have nothing to count.
    pub(super) fn note_uncounted(&self, active: &Active, request: &Request, matches: &[Match]) {
        let mut unmatched = 0;
        for (descriptor, found) in request.descriptors.iter().zip(matches) {
            if let (Some(rule), None) = (found.rule, &found.policy) {
                active.slot(rule).note_reached();
            } else if is_unmatched(&active.rules, descriptor, found) {
                unmatched += 1;
                if let Some(frequent) = &self.unmatched.frequent {
                    frequent.count(&request.domain, descriptor, self.clock.steady());
                }
            }
        }
        if unmatched > 0 {
            self.unmatched
                .count(&active.rules, &request.domain, unmatched);
        }
    }

    /// Its cost grows with the rules.
    pub(crate) fn unmatched_report(&self, active: &Active) -> UnmatchedReport {
        let rules = &active.rules;
        let mut report = UnmatchedReport::default();

        let now = self.clock.steady();
        let tracked = match &self.unmatched.frequent {
            Some(frequent) => frequent.list(rules, now, |it| is_still_unmatched(rules, it)),
            None => Vec::new(),
        };
        for tracked in tracked.into_iter().take(MOST_DESCRIPTORS_LISTED) {
            report.descriptors.push(UnmatchedDescriptor {
                descriptor: tracked.descriptor.to_string(),
                count: tracked.count,
                idle_seconds: now.saturating_sub(tracked.last_seen) / SECOND,
                reasons: reasons(rules, &tracked),
                domain: tracked.domain,
            });
        }

        for (id, node) in rules.limited() {
            if active.slot(id).was_reached() {
                continue;
            }
            report.unreached_total += 1;
            if report.unreached_rules.len() < MOST_RULES_LISTED {
                report.unreached_rules.push(UnreachedRule {
                    domain: rules.node(rules.root_of(id)).key.to_string(),
                    rule: rules.label(id),
                    source: node.place.short(),
                    summary: node.describe(),
                });
            }
        }
        report
    }
}

/// A reload may have given the descriptor a rule.
fn is_still_unmatched(rules: &Rules, tracked: &Tracked) -> bool {
    let matches = matching::match_all(rules, rules.domain(&tracked.domain), &tracked.request());
    let is_miss = |found| is_unmatched(rules, &tracked.descriptor, found);
    matches.iter().all(is_miss)
}

fn reasons(rules: &Rules, tracked: &Tracked) -> Vec<String> {
    let Some(root) = rules.domain(&tracked.domain) else {
        return vec![rules.why_no_domain(&tracked.domain)];
    };
    let entries = &tracked.descriptor.entries;
    rules.why_no_limit(root, entries, &rules.walk(root, entries))
}
