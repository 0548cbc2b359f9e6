//! Where a fixed window starts and ends.

use time::{Date, Month, OffsetDateTime};

use super::Limit;
use crate::{
    clock::{Micros, SECOND},
    unit::Unit,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Window {
    pub start: Micros,
    pub end: Micros,
}

fn follows_calendar(limit: &Limit, calendar_months: bool) -> bool {
    calendar_months && limit.unit == Unit::Month
}

impl Window {
    pub fn containing(now: Micros, limit: &Limit, calendar_months: bool) -> Self {
        if follows_calendar(limit, calendar_months)
            && let Some(window) = Self::of_months(now, limit.multiplier)
        {
            return window;
        }
        let length = limit.window();
        let start = now - now % length;
        Self {
            start,
            end: start + length,
        }
    }

    /// The edges of the window around `now` and of its two neighbours, if they follow a calendar.
    /// A store with another clock can then choose among them, and needs no calendar of its own.
    pub fn edges_near(now: Micros, limit: &Limit, calendar_months: bool) -> Option<[Micros; 4]> {
        if !limit.is_fixed() || !follows_calendar(limit, calendar_months) {
            return None;
        }
        let containing = |time| Self::containing(time, limit, calendar_months);
        let present = containing(now);
        let previous = containing(present.start.saturating_sub(1));
        let next = containing(present.end);
        Some([previous.start, present.start, present.end, next.end])
    }

    fn of_months(now: Micros, months: u32) -> Option<Self> {
        let today = OffsetDateTime::from_unix_timestamp(i64::try_from(now / SECOND).ok()?).ok()?;
        let months = i32::try_from(months).ok()?;
        let elapsed = (today.year() - 1970) * 12 + i32::from(u8::from(today.month())) - 1;
        let first = elapsed - elapsed % months;
        let start_of = |index: i32| {
            let month = Month::January.nth_next(u8::try_from(index % 12).ok()?);
            let date = Date::from_calendar_date(1970 + index / 12, month, 1).ok()?;
            Some(u64::try_from(date.midnight().assume_utc().unix_timestamp()).ok()? * SECOND)
        };
        Some(Self {
            start: start_of(first)?,
            end: start_of(first + months)?,
        })
    }
}
