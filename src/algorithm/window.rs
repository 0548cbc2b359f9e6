//! Where a fixed window starts and ends.

use super::{Calendar, Limit};
use crate::model::{Micros, Unit};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Window {
    pub start: Micros,
    pub end: Micros,
}

/// `calendar_months` gives UTC's calendar to each month that has none of its own.
fn calendar_of(limit: &Limit, calendar_months: bool) -> Option<&Calendar> {
    static UTC: Calendar = Calendar::UTC;
    let by_default = (calendar_months && limit.unit == Unit::Month).then_some(&UTC);
    limit.calendar.as_deref().or(by_default)
}

impl Window {
    pub fn containing(now: Micros, limit: &Limit, calendar_months: bool) -> Self {
        if let Some(calendar) = calendar_of(limit, calendar_months)
            && let Some(window) = calendar.window(now, limit.unit, limit.multiplier)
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
        calendar_of(limit, calendar_months).filter(|_| limit.is_fixed())?;
        let containing = |time| Self::containing(time, limit, calendar_months);
        let present = containing(now);
        let previous = containing(present.start.saturating_sub(1));
        let next = containing(present.end);
        Some([previous.start, present.start, present.end, next.end])
    }
}
