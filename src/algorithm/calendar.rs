//! Days, weeks, months and years as a time zone's calendar has them.

use std::{
    fmt,
    hash::{Hash, Hasher},
};

use jiff::{
    Span, Timestamp,
    civil::{Date, Weekday, date},
    tz::TimeZone,
};

use crate::model::{Micros, Unit};

/// Where a fixed window starts and ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Window {
    pub start: Micros,
    pub end: Micros,
}

/// Windows of several units are counted from here, as those without a calendar are.
const EPOCH: Date = date(1970, 1, 1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum StartsOn {
    /// Monday, or the first of the month.
    #[default]
    First,
    Weekday(Weekday),
    /// From 1 to 31. A shorter month has its last day instead.
    DayOfMonth(i8),
}

impl StartsOn {
    pub const WEEKDAYS: [(&str, Self); 7] = [
        ("monday", Self::Weekday(Weekday::Monday)),
        ("tuesday", Self::Weekday(Weekday::Tuesday)),
        ("wednesday", Self::Weekday(Weekday::Wednesday)),
        ("thursday", Self::Weekday(Weekday::Thursday)),
        ("friday", Self::Weekday(Weekday::Friday)),
        ("saturday", Self::Weekday(Weekday::Saturday)),
        ("sunday", Self::Weekday(Weekday::Sunday)),
    ];
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Calendar {
    pub zone: TimeZone,
    pub starts_on: StartsOn,
    /// The rule states it, and does not have it from `USE_CALENDAR_MONTH_RATE_LIMIT`.
    pub is_stated: bool,
}

impl Hash for Calendar {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.zone.iana_name(), self.starts_on).hash(state);
    }
}

impl Calendar {
    /// `None` for a unit shorter than a day, or a time past the calendar's end.
    #[inline(never)]
    pub(super) fn window(&self, now: Micros, unit: Unit, multiplier: u32) -> Option<Window> {
        let instant = Timestamp::from_microsecond(now.try_into().ok()?).ok()?;
        let today = self.zone.to_datetime(instant).date();
        let length = i32::try_from(multiplier).ok()?;
        let mut first = units_since_epoch(today, unit)?;
        first -= first.rem_euclid(length);

        // A week or a month may start after today, and clocks that go back can repeat a midnight.
        while self.start(first, unit)? > now {
            first -= length;
        }
        while self.start(first + length, unit)? <= now {
            first += length;
        }
        Some(Window {
            start: self.start(first, unit)?,
            end: self.start(first + length, unit)?,
        })
    }

    /// When the unit with this number begins. If daylight saving skips its midnight, that is later.
    fn start(&self, number: i32, unit: Unit) -> Option<Micros> {
        let midnight = self.first_day(number, unit)?.at(0, 0, 0, 0);
        let start = self.zone.to_timestamp(midnight).ok()?;
        start.as_microsecond().try_into().ok()
    }

    fn first_day(&self, number: i32, unit: Unit) -> Option<Date> {
        let after = |day: Date, span: Result<Span, _>| day.checked_add(span.ok()?).ok();
        match (unit, self.starts_on) {
            (Unit::Day, _) => after(EPOCH, Span::new().try_days(number)),
            (Unit::Week, starts_on) => {
                let weekday = match starts_on {
                    StartsOn::Weekday(weekday) => weekday,
                    _ => Weekday::Monday,
                };
                let days = 7 * number + i32::from(weekday.since(EPOCH.weekday()));
                after(EPOCH, Span::new().try_days(days))
            }
            (Unit::Month, StartsOn::DayOfMonth(day)) => {
                let month = after(EPOCH, Span::new().try_months(number))?;
                Date::new(month.year(), month.month(), day.min(month.days_in_month())).ok()
            }
            (Unit::Month, _) => after(EPOCH, Span::new().try_months(number)),
            (Unit::Year, _) => after(EPOCH, Span::new().try_years(number)),
            (Unit::Second | Unit::Minute | Unit::Hour, _) => None,
        }
    }
}

fn units_since_epoch(day: Date, unit: Unit) -> Option<i32> {
    let years = i32::from(day.year()) - 1970;
    let days = || Some(day.since(EPOCH).ok()?.get_days());
    match unit {
        Unit::Day => days(),
        Unit::Week => Some(days()? / 7),
        Unit::Month => Some(12 * years + i32::from(day.month()) - 1),
        Unit::Year => Some(years),
        Unit::Second | Unit::Minute | Unit::Hour => None,
    }
}

impl fmt::Display for Calendar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "in {}", self.zone.iana_name().unwrap_or("UTC"))?;
        match self.starts_on {
            StartsOn::First => Ok(()),
            StartsOn::Weekday(weekday) => write!(f, " from {weekday:?}"),
            StartsOn::DayOfMonth(day) => write!(f, " from day {day}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn micros(text: &str) -> Micros {
        text.parse::<Timestamp>().unwrap().as_microsecond() as Micros
    }

    #[test]
    fn windows_follow_the_zone_and_its_daylight_saving() {
        use StartsOn::{DayOfMonth, First};
        let sunday = StartsOn::Weekday(Weekday::Sunday);
        #[rustfmt::skip]
        let cases = [
            ("Asia/Tokyo", First, 1, Unit::Day, "2026-01-01T15:00Z", "2026-01-02T15:00Z"),
            ("Europe/Berlin", First, 1, Unit::Day, "2024-03-30T23:00Z", "2024-03-31T22:00Z"),
            ("Europe/Berlin", First, 1, Unit::Day, "2024-10-26T22:00Z", "2024-10-27T23:00Z"),
            // Midnight is skipped on the first of these days, and comes twice on the second.
            ("America/Havana", First, 1, Unit::Day, "2024-03-10T05:00Z", "2024-03-11T04:00Z"),
            ("America/Havana", First, 1, Unit::Day, "2024-11-03T04:00Z", "2024-11-04T05:00Z"),
            ("UTC", First, 1, Unit::Week, "2025-12-29T00:00Z", "2026-01-05T00:00Z"),
            ("America/New_York", sunday, 1, Unit::Week, "2024-03-10T05:00Z", "2024-03-17T04:00Z"),
            ("UTC", DayOfMonth(31), 1, Unit::Month, "2026-01-31T00:00Z", "2026-02-28T00:00Z"),
            ("UTC", DayOfMonth(31), 1, Unit::Month, "2026-02-28T00:00Z", "2026-03-31T00:00Z"),
            ("UTC", DayOfMonth(15), 3, Unit::Month, "2026-01-15T00:00Z", "2026-04-15T00:00Z"),
            ("Asia/Kolkata", First, 1, Unit::Year, "2027-12-31T18:30Z", "2028-12-31T18:30Z"),
        ];
        for (zone, starts_on, multiplier, unit, start, end) in cases {
            let zone = TimeZone::get(zone).unwrap();
            let calendar = Calendar {
                zone,
                starts_on,
                is_stated: true,
            };
            let (start, end) = (micros(start), micros(end));
            for now in (start..end).step_by(1_800_000_000).chain([end - 1]) {
                let window = calendar.window(now, unit, multiplier);
                assert_eq!(
                    window,
                    Some(Window { start, end }),
                    "{unit} {calendar} at {now}"
                );
            }
        }
    }
}
