//! How long the key of a fixed window must last.
//!
//! A plain key names only its window's start. So windows that start together share it, as an hour
//! and a day do at midnight, and any replica may count the longer one on it at any time.

use crate::{
    algorithm::{Limit, Window},
    model::{SECOND, Unit},
    store::Charge,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) struct Lifetime {
    /// The length of the charge's own window.
    pub own_seconds: u64,
    /// What is left of the longest window that could share the key, if that is a longer one.
    pub shared_seconds: Option<u64>,
}

impl Lifetime {
    pub fn of(charge: &Charge, window: Window, calendar_months: bool) -> Self {
        let mut longest_end = window.end;
        let mut limits = charge.policy.limits.iter();
        let has_calendar = limits.any(|limit| limit.stated_calendar().is_some());
        if charge.key.is_plain && !has_calendar {
            for unit in Unit::ALL {
                let limit = Limit::fixed(0, unit).with_calendar_months(calendar_months);
                let other = limit.window_at(window.start);
                if other.start == window.start {
                    longest_end = longest_end.max(other.end);
                }
            }
        }
        let left = longest_end.saturating_sub(charge.now).div_ceil(SECOND);
        Self {
            own_seconds: (window.end - window.start) / SECOND,
            shared_seconds: (longest_end > window.end).then_some(left),
        }
    }

    /// An expiry that is long enough whatever else is counted on the key.
    pub fn safe_seconds(self) -> u64 {
        self.own_seconds.max(self.shared_seconds.unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{
        algorithm::{Op, Policy},
        testing::plain_charge,
    };

    const DAY: u64 = 86_400;

    fn safe_seconds(unit: Unit, now_seconds: u64, calendar_months: bool) -> u64 {
        let policy = Arc::new(Policy::new([Limit::fixed(1, unit)], None));
        let mut charge = plain_charge("key", 1, Op::Hit(1)).with(policy, Op::Hit(1));
        charge.now = now_seconds * SECOND;
        Lifetime::of(&charge, charge.window(), calendar_months).safe_seconds()
    }

    #[test]
    fn a_key_lasts_to_the_end_of_the_longest_window_that_starts_with_its_own() {
        assert_eq!(safe_seconds(Unit::Second, DAY + 61, false), 1);
        assert_eq!(safe_seconds(Unit::Second, DAY + 60, false), 60);
        assert_eq!(safe_seconds(Unit::Hour, DAY + 10, false), DAY - 10);
        assert_eq!(safe_seconds(Unit::Hour, DAY + 3_600, false), 3_600);
        assert_eq!(safe_seconds(Unit::Day, 7 * DAY, false), 7 * DAY);
        assert_eq!(safe_seconds(Unit::Minute, 365 * DAY, false), 365 * DAY);
    }

    #[test]
    fn a_calendar_month_shares_the_key_of_its_first_day() {
        assert_eq!(safe_seconds(Unit::Day, 31 * DAY, false), DAY);
        assert_eq!(safe_seconds(Unit::Day, 31 * DAY, true), 28 * DAY);
    }
}
