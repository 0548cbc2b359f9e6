//! One replica's copy of a shared counter: the state that it last read, and what it has done since.

use std::sync::Arc;

use smallvec::SmallVec;

use super::journal::{Dated, Journal};
use crate::{
    algorithm::{Answer, Charging, Commit, Counter, Limit, Op, Period, Policy},
    model::{Micros, SECOND},
    store::{Charge, Key, Outcome},
};

/// A limit that no charge has named for this long has been edited away.
const FORGET_LIMIT_AFTER: Micros = 60 * SECOND;

struct Unsent {
    /// The limit alone, so that its hits go to no other.
    policy: Arc<Policy>,
    journal: Journal,
    used_at: Micros,
}

impl Unsent {
    fn limit(&self) -> &Limit {
        &self.policy.limits[0]
    }
}

/// The counter as this replica sees it, and the clock that it runs on.
struct View {
    counter: Counter,
    /// What the store's clock showed at a steady time. So this replica's own wall clock does not
    /// matter, except to a plain key, which it names.
    clock: Micros,
    steady: Micros,
}

impl View {
    fn clock_at(&self, steady: Micros) -> Micros {
        (self.clock + steady).saturating_sub(self.steady)
    }

    fn periods(&self, limit: &Limit, latest: &Charge) -> impl Fn(Micros) -> Period {
        move |steady| match latest.key.is_plain {
            true => Period::WHOLE_KEY,
            false => self.counter.period(limit, self.clock_at(steady)),
        }
    }

    fn apply(&mut self, charge: &Charge, steady: Micros) -> Answer {
        let clock = self.clock_at(steady);
        charge.apply_at(&mut self.counter, || clock)
    }
}

/// Times are on the steady clock.
pub(super) struct Replica {
    /// The last charge, which has the key and the limits.
    latest: Charge,
    view: View,
    limits: SmallVec<[Unsent; 1]>,
}

/// The charges of one exchange of one key.
pub(super) struct Exchange {
    sent: Vec<(Charge, Dated)>,
    read: Charge,
    began: Micros,
}

impl Exchange {
    pub fn key(&self) -> &Key {
        &self.read.key
    }

    pub fn charges(&self) -> impl Iterator<Item = &Charge> {
        self.sent
            .iter()
            .map(|(charge, _)| charge)
            .chain([&self.read])
    }

    /// A store that keeps a bare integer gives only that, which is all the state there is.
    fn view(&self, answer: Answer, now: Micros) -> View {
        if let Some(meters) = answer.snapshot {
            return View {
                clock: meters.clock(),
                counter: Counter::from_snapshot(meters),
                steady: now,
            };
        }
        let mut view = View {
            counter: Counter::default(),
            clock: self.read.now,
            steady: self.began,
        };
        let hits = answer.readings.first().map_or(0, |reading| reading.used);
        view.apply(&self.read.with_op(Op::Late { hits, age: 0 }), self.began);
        view
    }
}

impl Replica {
    /// `first` must have a key of its own, and not a part of its request's buffer.
    pub fn new(first: Charge, now: Micros) -> Self {
        Self {
            view: View {
                counter: Counter::default(),
                clock: first.now,
                steady: now,
            },
            latest: first,
            limits: SmallVec::new(),
        }
    }

    pub fn latest(&self) -> &Charge {
        &self.latest
    }

    pub fn has_unsent(&self) -> bool {
        self.limits.iter().any(|unsent| !unsent.journal.is_empty())
    }

    pub fn is_in_use(&mut self, now: Micros) -> bool {
        self.limits.iter().any(|unsent| {
            let peek = self.latest.with(unsent.policy.clone(), Op::PEEK);
            let answer = self.view.apply(&peek, now);
            answer.readings.iter().any(|reading| reading.used > 0)
        })
    }

    /// Whether the last charge's limits would refuse one more hit.
    pub fn is_spent(&mut self, now: Micros) -> bool {
        let dry_run = self.latest.with_op(Op::Hit(1)).into_dry_run();
        self.view.apply(&dry_run, now).is_over()
    }

    /// Hits that have left their window are not given back, as a refund would reach the next.
    fn give_back(&mut self, charge: &Charge, hits: u64, at: Micros, now: Micros) {
        for limit in &charge.policy.limits {
            let index = self.index_of(limit);
            let (then, present) = [at, now].map(self.view.periods(limit, charge)).into();
            let Unsent {
                policy, journal, ..
            } = &mut self.limits[index];
            if Period::still_counts_in(then, present) {
                self.view
                    .apply(&charge.with(policy.clone(), Op::Refund(hits)), now);
                let refund = Dated {
                    amount: hits,
                    steady: now,
                    wall: charge.now,
                };
                journal.add_refund(refund, self.view.periods(limit, charge));
            }
        }
    }

    /// Its answers are dated by the steady clock.
    pub fn decide(&mut self, charge: &Charge, now: Micros) -> Answer {
        if let Op::GiveBack { hits, at } = charge.op {
            self.give_back(charge, hits, at, now);
            return Answer::default();
        }
        self.latest.policy.clone_from(&charge.policy);
        self.latest.now = charge.now;
        let mut answer = self.view.apply(charge, now);
        answer.at = now;

        let dated = |amount| Dated {
            amount,
            steady: now,
            wall: charge.now,
        };
        for (limit, reading) in charge.policy.limits.iter().zip(&answer.readings) {
            let index = self.index_of(limit);
            let unsent = &mut self.limits[index];
            unsent.used_at = now;
            unsent
                .journal
                .forget_hits_before(now.saturating_sub(3 * limit.window()));
            let periods = self.view.periods(limit, charge);
            match charge.op {
                _ if charge.commit == Commit::DryRun => {}
                Op::Refund(amount) => unsent.journal.add_refund(dated(amount), periods),
                _ if reading.added > 0 => unsent.journal.add_hits(dated(reading.added), periods),
                _ => {}
            }
        }
        answer
    }

    fn index_of(&mut self, limit: &Limit) -> usize {
        let is_its = |unsent: &Unsent| unsent.limit().shape() == limit.shape();
        let alone = || {
            let always = Limit {
                charging: Charging::Always,
                ..limit.clone()
            };
            Arc::new(self.latest.policy.with_limits([always]))
        };
        if let Some(index) = self.limits.iter().position(is_its) {
            // An edit of the calendar keeps the shape, and moves the window's edges.
            if self.limits[index].limit().calendar != limit.calendar {
                self.limits[index].policy = alone();
            }
            return index;
        }
        self.limits.push(Unsent {
            policy: alone(),
            journal: Journal::default(),
            used_at: 0,
        });
        self.limits.len() - 1
    }

    /// An exchange reads the counter, and first sends what is unsent if `sending`.
    pub fn begin_exchange(&mut self, sending: bool, only_integers: bool, now: Micros) -> Exchange {
        let newest_use = self.limits.iter().map(|unsent| unsent.used_at).max();
        self.limits.retain(|unsent| {
            !unsent.journal.is_empty() || newest_use < Some(unsent.used_at + FORGET_LIMIT_AFTER)
        });

        let mut sent = Vec::new();
        for Unsent {
            policy, journal, ..
        } in self.limits.iter_mut().filter(|_| sending)
        {
            journal.forget_aged_refund(now, self.view.periods(&policy.limits[0], &self.latest));
            for (op, dated) in std::mem::take(journal).ops(now) {
                let mut charge = self.latest.with(policy.clone(), op);
                charge.now = dated.wall;
                sent.push((charge, dated));
            }
        }

        let policy = match &self.limits[..] {
            [only] => only.policy.clone(),
            // The others have been edited away, and one integer cannot answer for several.
            _ if self.latest.key.is_plain || only_integers => self.latest.policy.clone(),
            several => {
                let limits = several.iter().map(|unsent| unsent.limit().clone());
                Arc::new(self.latest.policy.with_limits(limits))
            }
        };
        let mut read = self.latest.with(policy, Op::Snapshot);
        if !read.key.is_plain {
            read.now = read.clock.now();
        }
        Exchange {
            sent,
            read,
            began: now,
        }
    }

    pub fn end_exchange(&mut self, exchange: &Exchange, mut outcomes: Vec<Outcome>, now: Micros) {
        let read = outcomes.pop();
        self.take_back_unsent(exchange, &outcomes, now);
        let Some(Ok(answer)) = read else {
            return;
        };
        self.view = exchange.view(answer, now);
        for unsent in &mut self.limits {
            let periods = self.view.periods(&unsent.policy.limits[0], &self.latest);
            unsent.journal.forget_aged_refund(now, periods);
            for (op, _) in unsent.journal.ops(now) {
                self.view
                    .apply(&self.latest.with(unsent.policy.clone(), op), now);
            }
        }
    }

    /// What certainly never ran is sent next time. What may have run is never sent again.
    fn take_back_unsent(&mut self, exchange: &Exchange, outcomes: &[Outcome], now: Micros) {
        let never_ran = |outcome: &Outcome| outcome.as_ref().is_err_and(|it| !it.maybe_counted);
        for Unsent {
            policy, journal, ..
        } in &mut self.limits
        {
            let sent = exchange.sent.iter().zip(outcomes);
            let is_its =
                |charge: &Charge| charge.policy.limits[0].shape() == policy.limits[0].shape();
            let returned = sent.filter(|((charge, _), it)| is_its(charge) && never_ran(it));
            let returned = returned.map(|((charge, dated), _)| (charge.op, *dated));

            let newer = std::mem::take(journal);
            let periods = self.view.periods(&policy.limits[0], &self.latest);
            for (op, dated) in returned.chain(newer.ops(now)) {
                match op {
                    Op::Refund(_) => journal.add_refund(dated, &periods),
                    _ => journal.add_hits(dated, &periods),
                }
            }
        }
    }
}
