//! Wording that several commands share.

use crate::{
    admin::LimitUsage,
    model::{duration::Rounded, text::on_one_line},
};

/// A limit, and what is left of it.
pub(super) fn usage(usage: &LimitUsage) -> String {
    let cleared = match usage.cleared {
        Some(hits) => format!("{hits} cleared, now "),
        None => String::new(),
    };
    let held = match usage.held {
        0 => String::new(),
        held => format!(" ({held} held by leases)"),
    };
    let wait = match usage.blocked_seconds {
        0 => format!("resets in {}", Rounded(usage.reset_seconds)),
        seconds => format!("blocked for {}", Rounded(seconds)),
    };
    format!(
        "{}: {cleared}{} used{held}, {} remaining, {wait}",
        usage.limit, usage.used, usage.remaining
    )
}

/// Joins lines that may hold a client's text, which must not control the terminal.
pub(super) fn escaped(lines: &[String]) -> String {
    lines.iter().map(|line| on_one_line(line) + "\n").collect()
}
