//! What one replica knows of one limit's count.

use std::sync::Arc;

use crate::{
    algorithm::{Algorithm, Charging, Limit, Micros, Op, Policy, Reading, Window, add},
    store::Charge,
};

pub(super) struct Lane {
    /// The limit alone, with no size: hits that were admitted here must count there, come what may.
    pub exchange_policy: Arc<Policy>,
    /// The last shared count, with whatever is on its way there.
    seen: u64,
    unsent_hits: u64,
    unsent_refund: u64,
    /// When all of that will have aged out.
    until: Micros,
    /// When the oldest unsent hit will have.
    unsent_until: Micros,
    /// The count that the last refused hit needed a sliding window to fall to.
    wanted: Option<u64>,
    /// A count, and when the store said that the window would fall to it.
    falls_to: Option<(u64, Micros)>,
}

/// What an exchange took from a lane.
#[derive(Clone, Copy)]
pub(super) struct Taken {
    pub hits: u64,
    pub refund: u64,
    until: Micros,
}

impl Lane {
    pub fn new(policy: &Policy, limit: &Limit) -> Self {
        let unbounded = Limit {
            requests: Limit::MAX_REQUESTS,
            charging: Charging::Always,
            name: None,
            ..limit.clone()
        };
        Self {
            exchange_policy: Arc::new(policy.with_limits([unbounded])),
            seen: 0,
            unsent_hits: 0,
            unsent_refund: 0,
            until: 0,
            unsent_until: 0,
            wanted: None,
            falls_to: None,
        }
    }

    fn limit(&self) -> &Limit {
        &self.exchange_policy.limits[0]
    }

    pub fn is_for(&self, limit: &Limit) -> bool {
        self.limit().algorithm == limit.algorithm && self.limit().window() == limit.window()
    }

    fn is_fixed(&self) -> bool {
        self.limit().is_fixed()
    }

    /// When a hit made now will have aged out.
    fn horizon(&self, now: Micros, calendar_months: bool) -> Micros {
        match self.limit().algorithm {
            Algorithm::SlidingWindow { slices } => {
                now + self.limit().window() + self.limit().window() / u64::from(slices)
            }
            _ => Window::containing(now, self.limit(), calendar_months).end,
        }
    }

    pub fn advance(&mut self, now: Micros, calendar_months: bool) {
        let horizon = self.horizon(now, calendar_months);
        // While the store is out of reach nothing lowers the count, so a sliding window turns over as a fixed one does.
        if now >= self.until
            || (!self.is_fixed() && self.unsent_hits > 0 && now >= self.unsent_until)
        {
            (self.seen, self.unsent_hits, self.unsent_refund) = (0, 0, 0);
            (self.until, self.wanted, self.falls_to) = (horizon, None, None);
        } else if self.until > horizon + self.limit().window() {
            // The clock has stepped back.
            self.until = horizon;
        }
    }

    pub fn has_ended(&self, now: Micros) -> bool {
        now >= self.until
    }

    pub fn used(&self) -> u64 {
        add(self.seen, self.unsent_hits)
    }

    pub fn unsent_hits(&self) -> u64 {
        self.unsent_hits
    }

    pub fn has_unsent(&self) -> bool {
        self.unsent_hits > 0 || self.unsent_refund > 0
    }

    /// The time until the allowance is whole.
    pub fn wait(&self, now: Micros) -> Micros {
        if self.is_fixed() || self.used() > 0 {
            self.until.saturating_sub(now)
        } else {
            0
        }
    }

    /// The time until at most `count` is in use. Only the store knows the slices, so until an exchange
    /// has asked it, this is the time until the window is empty.
    pub fn wait_to_fall_to(&mut self, count: u64, now: Micros) -> Micros {
        self.wanted = Some(count);
        let known = self.falls_to.filter(|(known, _)| *known <= count);
        known.map_or_else(|| self.wait(now), |(_, at)| at.saturating_sub(now).max(1))
    }

    /// A limit that refuses a look for as long as the last refused hit has to wait.
    pub fn take_question(&mut self) -> Option<Arc<Policy>> {
        let limit = Limit {
            requests: self.wanted.take()?,
            ..self.limit().clone()
        };
        Some(Arc::new(self.exchange_policy.with_limits([limit])))
    }

    pub fn learn_answer(&mut self, look: &Charge, now: Micros) {
        if let Some((limit, reading)) = look
            .policy
            .limits
            .first()
            .zip(look.tally().and_then(|tally| tally.first()))
        {
            self.falls_to = Some((
                limit.requests,
                if look.is_over() {
                    now + reading.wait
                } else {
                    now
                },
            ));
        }
    }

    pub fn charge(&mut self, addend: u64, now: Micros) {
        if !self.is_fixed() && addend > 0 {
            self.until = self.horizon(now, false);
            if self.unsent_hits == 0 {
                self.unsent_until = self.until;
            }
        }
        self.unsent_hits = add(self.unsent_hits, addend);
    }

    pub fn refund(&mut self, amount: u64) {
        let from_shared = amount.saturating_sub(self.unsent_hits);
        self.unsent_hits = self.unsent_hits.saturating_sub(amount);
        self.unsent_refund = add(self.unsent_refund, from_shared);
        self.seen = self.seen.saturating_sub(from_shared);
    }

    /// Starts an exchange, which only looks unless `sending`.
    pub fn take(&mut self, sending: bool) -> Taken {
        let mut taken = Taken {
            hits: 0,
            refund: 0,
            until: self.until,
        };
        if sending {
            (taken.hits, taken.refund) = (
                std::mem::take(&mut self.unsent_hits),
                std::mem::take(&mut self.unsent_refund),
            );
            self.seen = add(self.seen, taken.hits);
        }
        taken
    }

    /// Takes in what the store made of one charge of an exchange.
    pub fn learn(&mut self, taken: Taken, charge: &Charge, now: Micros) {
        if self.is_fixed() && taken.until != self.until {
            return;
        }
        match (&charge.outcome, charge.op) {
            (Some(Ok(tally)), Op::Hit(hits)) => {
                let Reading { used, wait } = tally.first().copied().unwrap_or_default();
                self.seen = add(used, hits).saturating_sub(self.unsent_refund);
                if !self.is_fixed() {
                    self.until = if self.has_unsent() {
                        self.until.max(now + wait)
                    } else {
                        now + wait
                    };
                }
            }
            // What certainly never arrived is sent next time. What may have is never sent again.
            (Some(Err(error)), Op::Hit(hits)) if !error.maybe_counted => {
                self.seen = self.seen.saturating_sub(hits);
                self.unsent_hits = add(self.unsent_hits, hits);
            }
            (Some(Err(error)), Op::Refund(amount)) if !error.maybe_counted => {
                self.unsent_refund = add(self.unsent_refund, amount)
            }
            _ => {}
        }
    }
}
