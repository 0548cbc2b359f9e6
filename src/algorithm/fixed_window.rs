//! Windows that count from the epoch and start empty.

use serde::{Deserialize, Serialize};
use time::{Date, Month, OffsetDateTime};

use super::{Limit, Meter, Micros, SECOND, Unit, add};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Window {
    pub start: Micros,
    pub end: Micros,
}

impl Window {
    pub fn containing(now: Micros, limit: &Limit, calendar_months: bool) -> Self {
        if calendar_months
            && limit.unit == Unit::Month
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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct FixedWindow {
    calendar_months: bool,
    end: Micros,
    count: u64,
}

impl FixedWindow {
    pub fn new(calendar_months: bool) -> Self {
        Self {
            calendar_months,
            end: 0,
            count: 0,
        }
    }
}

impl Meter for FixedWindow {
    fn advance(&mut self, limit: &Limit, now: Micros) {
        if now >= self.end {
            self.end = Window::containing(now, limit, self.calendar_months).end;
            self.count = 0;
        }
    }

    fn used(&self, _: &Limit, _: Micros) -> u64 {
        self.count
    }

    fn charge(&mut self, _: &Limit, _: Micros, addend: u64) {
        self.count = add(self.count, addend);
    }

    fn refund(&mut self, amount: u64) {
        self.count = self.count.saturating_sub(amount);
    }

    fn wait(&self, _: &Limit, now: Micros, _: u64) -> Micros {
        self.end.saturating_sub(now)
    }
}
