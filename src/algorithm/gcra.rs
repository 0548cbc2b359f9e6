//! A steady rate with a burst.
//!
//! The textbook form keeps one arrival time, which loses its meaning when the rate is edited and
//! drifts when the interval is no whole number. This form keeps the debt in hits instead, and
//! measures repayment from a fixed anchor, so that rounding never adds up.

use serde::{Deserialize, Serialize};

use super::{Limit, Meter, Micros, SECOND, add};

/// Keeps times within what a double holds exactly, however large a burst is.
const LONGEST_WAIT: Micros = 2 * Limit::MAX_WINDOW_SECONDS * SECOND;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Gcra {
    debt: u64,
    /// Less than one window ago.
    anchor: Micros,
    /// What has been repaid since the anchor.
    repaid: u64,
    /// The hits a window that were in force at the anchor.
    rate: u64,
}

impl Meter for Gcra {
    fn advance(&mut self, limit: &Limit, now: Micros) {
        let (window, elapsed) = (limit.window(), now.saturating_sub(self.anchor));
        let (windows, rest) = (elapsed / window, elapsed % window);
        let repaid = (rest as f64 * self.rate as f64 / window as f64).floor();
        let due = windows as f64 * self.rate as f64 - self.repaid as f64 + repaid;
        self.debt = self.debt.saturating_sub(due as u64);
        if self.debt == 0 || self.rate != limit.requests {
            *self = Self {
                debt: self.debt,
                anchor: now,
                repaid: 0,
                rate: limit.requests,
            };
        } else {
            self.anchor = now - rest;
            self.repaid = repaid as u64;
        }
    }

    fn used(&self, _: &Limit, _: Micros) -> u64 {
        self.debt
    }

    fn charge(&mut self, limit: &Limit, now: Micros, addend: u64) {
        let most = add(limit.capacity(), limit.requests);
        self.debt = add(self.debt, addend);
        // The excess also cancels the part of a hit that had been repaid.
        if self.debt > most {
            *self = Self {
                debt: most,
                anchor: now,
                repaid: 0,
                rate: self.rate,
            };
        }
    }

    fn refund(&mut self, amount: u64) {
        self.debt = self.debt.saturating_sub(amount);
    }

    fn wait(&self, limit: &Limit, now: Micros, target: u64) -> Micros {
        if self.debt <= target {
            return 0;
        }
        if self.rate == 0 {
            return limit.window();
        }
        let owed = self.repaid as f64 + (self.debt - target) as f64;
        let after_anchor = (owed * limit.window() as f64 / self.rate as f64).ceil();
        ((after_anchor - now.saturating_sub(self.anchor) as f64) as Micros).min(LONGEST_WAIT)
    }
}
