//! What an access log does not tell, and how many of its requests that concerns.

use std::collections::BTreeMap;

use foldhash::HashSet;

/// Of each kind.
const MOST_KEPT: usize = 1_000;
const MOST_SHOWN: usize = 20;

#[derive(Default)]
pub(crate) struct Gaps {
    /// The headers that Envoy reads, where a line has no field for them.
    unlogged: BTreeMap<String, u64>,
    /// The headers that any line has a field for. A log may leave out those with no value.
    logged: HashSet<String>,
    others: BTreeMap<String, u64>,
}

fn count(counts: &mut BTreeMap<String, u64>, text: &str, requests: u64) {
    if let Some(count) = counts.get_mut(text) {
        *count += requests;
    } else if counts.len() < MOST_KEPT {
        counts.insert(text.into(), requests);
    }
}

impl Gaps {
    pub(super) fn note_logged(&mut self, header: &str) {
        if !self.logged.contains(header) && self.logged.len() < MOST_KEPT {
            self.logged.insert(header.into());
        }
    }

    pub(super) fn note_unlogged(&mut self, header: &str) {
        count(&mut self.unlogged, header, 1);
    }

    pub(super) fn note(&mut self, gap: &str) {
        count(&mut self.others, gap, 1);
    }

    pub fn merge(&mut self, other: Self) {
        self.logged.extend(other.logged);
        for (header, requests) in &other.unlogged {
            count(&mut self.unlogged, header, *requests);
        }
        for (gap, requests) in &other.others {
            count(&mut self.others, gap, *requests);
        }
    }

    /// Each header that the log lacks, with the requests that needed it.
    pub fn missing_headers(&self) -> impl Iterator<Item = (&str, u64)> {
        let unlogged = self.unlogged.iter();
        let missing = unlogged.filter(|(header, _)| !self.logged.contains(*header));
        missing.map(|(header, requests)| (header.as_str(), *requests))
    }

    /// Each gap in words, with the requests that it concerns. The most frequent come first.
    pub fn all(&self) -> Vec<(String, u64)> {
        let missing = self.missing_headers().map(|(header, requests)| {
            let gap = format!(
                "Envoy reads the header `{header}`, which the log lacks, so it counts as absent; \
                 log it as a JSON field of that name"
            );
            (gap, requests)
        });
        let mut all = Vec::from_iter(missing.chain(self.others.clone()));
        all.sort_by_key(|(_, requests)| std::cmp::Reverse(*requests));
        all.truncate(MOST_SHOWN);
        all
    }
}
