//! What a replica tells the others. Other versions read it, so a field may be added but not changed.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    admin::{
        refused::{Refusals, RefusedClient, refused_clients},
        unmatched::{UnmatchedDescriptor, UnmatchedGroup, unmatched_descriptors},
    },
    limiter::{Limiter, Tracked},
    rules::{NodeId, Rules},
};

/// The parts below, with the replica's own few texts, stay within it.
const MOST_BYTES: usize = 32 << 10;
const REFUSED_BYTES: usize = 7 << 10;
/// For each of three lists.
const OTHER_LIST_BYTES: usize = 4 << 10;
/// Each takes up to 11 bytes.
const MOST_REACHED_RULES: usize = 800;
const LONGEST_TEXT: usize = 256;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Replica {
    pub name: String,
    /// Drawn at each start, since a name need not be unique.
    pub id: String,
    pub version: String,
    /// `None` until rules have loaded.
    pub rules_hash: Option<String>,
    /// As in "3 rules in 1 domain".
    pub rules: String,
    pub rules_loaded_at: Option<u64>,
    /// Its `CACHE_KEY_FORMAT`. Replicas that differ in it count apart.
    pub key_format: String,
    /// The worst of what is true, in a few words, or `healthy`.
    pub state: String,
    /// What its health check answers, and why it fails.
    pub healthy: bool,
    pub problem: Option<String>,
    pub uptime_seconds: u64,
    pub rates: Rates,
    /// Set by the reader, if its summary is overdue.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub silent_seconds: Option<u64>,
}

impl Replica {
    pub(super) fn note_silence(&mut self, length: Duration) {
        self.silent_seconds = Some(length.as_secs());
        self.state = format!("silent for {}s", length.as_secs());
        (self.healthy, self.rates) = (false, Rates::default());
    }
}

/// For each of the last few seconds: calls, and descriptors by their answers.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Rates {
    pub calls: f64,
    pub failed_calls: f64,
    pub allowed: f64,
    pub refused: f64,
    pub shadowed: f64,
    pub unmatched: f64,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Summary {
    pub replica: Replica,
    #[serde(default)]
    pub refused: Vec<RefusedClient>,
    #[serde(default)]
    pub refused_by_trials: Vec<RefusedClient>,
    #[serde(default)]
    pub unmatched: Vec<UnmatchedDescriptor>,
    #[serde(default)]
    pub unmatched_groups: Vec<UnmatchedGroup>,
    /// The marks of the rules that it has reached. `None` if they are too many.
    #[serde(default)]
    pub reached: Option<Vec<u32>>,
}

/// Stands for a rule's domain and path, which are the same on every replica.
pub(super) fn mark_of(rules: &Rules, id: NodeId) -> u32 {
    let domain = &rules.node(rules.root_of(id)).key;
    crc32fast::hash(format!("{domain}\n{}", rules.label(id)).as_bytes())
}

impl Summary {
    /// Its cost grows with the rules.
    pub fn of(limiter: &Limiter, mut replica: Replica) -> Self {
        for text in replica.problem.iter_mut().chain([&mut replica.name]) {
            text.truncate(text.floor_char_boundary(LONGEST_TEXT));
        }
        let Some(active) = limiter.active.load_full() else {
            let reached = Some(Vec::new());
            return Self {
                replica,
                reached,
                ..Self::default()
            };
        };
        let rules = &active.rules;
        let shown = |it: &Tracked| rules.without_likely_secrets(&it.domain, &it.descriptor);
        let unmatched = unmatched_descriptors(limiter, rules, shown);
        let reached = rules
            .limited()
            .filter(|(id, _)| active.totals(*id).was_reached());
        let reached = reached
            .take(MOST_REACHED_RULES + 1)
            .map(|(id, _)| mark_of(rules, id));
        Self {
            replica,
            refused: fitting(refused_clients(limiter, Refusals::Real), REFUSED_BYTES),
            refused_by_trials: fitting(refused_clients(limiter, Refusals::Trial), OTHER_LIST_BYTES),
            unmatched: fitting(unmatched.descriptors, OTHER_LIST_BYTES),
            unmatched_groups: fitting(unmatched.groups, OTHER_LIST_BYTES),
            reached: Some(Vec::from_iter(reached)).filter(|it| it.len() <= MOST_REACHED_RULES),
        }
    }

    pub fn text(&self) -> String {
        let text = serde_json::to_string(self).unwrap_or_default();
        debug_assert!(text.len() <= MOST_BYTES);
        text
    }

    pub fn read(text: &[u8]) -> Option<Self> {
        serde_json::from_slice(text).ok()
    }
}

/// The first items, but for those that there is no room left for.
fn fitting<T: Serialize>(mut items: Vec<T>, mut bytes: usize) -> Vec<T> {
    items.retain(|item| {
        let length = serde_json::to_vec(item).map_or(usize::MAX, |text| text.len() + 1);
        let left = bytes.checked_sub(length);
        bytes = left.unwrap_or(bytes);
        left.is_some()
    });
    items
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn its_stored_form_is_read_with_fields_missing_and_fields_unknown() {
        let text = br#"{"replica": {"name": "a", "id": "1", "rates": {"calls": 2.0, "later": 1}},
            "refused": [{"domain": "d", "descriptor": "k=v", "override": "5/2hours", "refusals": 3}],
            "unmatched_groups": [{"keys": ["k"], "matched_entries": 0, "has_known_key": false,
                "others": 1, "domain": "d", "descriptor": "k=v", "count": 2, "idle_seconds": 0,
                "reasons": []}],
            "reached": [7], "later": []}"#;
        let summary = Summary::read(text).unwrap();
        assert_eq!(summary.replica.rates.calls, 2.0);
        assert_eq!(
            summary.refused[0].parsed().limit.unwrap().multiplier,
            Some(2)
        );
        assert_eq!(summary.unmatched_groups[0].example.count, 2);
        assert_eq!(summary.reached, Some(vec![7]));
    }

    #[test]
    fn a_long_item_does_not_crowd_out_those_after_it() {
        let long = "x".repeat(20);
        assert_eq!(fitting(vec!["a", &long, "b", "c"], 9), ["a", "b"]);
    }
}
