//! Wording that several commands share.

use crate::telemetry::logs::on_one_line;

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
