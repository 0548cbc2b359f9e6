//! Holds every reply of a run against the model.

use super::{
    exceptions::{self, Grant},
    history::{Call, Fate, Matched, Record, Reply, UsageSeen},
    ledger::{Asker, Counted, Event, Ledger, Place, Purpose, REFUND_DELAY},
    model::Bound,
    rules::{Charge, Kind, LimitSpec},
    scenario::{Action, Change, OnFailure, Scenario},
    wall_clock::Span,
};
use crate::model::{Micros, SECOND};

/// A promise that a call's reply has broken.
pub struct Finding {
    pub call: usize,
    pub complaint: String,
}

/// `records` are in the order that their calls began.
pub fn judge(scenario: &Scenario, records: &[Record]) -> Result<(), Finding> {
    let calls = Call::all(scenario, records);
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

/// What is known of how one descriptor fared at one place.
#[derive(Clone, Copy)]
struct Fared<'a> {
    call: usize,
    descriptor: &'a Matched,
    place: Place,
    over: Option<bool>,
    held_back: Counted,
    ask_model: bool,
}

struct Judge<'a> {
    ledger: Ledger<'a>,
}

impl Judge<'_> {
    fn call(&self, index: usize) -> &Call<'_> {
        &self.ledger.calls[index]
    }

    /// Whether the limit counts a hit that it has room for only if the request is served.
    fn needs_serving(&self, descriptor: &Matched, limit: &LimitSpec) -> bool {
        let stops = self.ledger.scenario.setup.stop_increment;
        descriptor.rule.lease_time.is_none() && (stops || limit.charge == Charge::Served)
    }

    /// Surely for `Least`, and perhaps for `Most`.
    fn is_blocked(&self, call: usize, descriptor: &Matched, place: Place, bound: Bound) -> bool {
        descriptor.rule.limits.iter().any(|limit| {
            let asker = Asker {
                call,
                descriptor,
                limit,
                place,
                purpose: Purpose::Verdict,
            };
            self.ledger.is_blocked(asker, bound)
        })
    }

    /// Who has decided the descriptor, if that is known and it has counters.
    fn decider(&self, call: usize, descriptor: &Matched) -> Option<Place> {
        let (call, setup) = (self.call(call), self.ledger.scenario.setup);
        match call.fate {
            Fate::Answered => Some(Place::Store),
            Fate::Shed => None,
            _ if descriptor.is_synced() => Some(Place::Store),
            _ if descriptor.rule.has_guards() => None,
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
        if bound == Bound::Least && self.ledger.leases.may_repeat(self.call(call), descriptor) {
            return false;
        }
        let usage = self.usage(call, descriptor, place, purpose, bound);
        let mut limits = usage.iter();
        limits.any(|(limit, used)| descriptor.refuses(limit, *used))
            || (descriptor.can_be_refused() && self.is_blocked(call, descriptor, place, bound))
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
        // The model does not follow the leases and blocks of the `local` failure mode.
        if !ask_model || (place != Place::Store && descriptor.rule.has_guards()) {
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
                let fared = Fared {
                    call: index,
                    descriptor,
                    place,
                    over,
                    held_back,
                    ask_model,
                };
                events.extend(self.events(fared));
            }
        }
        self.ledger.enter(index, events);
    }

    fn events(&self, fared: Fared) -> impl Iterator<Item = Event> {
        let Fared {
            descriptor, place, ..
        } = fared;
        let (call, scenario) = (self.call(fared.call), self.ledger.scenario);
        // Neither a ban nor shedding undoes the work that a true cost is for. Nobody waits for it.
        let is_banned_cost = descriptor.is_true_cost() && descriptor.decreed == Some(true);
        let is_late_cost = is_banned_cost || (descriptor.is_true_cost() && call.fate == Fate::Shed);
        // A release is sent with its replica's sizes, which a GCRA's debt then follows.
        let outlasts_shedding = is_late_cost || matches!(descriptor.change, Change::Release(_));
        let limits = match is_banned_cost {
            false if call.fate == Fate::Shed && !outlasts_shedding => Vec::new(),
            true => scenario.versions[call.record.version][descriptor.subject.rule]
                .limits
                .clone(),
            false => enforced(descriptor, place).collect(),
        };
        let reached = self.reached(fared.call, descriptor, place);
        let blocked = self.blocked(fared);
        limits.into_iter().map(move |limit| {
            let is_hit = matches!(descriptor.change, Change::Hit(1..));
            let needs_serving = is_hit && self.needs_serving(descriptor, &limit);
            let is_in_doubt = call.may_be_overtaken || call.fate != Fate::Answered;
            let may_be_given_back = needs_serving
                && is_in_doubt
                && fared.held_back != Counted::No
                && fared.over != Some(true);
            let until_finished = Span {
                from: call.began.at,
                to: call.finished.at,
            };
            let may_lose = scenario.may_lose(call.replica, until_finished);
            let charged = self.charged(fared, &limit, blocked);
            let counted = match place {
                Place::Fallback(_) if is_late_cost => Counted::No,
                _ if may_lose && (is_late_cost || may_be_given_back) => Counted::Perhaps,
                _ if is_late_cost => charged,
                _ => reached.and(charged),
            };
            Event {
                call: fared.call,
                place,
                subject: descriptor.subject,
                home: descriptor.home,
                limit,
                change: descriptor.change,
                sync_interval: descriptor.rule.sync_interval,
                counted,
                admitted: counted == Counted::Yes
                    && fared.over == Some(false)
                    && call.is_request()
                    && is_hit,
                may_be_given_back,
                outlives_call: may_be_given_back || is_late_cost,
                starts_block: match is_late_cost && limit.block.is_some() {
                    true => Counted::Perhaps,
                    false => reached.and(self.starts_block(fared, &limit, blocked)),
                },
            }
        })
    }

    /// Whether the descriptor came during a block.
    fn blocked(&self, fared: Fared) -> Counted {
        let is_blocked = |bound| self.is_blocked(fared.call, fared.descriptor, fared.place, bound);
        let mut limits = fared.descriptor.rule.limits.iter();
        if limits.all(|limit| limit.block.is_none()) {
            Counted::No
        } else if fared.ask_model {
            Counted::between(is_blocked)
        } else {
            Counted::Perhaps
        }
    }

    fn starts_block(&self, fared: Fared, limit: &LimitSpec, blocked: Counted) -> Counted {
        let Fared {
            call, descriptor, ..
        } = fared;
        let is_request = self.call(call).is_request();
        if limit.block.is_none() || fared.over == Some(false) || !is_request {
            return Counted::No;
        }
        if !fared.ask_model || self.ledger.leases.may_repeat(self.call(call), descriptor) {
            return Counted::Perhaps;
        }
        let asker = Asker {
            call,
            descriptor,
            limit,
            place: fared.place,
            purpose: Purpose::Verdict,
        };
        let lacks_room = |bound| descriptor.refuses(limit, self.ledger.used(asker, bound));
        Counted::between(lacks_room).and(blocked.not())
    }

    /// Whether the descriptor got as far as the counters at `place`.
    fn reached(&self, index: usize, descriptor: &Matched, place: Place) -> Counted {
        let call = self.call(index);
        let is_decider = self.decider(index, descriptor) == Some(place);
        match (place, call.fate) {
            (Place::Fallback(_), _) if descriptor.change == Change::Reset => Counted::Perhaps,
            (_, Fate::Shed) => Counted::No,
            _ if is_decider => Counted::Yes,
            (Place::Fallback(_), Fate::Answered) => Counted::No,
            (Place::Store, Fate::Late) => Counted::Yes,
            (Place::Store, Fate::Unsent) if !descriptor.is_synced() => Counted::No,
            _ => Counted::Perhaps,
        }
    }

    /// Whether the request was refused, which holds back the hits that need it to be served.
    fn held_back(&self, index: usize, place: Place, verdicts: &[Option<bool>]) -> Counted {
        let (call, scenario) = (self.call(index), self.ledger.scenario);
        let verdict = |descriptor: &Matched| {
            let mut descriptors = call.descriptors.iter();
            verdicts[descriptors.position(|other| other.position == descriptor.position)?]
        };
        let is_refused_if =
            |unknown| is_refused(&call.descriptors, |it| verdict(it).unwrap_or(unknown));
        if call.descriptors.len() == 1 && call.fate == Fate::Answered {
            return Counted::No;
        }
        // A request whose read has failed is charged, unless the rest of it is refused.
        let has_synced_rule = call.descriptors.iter().any(Matched::is_synced);
        let was_read = match call.fate {
            Fate::Answered => true,
            // The failure mode may have refused what the store would have served.
            Fate::Late if matches!(call.record.reply, Reply::Verdict { refused: true, .. }) => {
                false
            }
            Fate::Late => !has_synced_rule && place == Place::Store,
            Fate::Unsent => !has_synced_rule && !scenario.setup.cache,
            Fate::Unknown | Fate::Shed => false,
        };
        if !was_read {
            return Counted::Perhaps;
        }
        Counted::between(|bound| is_refused_if(bound == Bound::Most))
    }

    /// Whether a descriptor that reached a limit's counter changed it.
    fn charged(&self, fared: Fared, limit: &LimitSpec, blocked: Counted) -> Counted {
        let descriptor = fared.descriptor;
        if !matches!(descriptor.change, Change::Hit(_)) {
            return Counted::Yes;
        }
        if limit.kind == Kind::Gcra && limit.requests == 0 {
            return Counted::No;
        }
        // As in the reference, the cache does not charge a plain counter that it knows to be over.
        let may_be_cached = self.ledger.scenario.setup.cache && descriptor.home.plain;
        let if_refused = match limit.charge {
            _ if descriptor.rule.lease_time.is_some() => Counted::Yes,
            Charge::Admitted | Charge::Served => Counted::No,
            Charge::Always if may_be_cached => Counted::Perhaps,
            Charge::Always => blocked.not(),
        };
        let if_admitted = match self.needs_serving(descriptor, limit) {
            true => fared.held_back.not(),
            false => Counted::Yes,
        };
        match fared.over {
            Some(true) => if_refused,
            Some(false) => if_admitted,
            None if if_refused == if_admitted => if_refused,
            None => Counted::Perhaps,
        }
    }

    fn check(&self, index: usize) -> Result<(), String> {
        let call = self.call(index);
        if !self.ledger.scenario.edits.is_empty() {
            exceptions::check_in_force(self.ledger.scenario, self.ledger.calls, call)?;
        }
        match &call.record.reply {
            reply if call.fate == Fate::Shed => {
                let is_banned = is_refused(&call.descriptors, |it| it.decreed == Some(true));
                ensure(is_banned == matches!(reply, Reply::Banned), || {
                    "a call that is shed is refused if it is banned, and only then".into()
                })
            }
            Reply::Unheard | Reply::Done | Reply::Banned => Ok(()),
            // It may not fit the rule, or find nothing to remove.
            Reply::Failed if matches!(call.record.step.action, Action::Except(_)) => Ok(()),
            Reply::Failed => {
                let has_fallback = self.ledger.scenario.setup.on_failure != OnFailure::Error;
                let may_fail = call.fate != Fate::Answered && !(has_fallback && call.is_request());
                ensure(may_fail, || "it failed, and had no reason to".into())
            }
            Reply::Usage(used) if call.descriptors[0].change == Change::Reset => {
                let Matched { rule, grant, .. } = &call.descriptors[0];
                let is_exempt = *grant == Some(Grant::Exempt);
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

    fn check_usage(&self, index: usize, reported: &[UsageSeen]) -> Result<(), String> {
        let descriptor = &self.call(index).descriptors[0];
        let usage = |bound| self.usage(index, descriptor, Place::Store, Purpose::Verdict, bound);
        let bounds = usage(Bound::Least).into_iter().zip(usage(Bound::Most));
        for (((limit, least), (_, most)), UsageSeen { used, held }) in bounds.zip(reported) {
            let leases = &self.ledger.leases;
            let held_at = |bound| leases.held(self.call(index), descriptor, &limit, bound);
            let may_be_held = held_at(Bound::Least)..=held_at(Bound::Most);
            ensure(may_be_held.contains(held), || {
                format!("{held} is held, and should be {may_be_held:?}, of {limit:?}")
            })?;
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
        if descriptor.rule.shadow || !descriptor.can_be_refused() {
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
            let may_be_blocked = self.is_blocked(index, descriptor, place, Bound::Most);
            ensure(refuses(&most) || may_be_blocked, || {
                format!("refused, but under its limit: {most:?}")
            })?;
            return ensure(status.remaining == Some(0), || {
                "refused, with some left".into()
            });
        }

        if self.ledger.leases.may_repeat(call, descriptor) {
            return Ok(());
        }
        let is_blocked = self.is_blocked(index, descriptor, place, Bound::Least);
        ensure(!is_blocked, || "admitted during a block".into())?;
        let is_unserved = refused || call.fate != Fate::Answered;
        // As in the reference, a plain counter beside a cached refusal is only peeked at.
        let is_only_peeked =
            is_unserved && setup.stop_increment && setup.cache && descriptor.home.plain;
        ensure(is_only_peeked || !refuses(&least), || {
            format!("admitted, but over its limit: {least:?}")
        })?;
        let left = |usage: &[(LimitSpec, u64)], bound| {
            let left = usage.iter().filter_map(|(limit, used)| {
                let is_take = matches!(descriptor.change, Change::Take { .. });
                let may_hold_back =
                    is_unserved && (is_take || self.needs_serving(descriptor, limit));
                let asked = descriptor.asked(limit)?;
                let added = if may_hold_back && bound == Bound::Least {
                    0
                } else {
                    asked
                };
                Some(limit.capacity.saturating_sub(used + added))
            });
            left.min()
        };
        let Some((fewest, most_left)) = left(&most, Bound::Most).zip(left(&least, Bound::Least))
        else {
            return Ok(());
        };
        let remaining = status.remaining.ok_or("it was admitted with no count")?;
        // Which of the calls beside it came first is not known, so only a lone call is held to it.
        ensure(
            fewest <= remaining && (remaining <= most_left || !call.is_alone),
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
        // A ban with no end has no true wait. `guards` checks those of leases and blocks.
        let has_other_wait = |it: &Matched| it.decreed == Some(true) || it.rule.has_guards();
        if call.descriptors.iter().any(has_other_wait) {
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
            && descriptors.any(|descriptor| descriptor.home.plain);
        ensure(
            may_be_unread || !is_refused_after(wait, Bound::Least),
            || "it would be refused again after its wait".into(),
        )?;
        let margin = SECOND + self.age_of_answers(call) + scenario.transit();
        ensure(
            wait <= margin || is_refused_after(wait - margin, Bound::Most),
            || "it would pass over a second before its wait ends".into(),
        )
    }

    /// A wait counts from its answer's arrival. For a cached refusal, that was in an earlier call.
    fn age_of_answers(&self, call: &Call) -> Micros {
        let may_have_cached = |other: &&Call| {
            self.ledger.scenario.setup.cache
                && other.replica == call.replica
                && other.began < call.began
                && other.settled.at + REFUND_DELAY > call.began.at
        };
        let sources = self
            .ledger
            .calls
            .iter()
            .filter(may_have_cached)
            .chain([call]);
        let took = |call: &Call| call.settled.at - call.began.at;
        sources.map(took).max().unwrap_or(0)
    }
}

fn enforced(descriptor: &Matched, place: Place) -> impl Iterator<Item = LimitSpec> {
    descriptor.rule.limits.iter().map(move |limit| match place {
        Place::Store => *limit,
        Place::Fallback(_) => limit.halved(),
    })
}
