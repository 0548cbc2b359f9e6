//! Counts the descriptors that reach no rule, by their domain.

use metrics::Counter;
use parking_lot::RwLock;

use crate::{rules::Rules, telemetry::Count};

const METRIC: &str = "headgate_unmatched_descriptors_total";
/// A label is never dropped. Each kind has its own cap, so that clients cannot crowd out the rules.
const MOST_LOADED_DOMAINS: usize = 1_000;
const MOST_UNKNOWN_DOMAINS: usize = 100;
const LONGEST_UNKNOWN_DOMAIN: usize = 128;
const OVERFLOW: &str = "_overflow";

#[derive(Default)]
pub(crate) struct Unmatched {
    pub total: Count,
    labels: RwLock<Labels>,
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

    pub(super) fn count(&self, rules: &Rules, domain: &str, amount: u64) {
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
