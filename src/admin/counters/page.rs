//! One answer of the API.

use serde::{Deserialize, Serialize};

use super::listed::ListedCounter;

/// An error may name its key, and there may be a million.
const MOST_REASONS: usize = 5;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct CounterPage {
    pub counters: Vec<ListedCounter>,
    /// The cursor for the next page.
    pub next: Option<String>,
    /// Whether this is the last page, and no page has left a counter out.
    pub complete: bool,
    /// Why this page leaves counters out.
    pub reasons: Vec<String>,
    /// What to know when reading the list. Only the first page has any.
    pub notes: Vec<String>,
    /// How many keys it has looked at.
    pub scanned: usize,
}

impl CounterPage {
    pub fn add_reason(&mut self, reason: String) {
        if self.reasons.len() < MOST_REASONS && !self.reasons.contains(&reason) {
            self.reasons.push(reason);
        }
    }
}
