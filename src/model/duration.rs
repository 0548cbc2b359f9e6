//! Durations in Go's notation, which the reference's settings use, and in days.

use std::{fmt, time::Duration};

use crate::model::{Micros, SECOND};

pub(crate) const ACCEPTED: &str = "a duration such as 0, 150us, 250ms, 10s, 1h30m or 7d";

const UNITS: [(&str, u64); 9] = [
    ("ns", 1),
    ("us", 1_000),
    ("µs", 1_000),
    ("μs", 1_000),
    ("ms", 1_000_000),
    ("s", 1_000_000_000),
    ("m", 60_000_000_000),
    ("h", 3_600_000_000_000),
    ("d", 86_400_000_000_000),
];

/// Go's bound, about 292 years. It also keeps sums of instants and durations from overflowing.
const MOST_NANOS: u128 = i64::MAX as u128;

/// Writes a length exactly, in the largest unit that divides it, as a rule file would.
pub(crate) struct Compact(pub Micros);

impl fmt::Display for Compact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [
            ("d", 86_400 * SECOND),
            ("h", 3_600 * SECOND),
            ("m", 60 * SECOND),
            ("s", SECOND),
            ("ms", 1_000),
        ];
        let unit = units
            .into_iter()
            .find(|(_, length)| self.0.is_multiple_of(*length));
        let (name, length) = unit.unwrap_or(("us", 1));
        write!(f, "{}{name}", self.0 / length)
    }
}

/// Writes seconds in their two largest units, as `8h 31m`.
pub(crate) struct Rounded(pub u64);

impl fmt::Display for Rounded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MINUTE: u64 = 60;
        const HOUR: u64 = 60 * MINUTE;
        const DAY: u64 = 24 * HOUR;
        let seconds = self.0;
        match seconds {
            0..MINUTE => write!(f, "{seconds}s"),
            MINUTE..HOUR => write!(f, "{}m {}s", seconds / MINUTE, seconds % MINUTE),
            HOUR..DAY => write!(f, "{}h {}m", seconds / HOUR, seconds % HOUR / MINUTE),
            DAY.. => write!(f, "{}d {}h", seconds / DAY, seconds % DAY / HOUR),
        }
    }
}

pub(crate) fn parse(text: &str) -> Option<Duration> {
    let mut rest = text.strip_prefix('+').unwrap_or(text);
    if rest == "0" {
        return Some(Duration::ZERO);
    }
    let numeric = |c: char| c.is_ascii_digit() || c == '.';
    let mut nanos = 0;
    loop {
        let (number, tail) = rest.split_at(rest.find(|c| !numeric(c))?);
        let (unit, tail) = tail.split_at(tail.find(numeric).unwrap_or(tail.len()));
        let (_, scale) = UNITS.iter().find(|(name, _)| *name == unit)?;
        nanos += (number.parse::<f64>().ok()? * *scale as f64)
            .round()
            .min(2.0 * MOST_NANOS as f64) as u128;
        if nanos > MOST_NANOS {
            return None;
        }
        if tail.is_empty() {
            return u64::try_from(nanos).ok().map(Duration::from_nanos);
        }
        rest = tail;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_rounded_duration_has_its_two_largest_units() {
        let seconds = [0, 59, 60, 3_599, 30_675, 86_400, 200_000];
        let expected = ["0s", "59s", "1m 0s", "59m 59s", "8h 31m", "1d 0h", "2d 7h"];
        assert_eq!(seconds.map(|it| Rounded(it).to_string()), expected);
    }
    use crate::testing::seeded;

    #[test]
    fn reads_gos_forms_and_days() {
        for (text, micros) in [
            ("0", 0),
            ("150us", 150),
            ("0.2ms", 200),
            (".5s", 500_000),
            ("1h30m", 5_400_000_000),
            ("1d12h", 129_600_000_000),
        ] {
            assert_eq!(parse(text), Some(Duration::from_micros(micros)), "{text}");
        }
        for text in [
            "",
            "5",
            "s",
            "-1s",
            "1w",
            "1 s",
            "1..2s",
            "1s5",
            "9999999999h",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }

    proptest! {
        #![proptest_config(seeded(2_000))]

        #[test]
        fn fuzz_any_text_gives_nothing_or_a_usable_duration(text in "[0-9.+nuµmshdx-]{0,30}") {
            prop_assert!(parse(&text).is_none_or(|duration| std::time::Instant::now().checked_add(duration).is_some()));
        }
    }
}
