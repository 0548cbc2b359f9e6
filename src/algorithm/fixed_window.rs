//! Windows that follow the clock, and start empty.

use serde::{Deserialize, Serialize};

use super::{
    Limit, add,
    meter::{Meter, Time},
};
use crate::model::Micros;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct FixedWindow {
    /// Only version 1 of the stored form reads this.
    pub calendar_months: bool,
    pub end: Micros,
    pub count: u64,
}

fn is_in_present_window(limit: &Limit, time: Time, age: Micros) -> bool {
    age == 0 || time.clock >= limit.window_at(time.clock).start + age
}

impl Meter for FixedWindow {
    fn advance(&mut self, limit: &Limit, time: Time) {
        if time.clock >= self.end {
            self.count = 0;
        }
        // If the clock has stepped back, the count goes along to the window that it shows.
        self.end = limit.window_at(time.clock).end;
    }

    fn used(&self, _: &Limit, _: Time) -> u64 {
        self.count
    }

    fn charge(&mut self, limit: &Limit, time: Time, hits: u64, age: Micros) {
        if is_in_present_window(limit, time, age) {
            self.count = add(self.count, hits);
        }
    }

    fn refund(&mut self, amount: u64) {
        self.count = self.count.saturating_sub(amount);
    }

    fn give_back(&mut self, limit: &Limit, time: Time, hits: u64, age: Micros) {
        if is_in_present_window(limit, time, age) {
            self.refund(hits);
        }
    }

    fn wait(&self, _: &Limit, time: Time, _: u64) -> Micros {
        self.end.saturating_sub(time.clock)
    }
}
