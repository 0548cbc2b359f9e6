//! Units of time that a limit is stated in.

use std::fmt;

use serde::Serialize;

/// The unit of a limit's window. The numbers are those of Envoy's protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Unit {
    /// One second.
    Second = 1,
    /// 60 seconds.
    Minute = 2,
    /// 60 minutes.
    Hour = 3,
    /// 24 hours.
    Day = 4,
    /// 7 days.
    Week = 7,
    /// 30 days.
    Month = 5,
    /// 365 days.
    Year = 6,
}

impl Unit {
    pub(crate) const MAX_WINDOW_SECONDS: u64 = 10 * Self::Year.seconds();
    pub(crate) const ALL: [Self; 7] = [
        Self::Second,
        Self::Minute,
        Self::Hour,
        Self::Day,
        Self::Week,
        Self::Month,
        Self::Year,
    ];

    pub(crate) const fn seconds(self) -> u64 {
        const DAY: u64 = 86_400;
        match self {
            Self::Second => 1,
            Self::Minute => 60,
            Self::Hour => 3_600,
            Self::Day => DAY,
            Self::Week => 7 * DAY,
            Self::Month => 30 * DAY,
            Self::Year => 365 * DAY,
        }
    }

    pub(crate) const fn name(self) -> &'static str {
        match self {
            Self::Second => "second",
            Self::Minute => "minute",
            Self::Hour => "hour",
            Self::Day => "day",
            Self::Week => "week",
            Self::Month => "month",
            Self::Year => "year",
        }
    }

    /// The multiplier, provided that it gives a window between one unit and ten years.
    pub(crate) fn check_multiplier(self, multiplier: u64) -> Result<u32, String> {
        let most = Self::MAX_WINDOW_SECONDS / self.seconds();
        match u32::try_from(multiplier) {
            Ok(checked) if (1..=most).contains(&multiplier) => Ok(checked),
            _ => Err(format!(
                "`unit_multiplier` is {multiplier}, but must be from 1 to {most} \
                 with the unit {self}: a window is at most ten years"
            )),
        }
    }

    /// The unit and the multiplier of `minute` or `10seconds`.
    pub(crate) fn read_window(text: &str) -> Option<(Self, u32)> {
        let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
        let unit = Self::from_name(unit.trim())?;
        let stated = if digits.is_empty() { "1" } else { digits };
        Some((unit, unit.check_multiplier(stated.parse().ok()?).ok()?))
    }

    /// The name in Envoy's protocol.
    pub(crate) fn wire_name(self) -> String {
        self.name().to_ascii_uppercase()
    }

    pub(crate) fn from_wire(number: i32) -> Option<Self> {
        Self::ALL.into_iter().find(|unit| *unit as i32 == number)
    }

    /// Takes any letter case, and the plural.
    pub(crate) fn from_name(name: &str) -> Option<Self> {
        let singular = name.strip_suffix(['s', 'S']).unwrap_or(name);
        Self::ALL
            .into_iter()
            .find(|unit| unit.name().eq_ignore_ascii_case(singular))
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
