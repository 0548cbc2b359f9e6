//! The rules in force, as a file.

use serde::{Deserialize, Serialize};

use crate::{model::text::on_one_line, rules::Written};

#[derive(Serialize, Deserialize)]
pub(crate) struct RulesInForce {
    pub source: String,
    /// A rule file.
    pub text: String,
    pub warnings: Vec<String>,
}

impl RulesInForce {
    pub fn new(written: Written, source: &str, is_stale: bool) -> Self {
        let mut warnings = Vec::new();
        if is_stale {
            warnings.push("the source's latest rules did not load, so these are older".into());
        }
        if written.hidden_patterns > 0 {
            warnings.push(format!(
                "a pattern or a wildcard key's value that is secret is written as its hash, and \
                 matches nothing in this file ({} in all)",
                written.hidden_patterns
            ));
        }
        if written.needs_overlay {
            let warning = "values that the overlay makes secret are written as their hash, so use \
                this file with that overlay; an item that spells one out, or makes it a pattern, \
                will not work here";
            warnings.push(warning.into());
        }
        let mut text = format!("# From {}, before any overlay.\n", on_one_line(source));
        for warning in &warnings {
            text += &format!("# Warning: {warning}.\n");
        }
        Self {
            source: source.to_owned(),
            text: text + &written.text,
            warnings,
        }
    }
}
