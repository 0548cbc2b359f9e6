//! Decides a request as a whole: a refused one leaves nothing that needed it to be served.
//!
//! 1. Each charge that holds something back is tried. The others are applied.
//! 2. Those that were tried are applied, as far as the verdict of step 1 allows.
//! 3. If that has refused the request after all, they are given back.
//!
//! The memory store takes these steps under its locks, and Redis in `lua/transaction.lua`. For any
//! other store, the limiter takes them one round trip at a time.

use std::sync::Arc;

use foldhash::HashMap;

use super::{Charge, Hold, Outcome, Role, StoreError};
use crate::algorithm::{Answer, Charging, Commit, Limit, Op};

/// The verdicts of some of a request's descriptors, taken together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Votes {
    pub has_refusal: bool,
    pub has_quota: bool,
    pub has_quota_with_room: bool,
}

impl Votes {
    /// A shadow rule is never over.
    pub fn with(mut self, role: Role, is_over: bool) -> Self {
        let refuses = is_over && !role.shadow;
        if role.quota {
            self.has_quota = true;
            self.has_quota_with_room |= !refuses;
        } else {
            self.has_refusal |= refuses;
        }
        self
    }

    pub fn with_parts<'a>(
        self,
        parts: impl IntoIterator<Item = &'a Part>,
        is_over: impl Fn(&Part) -> bool,
    ) -> Self {
        let vote = |votes: Self, part: &Part| votes.with(part.charge.role, is_over(part));
        parts.into_iter().fold(self, vote)
    }

    /// A request is refused if any ordinary rule is over, or if it has quotas and all of them are.
    pub fn refuse(self) -> bool {
        self.has_refusal || (self.has_quota && !self.has_quota_with_room)
    }

    /// Whether the parts refuse the request, and would not if each had a place in flight.
    pub fn lack_only_places<'a>(self, parts: impl Iterator<Item = &'a Part> + Clone) -> bool {
        let lacks_more = |part: &Part| part.is_over() && !part.lacks_only_a_place();
        self.with_parts(parts.clone(), Part::is_over).refuse()
            && !self.with_parts(parts, lacks_more).refuse()
    }
}

/// The charges of one request, for a store to decide in one atomic step.
pub(crate) struct Transaction {
    pub charges: Vec<Charge>,
    pub terms: Terms,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Terms {
    /// Those of the descriptors that were decided without the store.
    pub votes: Votes,
    /// If the request lacks only places in flight, it ends after step 1, to be tried again.
    pub may_retry: bool,
}

/// One charge of a request, and how far it has come. Its `commit` is the latest that was sent.
pub(crate) struct Part {
    pub charge: Charge,
    dry_run: Option<Box<Answer>>,
    pub outcome: Option<Outcome>,
}

impl Part {
    pub fn new(charge: Charge) -> Self {
        Self {
            charge,
            dry_run: None,
            outcome: None,
        }
    }

    pub fn answered(charge: Charge, outcome: Outcome) -> Self {
        Self {
            outcome: Some(outcome),
            ..Self::new(charge)
        }
    }

    /// It needs nothing more from any store.
    pub fn set_decided(&mut self, answer: Answer) {
        self.charge.hold = Hold::Nothing;
        self.outcome = Some(Ok(answer));
    }

    /// What a dry run has refused stays refused, even if the store has said no more since.
    pub fn answer(&self) -> Option<&Answer> {
        match &self.outcome {
            Some(Ok(answer)) => Some(answer),
            _ => self.dry_run.as_deref().filter(|dry_run| dry_run.is_over()),
        }
    }

    pub fn is_over(&self) -> bool {
        self.answer().is_some_and(Answer::is_over)
    }

    pub fn failure(&self) -> StoreError {
        match &self.outcome {
            Some(Err(error)) => error.clone(),
            _ => StoreError::unanswered(),
        }
    }

    /// Whether it has had its dry run, well or not, and waits for step 2.
    pub fn is_waiting(&self) -> bool {
        self.charge.hold != Hold::Nothing
            && self.charge.commit == Commit::DryRun
            && !matches!(self.outcome, Some(Ok(_)))
    }

    pub fn has_had_dry_run(&self) -> bool {
        self.dry_run.is_some()
    }

    pub fn lacks_only_a_place(&self) -> bool {
        let Some(answer) = self.answer().filter(|answer| answer.is_over()) else {
            return false;
        };
        let mut readings = self.charge.policy.limits.iter().zip(&answer.readings);
        self.charge.hold != Hold::Nothing
            && readings.all(|(limit, it)| !it.refuses || (limit.is_in_flight() && it.held > 0))
    }

    /// Whether it is a take that holds its lease, or may yet.
    pub fn may_have_taken(&self) -> bool {
        self.charge.op.is_take()
            && match &self.outcome {
                Some(Ok(answer)) => !answer.is_dry_run && !answer.is_over(),
                Some(Err(error)) => error.maybe_counted && self.charge.commit != Commit::DryRun,
                None => true,
            }
    }

    pub fn send_as(&mut self, commit: Commit) -> Charge {
        self.charge.commit = commit;
        self.outcome = None;
        self.charge.clone()
    }

    pub fn first_step(&mut self) -> Charge {
        match self.charge.hold {
            Hold::Nothing => self.send_as(Commit::Alone),
            Hold::Served | Hold::Everything => self.send_as(Commit::DryRun),
        }
    }

    pub fn record(&mut self, mut outcome: Outcome) {
        if let (Ok(answer), Some(dry_run)) = (&mut outcome, &self.dry_run) {
            answer.expired = answer.expired.saturating_add(dry_run.expired);
        }
        debug_assert!(self.outcome.is_none(), "a charge has two answers");
        match (outcome, &self.dry_run) {
            (Ok(answer), _) if answer.is_dry_run && self.charge.hold != Hold::Nothing => {
                self.set_dry_run(answer);
            }
            // Room may have opened since its dry run. It stays refused, as it was not charged.
            (Ok(mut answer), Some(dry_run)) if self.charge.commit == Commit::Refused => {
                if !answer.is_over() {
                    for (reading, tried) in answer.readings.iter_mut().zip(&dry_run.readings) {
                        reading.refuses = tried.refuses;
                        reading.retry = reading.retry.max(tried.retry);
                    }
                }
                self.outcome = Some(Ok(answer));
            }
            (outcome, _) => self.outcome = Some(outcome),
        }
    }

    fn set_dry_run(&mut self, answer: Answer) {
        self.charge.commit = Commit::DryRun;
        self.dry_run = Some(Box::new(answer));
    }

    /// A take that was refused has changed nothing, and so can be tried again.
    pub fn reopen(&mut self) {
        if let Some(Ok(answer)) = self.outcome.take() {
            self.set_dry_run(answer);
        }
    }

    /// What a waiting part has to send. If that is nothing, its dry run is its answer.
    pub fn second_step(&mut self, is_refused: bool) -> Option<Charge> {
        let Charge { policy, op, .. } = &self.charge;
        let counts_refusals = policy.has_charging(Charging::Always) && !op.is_take();
        let counts_unserved = self.charge.hold == Hold::Served
            && policy
                .limits
                .iter()
                .any(|it| it.charging != Charging::Served);
        let commit = if self.is_over() {
            (counts_refusals || policy.has_blocks()).then_some(Commit::Refused)
        } else if is_refused && op.asked().is_some() {
            counts_unserved.then_some(Commit::Unserved)
        } else if self.charge.shares_key {
            // If its room has gone, that is to its own request, and so it starts a block.
            Some(Commit::Alone)
        } else {
            Some(Commit::Served)
        };
        if let (None, Some(dry_run)) = (commit, &self.dry_run) {
            self.outcome = Some(Ok((**dry_run).clone()));
        }
        commit.map(|commit| self.send_as(commit))
    }

    /// What takes back that much of what it has added. Its answer is then as its dry run's was.
    pub fn cancel(&mut self, hold: Hold) -> Option<Charge> {
        // A refund stands, whatever the verdict.
        self.charge.op.asked()?;
        let answer = self.outcome.as_mut()?.as_mut().ok()?;
        let is_over = answer.is_over();
        let is_held = |limit: &Limit| match hold {
            Hold::Nothing => false,
            Hold::Everything if !is_over => true,
            Hold::Served | Hold::Everything => limit.charging == Charging::Served,
        };
        let policy = &self.charge.policy;
        // A take that has tried again may have had room since its dry run.
        let dry_run = self.dry_run.as_ref().filter(|it| !it.is_over() && !is_over);
        let mut hits = 0;
        for (index, (limit, reading)) in policy.limits.iter().zip(&mut answer.readings).enumerate()
        {
            if is_held(limit) {
                hits = hits.max(std::mem::take(&mut reading.added));
                if let Some(tried) = dry_run.and_then(|it| it.readings.get(index)) {
                    *reading = *tried;
                }
            }
        }
        if self.charge.op.is_take() {
            let has_taken = hold == Hold::Everything && !is_over && !answer.is_dry_run;
            answer.is_dry_run |= has_taken;
            return self.charge.undo().filter(|_| has_taken);
        }
        let held = policy.limits.iter().filter(|limit| is_held(limit));
        let at = answer.at;
        (hits > 0).then(|| {
            let policy = Arc::new(policy.with_limits(held.cloned()));
            self.charge.with(policy, Op::GiveBack { hits, at })
        })
    }
}

/// Step 3: the charges that take back what should not have counted.
pub(crate) fn give_back(parts: &mut [&mut Part], votes: Votes) -> Vec<Charge> {
    let all = || parts.iter().map(|part| &**part);
    let is_refused = votes.with_parts(all(), Part::is_over).refuse();
    let has_plain_hits = |part: &Part| {
        let has_added = part
            .answer()
            .is_some_and(|it| !it.is_over() && it.added() > 0);
        part.charge.key.is_plain && has_added
    };
    let keeps_plain = is_refused && all().any(has_plain_hits) && !refuses_singly(parts, votes);

    let mut charges = Vec::new();
    for part in parts {
        let hold = match part.charge.hold {
            _ if keeps_plain && part.charge.key.is_plain => Hold::Nothing,
            // A bare integer counts even a hit that it refuses.
            hold if is_refused || part.is_over() => hold,
            _ => Hold::Nothing,
        };
        charges.extend(part.cancel(hold));
    }
    charges
}

/// Whether the request is refused by more than two descriptors that overrun one counter together.
/// The reference tests each alone, and then leaves all its counters charged.
fn refuses_singly(parts: &[&mut Part], votes: Votes) -> bool {
    let mut uses = HashMap::<_, usize>::default();
    for part in parts {
        *uses.entry(&part.charge.key).or_default() += 1;
    }
    let is_over = |part: &Part| part.is_over() && uses.get(&part.charge.key) == Some(&1);
    votes
        .with_parts(parts.iter().map(|it| &**it), is_over)
        .refuse()
}

impl Transaction {
    /// Takes all the steps at once, on a store that nothing else can reach meanwhile.
    pub fn run(self, mut apply: impl FnMut(&Charge) -> Outcome) -> Vec<Outcome> {
        let Terms { votes, may_retry } = self.terms;
        let mut parts: Vec<_> = self.charges.into_iter().map(Part::new).collect();
        for part in &mut parts {
            let outcome = apply(&part.first_step());
            part.record(outcome);
        }
        if !(may_retry && votes.lack_only_places(parts.iter())) {
            let is_refused = votes.with_parts(&parts, Part::is_over).refuse();
            for part in parts.iter_mut().filter(|part| part.is_waiting()) {
                if let Some(charge) = part.second_step(is_refused) {
                    part.record(apply(&charge));
                }
            }
            for charge in give_back(&mut Vec::from_iter(&mut parts), votes) {
                let outcome = apply(&charge);
                debug_assert!(outcome.is_ok(), "a counter that was charged has gone");
            }
        }
        let outcome = |part: Part| match (part.outcome, part.dry_run) {
            (Some(outcome), _) => outcome,
            (None, dry_run) => dry_run.map(|it| *it).ok_or_else(StoreError::unanswered),
        };
        parts.into_iter().map(outcome).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{algorithm::Reading, testing::plain_charge};

    #[test]
    fn a_charge_that_had_room_at_its_second_try_is_not_blamed_when_it_is_given_back() {
        let mut charge = plain_charge("key", 1, Op::Hit(1));
        charge.hold = Hold::Everything;
        let reading = |refuses| Reading {
            refuses,
            added: u64::from(!refuses),
            ..Reading::default()
        };
        let mut part = Part::answered(charge, Ok(Answer::from_iter([reading(true)])));

        part.reopen();
        part.send_as(Commit::Alone);
        part.record(Ok(Answer::from_iter([reading(false)])));

        assert!(part.cancel(Hold::Everything).is_some());
        assert!(!part.is_over());
    }
}
