//! Which leases each call must have found held, and which it may have.

use std::collections::HashMap;

use super::{
    history::{Call, Fate, Matched, Moment, Reply},
    model::Bound,
    rules::{Kind, LimitSpec},
    scenario::{Action, Change, Scenario, Subject},
    wall_clock::Span,
};
use crate::model::{Micros, SECOND};

/// A release that comes before its take is remembered for this long.
const REMEMBER_RELEASE: Micros = 5 * SECOND;
/// The same for an undo. Only a step of the clock makes a take that late.
const REMEMBER_UNDO: Micros = 30 * SECOND;

/// A call that may have taken a lease.
struct Take<'a> {
    call: &'a Call<'a>,
    hits: u64,
    lease_time: Micros,
    /// Its caller was told that the request is served.
    is_kept: bool,
    is_sure: bool,
}

#[derive(Default)]
struct Lease<'a> {
    takes: Vec<Take<'a>>,
    /// Each call that released it, and by when the store had that.
    releases: Vec<(&'a Call<'a>, Moment)>,
}

pub struct Leases<'a> {
    scenario: &'a Scenario,
    by_subject: HashMap<Subject, HashMap<u16, Lease<'a>>>,
    resets: Vec<(Subject, &'a Call<'a>)>,
}

impl<'a> Leases<'a> {
    pub fn new(scenario: &'a Scenario, calls: &'a [Call<'a>]) -> Self {
        let mut leases = Self {
            scenario,
            by_subject: HashMap::new(),
            resets: Vec::new(),
        };
        for call in calls {
            match &call.record.step.action {
                Action::Reset(subject) => leases.resets.push((*subject, call)),
                Action::Call(descriptors, _) => {
                    // A release counts even where its rule is replaced, or its client exempt.
                    for (position, spec) in descriptors.iter().enumerate() {
                        if let Change::Release(name) = spec.change {
                            let release = (call, call.released_by(position));
                            leases.lease(spec.subject, name).releases.push(release);
                        }
                    }
                    for descriptor in &call.descriptors {
                        leases.add_take(call, descriptor);
                    }
                }
                _ => {}
            }
        }
        leases
    }

    fn lease(&mut self, subject: Subject, name: u16) -> &mut Lease<'a> {
        let of_subject = self.by_subject.entry(subject).or_default();
        of_subject.entry(name).or_default()
    }

    fn add_take(&mut self, call: &'a Call<'a>, descriptor: &Matched) {
        let (Change::Take { lease, hits }, Some(lease_time), None) = (
            descriptor.change,
            descriptor.rule.lease_time,
            descriptor.decreed,
        ) else {
            return;
        };
        let is_answered = call.fate == Fate::Answered;
        let is_kept = matches!(call.record.reply, Reply::Verdict { refused: false, .. });
        let was_refused = call.status(descriptor).is_some_and(|it| it.refused);
        let never_held = was_refused || (!is_kept && !call.may_be_overtaken);
        let holds_nothing =
            matches!(call.fate, Fate::Unsent | Fate::Shed) || (is_answered && never_held);
        if !holds_nothing {
            self.lease(descriptor.subject, lease).takes.push(Take {
                call,
                hits,
                lease_time,
                is_kept,
                is_sure: is_answered && is_kept && !descriptor.rule.shadow,
            });
        }
    }

    /// What leases held of a limit when a call came. A take's own lease is left out.
    pub fn held(&self, call: &Call, descriptor: &Matched, limit: &LimitSpec, bound: Bound) -> u64 {
        let leases = self.by_subject.get(&descriptor.subject).into_iter();
        let shares = leases.flatten().filter_map(|(name, lease)| {
            let is_own = matches!(descriptor.change, Change::Take { lease, .. } if lease == *name);
            let is_held = |take: &&Take| match bound {
                Bound::Least => self.surely_holds(descriptor.subject, lease, take, call),
                Bound::Most => self.may_hold(lease, take, call),
            };
            let take = lease.takes.iter().filter(|_| !is_own).find(is_held)?;
            Some(match limit.kind {
                Kind::InFlight => 1,
                _ => take.hits,
            })
        });
        shares.sum()
    }

    /// Whether another call may have taken the descriptor's lease already.
    pub fn may_repeat(&self, call: &Call, descriptor: &Matched) -> bool {
        let Change::Take { lease, .. } = descriptor.change else {
            return false;
        };
        let leases = self.by_subject.get(&descriptor.subject);
        let mut takes = leases
            .and_then(|it| it.get(&lease))
            .into_iter()
            .flat_map(|it| &it.takes);
        takes.any(|take| take.call.began != call.began && take.call.began < call.settled)
    }

    fn surely_holds(&self, subject: Subject, lease: &Lease, take: &Take, call: &Call) -> bool {
        let first = lease.takes[0].call;
        let age = (self.scenario.store_clock).most_ageing(first.began.at, call.settled.at);
        let may_be_reset = self.resets.iter().any(|(reset_subject, reset)| {
            *reset_subject == subject && first.began < reset.settled && reset.began < call.settled
        });
        take.is_sure
            && take.call.settled < call.began
            && age < take.lease_time
            && !may_be_reset
            && lease.releases.iter().all(|(it, _)| call.settled < it.began)
    }

    fn may_hold(&self, lease: &Lease, take: &Take, call: &Call) -> bool {
        let clock = &self.scenario.store_clock;
        let has_expired = clock.least_ageing(take.call.span(), call.span()) > take.lease_time;
        let may_miss_undo = take.call.fate != Fate::Answered
            && clock.most_ageing(take.call.began.at, take.call.settled.at) >= REMEMBER_UNDO;
        let is_undone = !take.is_kept && take.call.finished < call.began && !may_miss_undo;
        let is_released = lease.releases.iter().any(|(release, by)| {
            let lead = clock.most_ageing(release.began.at, take.call.settled.at);
            // A release that finds the lease of another call is not remembered.
            let mut others = lease
                .takes
                .iter()
                .filter(|it| it.call.began != take.call.began);
            let is_remembered = lead < REMEMBER_RELEASE && others.all(|it| *by < it.call.began);
            *by < call.began && (take.call.settled < release.began || is_remembered)
        });
        let is_reset_meanwhile = |(_, reset): &(Subject, &Call)| {
            let span = Span {
                from: take.call.began.at,
                to: take.call.finished.at,
            };
            take.call.fate != Fate::Answered && reset.span().overlaps(span)
        };
        // A reset makes the store forget the release or the undo that a late take was to meet.
        let may_outlive = self.resets.iter().any(is_reset_meanwhile);
        take.call.began < call.settled
            && !has_expired
            && (may_outlive || !(is_undone || is_released))
    }
}
