//! Holds every reply of a run against the model.

use super::{
    exceptions::Grant,
    history::{Call, Fate, Matched, Record, Reply},
    ledger::{Asker, Counted, Event, Ledger, Place, Purpose},
    model::Bound,
    rules::{Kind, LimitSpec},
    scenario::{Change, OnFailure, Scenario},
};
use crate::clock::{Micros, SECOND};

/// A promise that a call's reply has broken.
pub struct Finding {
    pub call: usize,
    pub complaint: String,
}

/// `records` are in the order that their calls began.
pub fn judge(scenario: &Scenario, records: &[Record]) -> Result<(), Finding> {
    let calls = records.iter().map(|record| Call::new(scenario, record));
    let calls: Vec<_> = calls.collect();
    let mut judge = Judge {
        ledger: Ledger::new(scenario, &calls),
    };
    // The second pass can also use what the model says of the verdicts that nobody saw.
    for call in 0..calls.len() {
        judge.enter(call, false);
    }
    for call in 0..calls.len() {
        judge.enter(call, true);
    }
    for call in 0..calls.len() {
        let checked = judge.check(call);
        checked.map_err(|complaint| Finding { call, complaint })?;
    }
    Ok(())
}

/// A request is refused if any ordinary rule is over, or if it has quotas and all of them are.
fn is_refused(descriptors: &[Matched], is_over: impl Fn(&Matched) -> bool) -> bool {
    let refuses = |descriptor: &Matched| !descriptor.rule.shadow && is_over(descriptor);
    let (quotas, others): (Vec<_>, Vec<_>) = descriptors.iter().partition(|it| it.rule.quota);
    others.into_iter().any(refuses) || (!quotas.is_empty() && quotas.into_iter().all(refuses))
}

fn ensure(holds: bool, complaint: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(complaint()) }
}

struct Judge<'a> {
    ledger: Ledger<'a>,
}

impl Judge<'_> {
    fn call(&self, index: usize) -> &Call<'_> {
        &self.ledger.calls[index]
    }

    /// Who has decided the descriptor, if that is known and it has counters.
    fn decider(&self, call: usize, descriptor: &Matched) -> Option<Place> {
        let (call, setup) = (self.call(call), self.ledger.scenario.setup);
        // Under stop increment, a synced rule is charged after the others have been read.
        let waits_for_others = setup.stop_increment && call.descriptors.len() > 1;
        match call.fate {
            Fate::Answered => Some(Place::Store),
            _ if descriptor.is_synced() => (!waits_for_others).then_some(Place::Store),
            Fate::Unsent if setup.on_failure == OnFailure::Local && !setup.cache => {
                call.is_request().then_some(Place::Fallback(call.replica))
            }
            _ => None,
        }
    }

    /// Each limit as it is enforced at `place`, with what it has in use.
    fn usage(
        &self,
        call: usize,
        descriptor: &Matched,
        place: Place,
        purpose: Purpose,
        bound: Bound,
    ) -> Vec<(LimitSpec, u64)> {
        let used = |limit: LimitSpec| {
            let asker = Asker {
                call,
                descriptor,
                limit: &limit,
                place,
                purpose,
            };
            (limit, self.ledger.used(asker, bound))
        };
        enforced(descriptor, place).map(used).collect()
    }

    fn is_over(
        &self,
        call: usize,
        descriptor: &Matched,
        place: Place,
        purpose: Purpose,
        bound: Bound,
    ) -> bool {
        if let Some(is_over) = descriptor.decreed {
            return is_over;
        }
        let usage = self.usage(call, descriptor, place, purpose, bound);
        usage
            .iter()
            .any(|(limit, used)| descriptor.refuses(limit, *used))
    }

    /// Whether the descriptor's limits refused it at `place`, if that can be told.
    fn was_over(
        &self,
        call: usize,
        descriptor: &Matched,
        place: Place,
        ask_model: bool,
    ) -> Option<bool> {
        if descriptor.decreed.is_some() {
            return descriptor.decreed;
        }
        let status = self.call(call).status(descriptor);
        let is_visible = self.decider(call, descriptor) == Some(place) && !descriptor.rule.shadow;
        if let Some(status) = status.filter(|_| is_visible) {
            return Some(status.refused);
        }
        if !ask_model {
            return None;
        }
        let is_over = |bound| self.is_over(call, descriptor, place, Purpose::Verdict, bound);
        Some(is_over(Bound::Least)).filter(|over| *over == is_over(Bound::Most))
    }

    /// Puts a call's changes in the ledger.
    fn enter(&mut self, index: usize, ask_model: bool) {
        let call = self.call(index);
        let mut places = vec![Place::Store];
        let may_fall_back = call.fate != Fate::Answered || !call.is_request();
        if self.ledger.scenario.setup.on_failure == OnFailure::Local && may_fall_back {
            places.push(Place::Fallback(call.replica));
        }
        let mut events = Vec::new();
        for place in places {
            let was_over = |descriptor| self.was_over(index, descriptor, place, ask_model);
            let verdicts: Vec<_> = call.descriptors.iter().map(was_over).collect();
            let held_back = self.held_back(index, place, &verdicts);
            for (descriptor, over) in call.descriptors.iter().zip(verdicts) {
                let reached = self.reached(index, descriptor, place);
                for limit in enforced(descriptor, place) {
                    let charged = self.charged(descriptor, &limit, over, held_back);
                    let counted = match (reached, charged) {
                        (Counted::No, _) | (_, Counted::No) => Counted::No,
                        (Counted::Yes, Counted::Yes) => Counted::Yes,
                        _ => Counted::Perhaps,
                    };
                    events.push(Event {
                        call: index,
                        place,
                        subject: descriptor.subject,
                        plain: descriptor.plain,
                        limit,
                        change: descriptor.change,
                        sync_interval: descriptor.rule.sync_interval,
                        counted,
                        admitted: counted == Counted::Yes
                            && over == Some(false)
                            && call.is_request()
                            && matches!(descriptor.change, Change::Hit(1..)),
                    });
                }
            }
        }
        self.ledger.enter(index, events);
    }

    /// Whether the descriptor got as far as the counters at `place`.
    fn reached(&self, index: usize, descriptor: &Matched, place: Place) -> Counted {
        let call = self.call(index);
        let is_decider = self.decider(index, descriptor) == Some(place);
        match (place, call.fate) {
            (Place::Fallback(_), _) if descriptor.change == Change::Reset => Counted::Perhaps,
            _ if is_decider => Counted::Yes,
            (Place::Fallback(_), Fate::Answered) => Counted::No,
            (Place::Store, Fate::Late) => Counted::Yes,
            (Place::Store, Fate::Unsent) if !descriptor.is_synced() => Counted::No,
            _ => Counted::Perhaps,
        }
    }

    /// Whether stop increment kept the request's admitted descriptors from being charged.
    fn held_back(&self, index: usize, place: Place, verdicts: &[Option<bool>]) -> Counted {
        let (call, scenario) = (self.call(index), self.ledger.scenario);
        let verdict = |descriptor: &Matched| {
            let mut descriptors = call.descriptors.iter();
            verdicts[descriptors.position(|other| other.position == descriptor.position)?]
        };
        let is_refused_if =
            |unknown| is_refused(&call.descriptors, |it| verdict(it).unwrap_or(unknown));
        if !scenario.setup.stop_increment || call.descriptors.len() == 1 {
            return Counted::No;
        }
        // A request whose read has failed is charged, unless the rest of it is refused.
        let has_synced_rule = call.descriptors.iter().any(Matched::is_synced);
        let was_read = match call.fate {
            Fate::Answered => true,
            Fate::Late => !has_synced_rule && place == Place::Store,
            Fate::Unsent => !has_synced_rule && !scenario.setup.cache,
            Fate::Unknown => false,
        };
        if !was_read {
            return Counted::Perhaps;
        }
        if !is_refused_if(true) {
            return Counted::No;
        }
        // A count that rises between the read and the charge refuses a request that was charged.
        let mut calls = self.ledger.calls.iter().enumerate();
        let is_racing = calls.any(|(other, beside)| other != index && beside.overlaps(call));
        let may_have_risen = is_racing
            || scenario.versions[0]
                .iter()
                .any(|rule| rule.sync_interval.is_some())
            || scenario.store_clock.has_stepped(call.settled.at);
        if is_refused_if(false) && !may_have_risen {
            Counted::Yes
        } else {
            Counted::Perhaps
        }
    }

    /// Whether a descriptor that reached a limit's counter changed it.
    fn charged(
        &self,
        descriptor: &Matched,
        limit: &LimitSpec,
        over: Option<bool>,
        held_back: Counted,
    ) -> Counted {
        if !matches!(descriptor.change, Change::Hit(_)) {
            return Counted::Yes;
        }
        if limit.kind == Kind::Gcra && limit.requests == 0 {
            return Counted::No;
        }
        // As in the reference, the cache does not charge a plain counter that it knows to be over.
        let may_be_cached = self.ledger.scenario.setup.cache && descriptor.plain;
        let if_refused = match (limit.always, may_be_cached) {
            (false, _) => Counted::No,
            (true, true) => Counted::Perhaps,
            (true, false) => Counted::Yes,
        };
        let if_admitted = match held_back {
            Counted::No => Counted::Yes,
            Counted::Perhaps => Counted::Perhaps,
            Counted::Yes => Counted::No,
        };
        match over {
            Some(true) => if_refused,
            Some(false) => if_admitted,
            None if if_refused == if_admitted => if_refused,
            None => Counted::Perhaps,
        }
    }

    fn check(&self, index: usize) -> Result<(), String> {
        let call = self.call(index);
        match &call.record.reply {
            Reply::Unheard => Ok(()),
            Reply::Failed => {
                let has_fallback = self.ledger.scenario.setup.on_failure != OnFailure::Error;
                let may_fail = call.fate != Fate::Answered && !(has_fallback && call.is_request());
                ensure(may_fail, || "it failed, and had no reason to".into())
            }
            Reply::Usage(used) if call.descriptors[0].change == Change::Reset => {
                let Matched { rule, subject, .. } = &call.descriptors[0];
                let is_exempt = rule.grant_for(subject.client) == Some(Grant::Exempt);
                let expected = if is_exempt { 0 } else { rule.limits.len() };
                ensure(used.len() == expected, || {
                    "a reset must report each limit".into()
                })
            }
            Reply::Usage(used) => self.check_usage(index, used),
            Reply::Verdict {
                refused,
                retry_after,
                ..
            } => {
                let by_statuses = is_refused(&call.descriptors, |descriptor| {
                    call.status(descriptor).is_some_and(|status| status.refused)
                });
                ensure(*refused == by_statuses, || {
                    "the verdict does not follow from the statuses".into()
                })?;
                for descriptor in &call.descriptors {
                    let checked = self.check_status(index, descriptor, *refused);
                    checked.map_err(|cause| format!("r{}: {cause}", descriptor.subject.rule))?;
                }
                retry_after.map_or(Ok(()), |wait| self.check_wait(index, wait))
            }
        }
    }

    fn check_usage(&self, index: usize, reported: &[u64]) -> Result<(), String> {
        let descriptor = &self.call(index).descriptors[0];
        let usage = |bound| self.usage(index, descriptor, Place::Store, Purpose::Verdict, bound);
        let bounds = usage(Bound::Least).into_iter().zip(usage(Bound::Most));
        for (((limit, least), (_, most)), used) in bounds.zip(reported) {
            ensure((least..=most).contains(used), || {
                format!("{used} is in use, and should be {least} to {most}, of {limit:?}")
            })?;
        }
        Ok(())
    }

    fn check_status(
        &self,
        index: usize,
        descriptor: &Matched,
        refused: bool,
    ) -> Result<(), String> {
        let (call, setup) = (self.call(index), self.ledger.scenario.setup);
        let status = call.status(descriptor).unwrap();
        if descriptor.rule.shadow || !matches!(descriptor.change, Change::Hit(_)) {
            return ensure(!status.refused, || {
                "it refused a refund, or in shadow".into()
            });
        }
        if let Some(is_over) = descriptor.decreed {
            return ensure(status.refused == is_over, || {
                "its exception did not decide".into()
            });
        }
        let Some(place) = self.decider(index, descriptor) else {
            let is_failure_modes = call.fate == Fate::Unsent && !descriptor.is_synced();
            let expected = match setup.on_failure {
                OnFailure::Deny if is_failure_modes => true,
                OnFailure::Allow if is_failure_modes && !setup.cache => false,
                _ => status.refused,
            };
            return ensure(status.refused == expected, || {
                "the failure mode did not decide".into()
            });
        };
        let usage = |bound| self.usage(index, descriptor, place, Purpose::Verdict, bound);
        let (least, most) = (usage(Bound::Least), usage(Bound::Most));
        let refuses = |usage: &[(LimitSpec, u64)]| {
            usage
                .iter()
                .any(|(limit, used)| descriptor.refuses(limit, *used))
        };
        if status.refused {
            ensure(refuses(&most), || {
                format!("refused, but under its limit: {most:?}")
            })?;
            return ensure(status.remaining == Some(0), || {
                "refused, with some left".into()
            });
        }

        let is_held_back = setup.stop_increment && (refused || call.fate != Fate::Answered);
        // As in the reference, a plain counter beside a cached refusal is only peeked at.
        let is_only_peeked = is_held_back && setup.cache && descriptor.plain;
        ensure(is_only_peeked || !refuses(&least), || {
            format!("admitted, but over its limit: {least:?}")
        })?;
        let left = |usage: &[(LimitSpec, u64)], addend: u64| {
            let left = usage
                .iter()
                .map(|(limit, used)| limit.capacity.saturating_sub(used + addend));
            left.min().unwrap()
        };
        // Which of the calls beside it came first is not known, so only a lone call is held to it.
        let mut calls = self.ledger.calls.iter().enumerate();
        let is_alone = !calls.any(|(other, beside)| other != index && beside.overlaps(call));
        let fewest = left(&most, descriptor.addend());
        let most_left = left(&least, if is_held_back { 0 } else { descriptor.addend() });
        let remaining = status.remaining.ok_or("it was admitted with no count")?;
        ensure(
            fewest <= remaining && (remaining <= most_left || !is_alone),
            || format!("{remaining} remains, and should be {fewest} to {most_left}"),
        )
    }

    /// The request must pass after its wait, and not a whole second sooner.
    fn check_wait(&self, index: usize, wait: Micros) -> Result<(), String> {
        let (call, scenario) = (self.call(index), self.ledger.scenario);
        let limits = || {
            let descriptors = call.descriptors.iter();
            descriptors.flat_map(|it| it.rule.limits.iter().map(|limit| (limit, it.addend())))
        };
        if call.fate != Fate::Answered || limits().any(|(limit, addend)| addend > limit.capacity) {
            return Ok(());
        }
        // A ban with no end has no true wait.
        if call.descriptors.iter().any(|it| it.decreed == Some(true)) {
            return Ok(());
        }
        let longest_window = limits().map(|(limit, _)| limit.window).max().unwrap();
        // A limit of 0 means to lock its clients out, even for a peek.
        let is_within_rate = limits().all(|(limit, addend)| addend.max(1) <= limit.requests);
        ensure(
            !is_within_rate || wait <= 2 * longest_window + SECOND,
            || "it is locked out for more than two windows".into(),
        )?;

        let until = call.settled.at + wait;
        if scenario.store_clock.has_stepped(until) || scenario.replica_clock.has_stepped(until) {
            return Ok(());
        }
        let is_refused_after = |wait, bound| {
            is_refused(&call.descriptors, |descriptor| {
                self.is_over(index, descriptor, Place::Store, Purpose::Retry(wait), bound)
            })
        };
        // As in the reference, a plain counter beside a cached refusal is only peeked at.
        let mut descriptors = call.descriptors.iter();
        let may_be_unread = scenario.setup.cache
            && scenario.setup.stop_increment
            && descriptors.any(|descriptor| descriptor.plain);
        ensure(
            may_be_unread || !is_refused_after(wait, Bound::Least),
            || "it would be refused again after its wait".into(),
        )?;
        let margin = SECOND + (call.settled.at - call.began.at) + scenario.transit();
        ensure(
            wait <= margin || is_refused_after(wait - margin, Bound::Most),
            || "it would pass over a second before its wait ends".into(),
        )
    }
}

fn enforced(descriptor: &Matched, place: Place) -> impl Iterator<Item = LimitSpec> {
    descriptor.rule.limits.iter().map(move |limit| match place {
        Place::Store => *limit,
        Place::Fallback(_) => limit.halved(),
    })
}
