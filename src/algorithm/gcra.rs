//! A steady rate with a burst.
//!
//! The textbook form keeps one arrival time, which loses its meaning when the rate is edited and
//! drifts when the interval is no whole number. This form keeps the debt in hits instead, and
//! measures repayment from a fixed anchor, so that rounding never adds up.

use serde::{Deserialize, Serialize};

use super::{
    Limit, add,
    meter::{Meter, Time},
};
use crate::model::{Micros, SECOND, Unit};

/// Keeps times within what a double holds exactly, however large a burst is.
const LONGEST_WAIT: Micros = 2 * Unit::MAX_WINDOW_SECONDS * SECOND;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Gcra {
    /// At most one window's hits past the burst, so that nobody waits much longer than that.
    pub debt: u64,
    /// Less than one window ago.
    pub anchor: Micros,
    /// What has been repaid since the anchor.
    pub repaid: u64,
    /// The hits a window that were in force at the anchor.
    pub rate: u64,
    /// The debt past the cap. Refunds take it first, and waits ignore it.
    pub excess: u64,
    /// The cap that the excess lies above.
    pub cap: u64,
}

fn cap_of(limit: &Limit) -> u64 {
    add(limit.capacity(), limit.requests)
}

impl Gcra {
    fn repay(&mut self, window: Micros, now: Micros) {
        let elapsed = now.saturating_sub(self.anchor);
        let whole_windows = elapsed / window;
        let rest = elapsed % window;
        let repaid_in_rest = (rest as f64 * self.rate as f64 / window as f64).floor();
        let due = whole_windows as f64 * self.rate as f64 - self.repaid as f64 + repaid_in_rest;

        self.debt = self.debt.saturating_sub(due as u64);
        self.anchor = now - rest;
        self.repaid = repaid_in_rest as u64;
    }

    /// Keeps the part of a hit that is repaid already, or replicas that disagree on the rate would
    /// undo each other's refill.
    fn change_rate(&mut self, rate: u64, window: Micros, now: Micros) {
        let window = window as f64;
        let since_anchor = (now - self.anchor) as f64 * self.rate as f64;
        let progress = (since_anchor - self.repaid as f64 * window).clamp(0.0, window - 1.0);

        self.anchor = now.saturating_sub((progress / rate as f64).floor() as Micros);
        self.repaid = 0;
        self.rate = rate;
    }

    /// An edit moves debt above the cap or back below it, and loses none.
    fn change_cap(&mut self, cap: u64) {
        let restored = self.excess.min(cap.saturating_sub(self.cap));
        let cut = self.debt.saturating_sub(cap);
        self.debt = self.debt + restored - cut;
        self.excess = add(self.excess - restored, cut);
        self.cap = cap;
    }
}

impl Meter for Gcra {
    fn advance(&mut self, limit: &Limit, time: Time) {
        self.repay(limit.window(), time.now);
        if self.debt == 0 {
            *self = Self {
                anchor: time.now,
                rate: limit.requests,
                ..Self::default()
            };
        }
        // A limit of 0 refuses by itself. The debt goes on being repaid at the rate before it.
        if limit.requests == 0 {
            return;
        }
        if self.rate != limit.requests {
            self.change_rate(limit.requests, limit.window(), time.now);
        }
        self.change_cap(cap_of(limit));
    }

    fn used(&self, _: &Limit, _: Time) -> u64 {
        self.debt
    }

    fn charge(&mut self, limit: &Limit, _: Time, hits: u64, _: Micros) {
        if limit.requests > 0 {
            let below_cap = hits.min(self.cap.saturating_sub(self.debt));
            self.debt += below_cap;
            self.excess = add(self.excess, hits - below_cap);
        }
    }

    fn refund(&mut self, amount: u64) {
        let from_excess = amount.min(self.excess);
        self.excess -= from_excess;
        self.debt = self.debt.saturating_sub(amount - from_excess);
    }

    /// They went to the debt, whatever excess there is.
    fn give_back(&mut self, _: &Limit, _: Time, hits: u64, _: Micros) {
        self.debt = self.debt.saturating_sub(hits);
    }

    fn wait(&self, limit: &Limit, time: Time, target: u64) -> Micros {
        if self.debt <= target {
            return 0;
        }
        if self.rate == 0 {
            return limit.window();
        }
        let owed = self.repaid as f64 + (self.debt - target) as f64;
        let after_anchor = (owed * limit.window() as f64 / self.rate as f64).ceil();
        let since_anchor = time.now.saturating_sub(self.anchor) as f64;
        ((after_anchor - since_anchor) as Micros).min(LONGEST_WAIT)
    }
}
