//! The hits and refunds of one limit that the store does not have yet.

use std::collections::VecDeque;

use crate::{
    algorithm::{Op, Period, add},
    model::Micros,
};

/// Hits, or refunds, of one period. They are all dated by the first.
#[derive(Clone, Copy, Debug)]
pub(super) struct Dated {
    pub amount: u64,
    pub steady: Micros,
    pub wall: Micros,
}

/// A refund takes the unsent hits first. So what is left of it always comes before them.
#[derive(Default)]
pub(super) struct Journal {
    refund: Option<Dated>,
    /// Oldest first, and one for each period.
    hits: VecDeque<Dated>,
}

impl Journal {
    pub fn is_empty(&self) -> bool {
        self.refund.is_none() && self.hits.is_empty()
    }

    /// `period_of` is given a steady time.
    pub fn add_hits(&mut self, hits: Dated, period_of: impl Fn(Micros) -> Period) {
        match self.hits.back_mut() {
            Some(last) if period_of(last.steady) == period_of(hits.steady) => {
                last.amount = add(last.amount, hits.amount);
            }
            _ => self.hits.push_back(hits),
        }
    }

    pub fn add_refund(&mut self, mut refund: Dated, period_of: impl Fn(Micros) -> Period) {
        self.forget_aged_refund(refund.steady, &period_of);
        let present = period_of(refund.steady);
        while refund.amount > 0
            && let Some(newest) = self.hits.back_mut()
            && period_of(newest.steady).still_counts_in(present)
        {
            let taken = refund.amount.min(newest.amount);
            newest.amount -= taken;
            refund.amount -= taken;
            self.hits.pop_back_if(|hits| hits.amount == 0);
        }
        if refund.amount > 0 {
            let earlier = self.refund.map_or(0, |earlier| earlier.amount);
            refund.amount = add(refund.amount, earlier);
            self.refund = Some(refund);
        }
    }

    /// A refund must not reach a later window.
    pub fn forget_aged_refund(&mut self, now: Micros, period_of: impl Fn(Micros) -> Period) {
        let present = period_of(now);
        self.refund
            .take_if(|refund| !period_of(refund.steady).still_counts_in(present));
    }

    /// Bounds the journal through an outage. Whether younger hits still count is for the store to
    /// say, as its windows may have other edges.
    pub fn forget_hits_before(&mut self, steady: Micros) {
        while self.hits.len() > 1
            && self
                .hits
                .pop_front_if(|hits| hits.steady < steady)
                .is_some()
        {}
    }

    /// The operations that bring a counter up to date at the steady time `now`, in order.
    pub fn ops(&self, now: Micros) -> impl Iterator<Item = (Op, Dated)> {
        let refund = self
            .refund
            .map(|refund| (Op::Refund(refund.amount), refund));
        let hits = self.hits.iter().map(move |dated| {
            let late = Op::Late {
                hits: dated.amount,
                age: now.saturating_sub(dated.steady),
            };
            (late, *dated)
        });
        refund.into_iter().chain(hits)
    }
}
