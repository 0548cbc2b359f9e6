//! Wording that several commands share.

use crate::{admin::LimitUsage, model::text::on_one_line};

const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;

/// In its two largest units, as `8h 31m`.
pub(super) fn duration(seconds: u64) -> String {
    match seconds {
        0..MINUTE => format!("{seconds}s"),
        MINUTE..HOUR => format!("{}m {}s", seconds / MINUTE, seconds % MINUTE),
        HOUR..DAY => format!("{}h {}m", seconds / HOUR, seconds % HOUR / MINUTE),
        DAY.. => format!("{}d {}h", seconds / DAY, seconds % DAY / HOUR),
    }
}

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
        0 => format!("resets in {}", duration(usage.reset_seconds)),
        seconds => format!("blocked for {}", duration(seconds)),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_has_its_two_largest_units() {
        let shown = [0, 59, 60, 3_599, 30_675, 86_400, 200_000].map(duration);
        let expected = ["0s", "59s", "1m 0s", "59m 59s", "8h 31m", "1d 0h", "2d 7h"];
        assert_eq!(shown, expected);
    }
}
