//! Checks what a run has left in the store, once its traffic and its faults are over.

use super::{
    fleet::Fleet,
    redis::Stored,
    scenario::{Action, Scenario, Step, Subject},
};
use crate::model::{Micros, SECOND};

/// A lost EXPIRE is sent again for this long.
const LONGEST_REPAIR: Micros = 600 * SECOND;

/// Reads every counter, so that the judge sees any hit that counted twice and any lease that is
/// still held. Fails if a key would never expire.
pub async fn check(fleet: &Fleet, scenario: &Scenario) -> Result<(), String> {
    let timeline = fleet.timeline;
    let last_fault = scenario.faults.last().map_or(0, |fault| fault.felt().to);
    let end = timeline.now().max(last_fault) + 2 * SECOND;
    timeline.reach(end).await;
    for rule in 0..scenario.versions[0].len() {
        for client in 0..2 {
            let action = Action::Usage(Subject { rule, client });
            fleet.record(Step::new(end, 0, action)).await;
        }
    }
    while let Some(key) = key_without_expiry(fleet) {
        if timeline.now() > end + LONGEST_REPAIR {
            return Err(format!("the key {key} never expires"));
        }
        timeline.reach(timeline.now() + SECOND).await;
    }
    Ok(())
}

fn key_without_expiry(fleet: &Fleet) -> Option<String> {
    fleet.network.servers.iter().find_map(|server| {
        let keyspace = &server.lock().keyspace;
        let mut counters = keyspace.values.iter().filter(|(key, value)| {
            // A probe's key has one name, and the next probe removes it.
            let is_probe = key.starts_with(b"headgate_probe");
            let is_table = matches!(value, Stored::Hash(_)) && *key == b"headgate_exceptions";
            !is_probe && !is_table
        });
        let (key, _) = counters.find(|(key, _)| !keyspace.expiries.contains_key(*key))?;
        Some(key.escape_ascii().to_string())
    })
}
