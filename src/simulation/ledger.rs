//! Every hit, refund and reset of a run, and which of them each later call can have seen.
//!
//! The tolerances that docs/algorithms.md states are all here.

use std::collections::HashMap;

use super::{
    MILLISECOND,
    history::{Call, Home, Matched, Moment},
    leases::Leases,
    model::{Bound, Entry, Question},
    rules::{Charge, Kind, LimitSpec, RuleSpec, window_start},
    scenario::{Change, Deployment, Rights, Scenario, Subject},
    wall_clock::{Span, WallClock},
};
use crate::model::{Micros, SECOND};

/// How long a refund or a reset may take to reach another replica's cache or synced count.
pub const REFUND_DELAY: Micros = 5 * SECOND;
/// A synced key is exchanged at its interval for this long after its last use.
const RECENT: Micros = 3 * SECOND;
/// A replica keeps an unused synced key for a minute.
const REMEMBERED: Micros = 55 * SECOND;

/// Where a hit is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Store,
    /// The counters of one replica's `local` failure mode.
    Fallback(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Counted {
    No,
    Perhaps,
    Yes,
}

impl Counted {
    /// From a question whose answer lies between those at the two bounds.
    pub fn between(holds_at: impl Fn(Bound) -> bool) -> Self {
        if !holds_at(Bound::Most) {
            Self::No
        } else if holds_at(Bound::Least) {
            Self::Yes
        } else {
            Self::Perhaps
        }
    }

    pub fn and(self, other: Self) -> Self {
        self.min(other)
    }

    pub fn not(self) -> Self {
        match self {
            Self::No => Self::Yes,
            Self::Perhaps => Self::Perhaps,
            Self::Yes => Self::No,
        }
    }
}

/// What an edit must leave alone for a count to be kept. All plain counters share their keys.
fn shape(plain: bool, limit: &LimitSpec) -> Option<(Kind, Micros)> {
    (!plain).then_some((limit.kind, limit.window))
}

/// Whether an edit drops one of a rule's counts, and starts another from 0.
pub fn loses_a_count(old: &RuleSpec, new: &RuleSpec) -> bool {
    let counts = |rule: &RuleSpec| {
        let limits = rule.limits.iter();
        Vec::from_iter(limits.map(|limit| (rule.is_plain(), limit.kind, limit.window)))
    };
    let (old, new) = (counts(old), counts(new));
    old.iter().any(|count| !new.contains(count)) && new.iter().any(|count| !old.contains(count))
}

/// One descriptor's change to one limit.
pub struct Event {
    pub call: usize,
    pub place: Place,
    pub subject: Subject,
    pub home: Home,
    pub limit: LimitSpec,
    pub change: Change,
    pub sync_interval: Option<Micros>,
    pub counted: Counted,
    /// The store is known to have admitted it.
    pub admitted: bool,
    /// It may have been counted for a moment, and then given back.
    pub may_be_given_back: bool,
    /// The store may have it only once the call is finished.
    pub outlives_call: bool,
    pub starts_block: Counted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The count before the call.
    Verdict,
    /// The count after the call and this much longer, with no other traffic.
    Retry(Micros),
}

/// A descriptor that asks what one of its limits has in use.
#[derive(Clone, Copy)]
pub struct Asker<'a> {
    pub call: usize,
    pub descriptor: &'a Matched,
    pub limit: &'a LimitSpec,
    pub place: Place,
    pub purpose: Purpose,
}

/// An event, with what its way to the store did to it.
struct Delivery {
    event: Event,
    /// By when the store has it, if it ever will.
    by: Moment,
    counted: Counted,
    /// The time that the store takes it to be from.
    dated: Span,
}

/// What an asker can be expected to know.
struct Viewpoint<'a> {
    asker: Asker<'a>,
    call: &'a Call<'a>,
    /// The answer may come from the replica's own cache or synced count.
    may_be_stale: bool,
    /// The replica knows of every refund and reset from before this time.
    informed_at: Micros,
    /// The replica has been exchanging this synced count at its interval.
    is_in_touch: bool,
    was_admitted: bool,
}

pub struct Ledger<'a> {
    pub scenario: &'a Scenario,
    pub calls: &'a [Call<'a>],
    pub leases: Leases<'a>,
    deliveries: HashMap<Subject, Vec<Delivery>>,
}

impl<'a> Ledger<'a> {
    pub fn new(scenario: &'a Scenario, calls: &'a [Call<'a>]) -> Self {
        Self {
            scenario,
            calls,
            leases: Leases::new(scenario, calls),
            deliveries: HashMap::new(),
        }
    }

    /// Replaces the events of one call.
    pub fn enter(&mut self, call: usize, events: Vec<Event>) {
        for descriptor in &self.calls[call].descriptors {
            let deliveries = self.deliveries.entry(descriptor.subject).or_default();
            deliveries.retain(|delivery| delivery.event.call != call);
        }
        for event in events {
            let (by, mut counted) = self.arrival(&event);
            let dated = self.dating(&event, by);
            if self.may_expire_under(&event, by)
                || self.may_be_backdated(&event, dated.from, by)
                || self.may_outlive_own_window(&event, by)
            {
                counted = counted.and(Counted::Perhaps);
            }
            let deliveries = self.deliveries.entry(event.subject).or_default();
            deliveries.push(Delivery {
                event,
                by,
                counted,
                dated,
            });
        }
    }

    /// Whether a shorter window's key may have expired between this hit's INCRBY and its EXPIRE.
    fn may_expire_under(&self, event: &Event, by: Moment) -> bool {
        let on_its_way = Span {
            from: self.calls[event.call].began.at,
            to: by.at,
        };
        let may_end_meanwhile = |other: &Delivery| {
            let window = other.event.limit.window;
            let ending = Span {
                from: self.calls[other.event.call].began.at + window,
                to: other.by.at + window + MILLISECOND,
            };
            other.event.home == event.home
                && window < event.limit.window
                && ending.overlaps(on_its_way)
        };
        event.home.plain
            && self.deliveries[&event.subject]
                .iter()
                .any(may_end_meanwhile)
    }

    /// A synced hit is sent with its age. A step back meanwhile may put it in an earlier window.
    fn may_be_backdated(&self, event: &Event, dated: Micros, by: Moment) -> bool {
        let mut steps_back = self.scenario.store_clock.steps_back(by.at);
        event.sync_interval.is_some()
            && event.limit.kind == Kind::FixedWindow
            && !event.home.plain
            && matches!(event.change, Change::Hit(_))
            && steps_back.any(|step| step >= dated)
    }

    /// A synced refund is dropped once its window ends. On a key that is new to its replica, that is
    /// by the replica's own clock, whose edges may not be the store's.
    fn may_outlive_own_window(&self, event: &Event, by: Moment) -> bool {
        let readings = self.scenario.replica_clock.readings(Span {
            from: self.calls[event.call].began.at,
            to: by.at,
        });
        let window = event.limit.window;
        event.sync_interval.is_some()
            && event.limit.kind == Kind::FixedWindow
            && matches!(event.change, Change::Refund(_))
            && self.clocks_differ()
            && window_start(readings.from, window) != window_start(readings.to, window)
    }

    /// What may have reached the asker's counter before it did.
    fn earlier(&self, asker: Asker) -> Vec<&Delivery> {
        let settled = self.calls[asker.call].settled;
        let deliveries = self.deliveries[&asker.descriptor.subject].iter();
        deliveries
            .filter(|it| concerns(&it.event, asker) && self.calls[it.event.call].began < settled)
            .collect()
    }

    /// Whether the asker's limit had a block in force: surely for `Least`, and perhaps for `Most`.
    pub fn is_blocked(&self, asker: Asker, bound: Bound) -> bool {
        let Some(length) = asker.limit.block else {
            return false;
        };
        let (call, clock) = (&self.calls[asker.call], self.clock_of(asker));
        let earlier = self.earlier(asker);
        let events = || earlier.iter().map(|delivery| &delivery.event);
        let may_be_lifted = |start: &Call| {
            let mut resets = events().filter(|event| event.change == Change::Reset);
            resets.any(|reset| start.began < self.calls[reset.call].settled)
        };
        events().filter(|it| it.call != asker.call).any(|event| {
            let start = &self.calls[event.call];
            match (bound, event.starts_block) {
                (_, Counted::No) | (Bound::Least, Counted::Perhaps) => false,
                (Bound::Least, Counted::Yes) => {
                    let age = clock.most_ageing(start.began.at, call.settled.at);
                    start.settled < call.began && age < length && !may_be_lifted(start)
                }
                (Bound::Most, _) => {
                    let mut started = start.span();
                    if event.outlives_call {
                        started.to = start.finished.at;
                    }
                    clock.least_ageing(started, call.span()) <= length
                }
            }
        })
    }

    fn clock_of(&self, asker: Asker) -> &WallClock {
        if asker.descriptor.home.plain || asker.place != Place::Store {
            &self.scenario.replica_clock
        } else {
            &self.scenario.store_clock
        }
    }

    /// A plain key in Redis is named by one clock, and expires by another.
    fn may_have_expired_early(&self, asker: Asker) -> bool {
        let (scenario, now) = (self.scenario, self.calls[asker.call].settled.at);
        let is_in_redis = scenario.setup.deployment != Deployment::Memory;
        let has_stepped = scenario.store_clock.has_stepped(now)
            || scenario.replica_clock.steps_back(now).next().is_some();
        asker.descriptor.home.plain && asker.place == Place::Store && is_in_redis && has_stepped
    }

    /// What hits and leases take of the asker's limit.
    pub fn used(&self, asker: Asker, bound: Bound) -> u64 {
        let call = &self.calls[asker.call];
        let held = self.leases.held(call, asker.descriptor, asker.limit, bound);
        if bound == Bound::Least && self.may_have_expired_early(asker) {
            return held;
        }
        let earlier = self.earlier(asker);
        let viewpoint = self.viewpoint(asker, &earlier);
        let mut seen = Vec::new();
        for delivery in &earlier {
            self.add_as_seen(&mut seen, delivery, &viewpoint, bound);
        }
        seen.sort_by_key(|(moment, _)| *moment);
        let entries: Vec<_> = seen.into_iter().map(|(_, entry)| entry).collect();

        let earlier = || earlier.iter().map(|delivery| &delivery.event);
        let mut sizes: Vec<_> = earlier().map(|event| event.limit).collect();
        sizes.push(*asker.limit);
        sizes.sort_by_key(|size| (size.requests, size.capacity));
        sizes.dedup_by_key(|size| (size.requests, size.capacity));
        let has_refunds = earlier().any(|event| matches!(event.change, Change::Refund(_)));
        let has_overruns = earlier().any(|event| event.limit.charge == Charge::Always);

        let by_replica_clock = asker.descriptor.home.plain || asker.place != Place::Store;
        let clock = self.clock_of(asker);
        let is_out_of_touch =
            asker.descriptor.is_synced() && self.clocks_differ() && !viewpoint.is_in_touch;
        // Such a key runs on from the clock of the call that made it.
        let has_own_clock = self.scenario.setup.rights == Rights::NoTime;
        let question = Question {
            bound,
            limit: *asker.limit,
            sizes: &sizes,
            plain: asker.descriptor.home.plain,
            clock,
            other_edges: !by_replica_clock && (is_out_of_touch || has_own_clock),
            sees_folded_hits: has_overruns
                && (has_refunds || sizes.len() > 1 || !call.is_request()),
            when: self.time_asked(&viewpoint, clock.has_stepped(call.settled.at)),
        };
        question.used(&entries) + held
    }

    fn clocks_differ(&self) -> bool {
        self.scenario.store_clock != self.scenario.replica_clock
    }

    fn viewpoint<'v>(&'v self, asker: Asker<'v>, earlier: &[&Delivery]) -> Viewpoint<'v> {
        let call = &self.calls[asker.call];
        let is_synced = asker.descriptor.is_synced();
        let may_be_cached = self.scenario.setup.cache && call.is_request();
        let mut events = earlier.iter().map(|delivery| &delivery.event);
        // Calls that are admitted on either side of a refund need not fit together.
        let was_freed_meanwhile = earlier.iter().any(|it| {
            matches!(it.event.change, Change::Refund(_) | Change::Reset) && call.began < it.by
        });
        Viewpoint {
            asker,
            call,
            may_be_stale: asker.place == Place::Store && (may_be_cached || is_synced),
            informed_at: self
                .scenario
                .calm_since(call.replica, call.settled.at, REFUND_DELAY),
            is_in_touch: is_synced && self.is_in_touch(asker, earlier),
            was_admitted: !was_freed_meanwhile
                && events.any(|event| event.call == asker.call && event.admitted),
        }
    }

    fn time_asked(&self, viewpoint: &Viewpoint, has_stepped: bool) -> Span {
        let mut when = viewpoint.call.span();
        if viewpoint.asker.descriptor.is_synced() {
            // A synced count follows the store's clock as of the last reply.
            when.from = when.from.saturating_sub(self.exchange_time(0));
        }
        if has_stepped && viewpoint.may_be_stale {
            when.from = viewpoint.informed_at;
        }
        if let Purpose::Retry(wait) = viewpoint.asker.purpose {
            when.from += wait;
            when.to += wait;
        }
        when
    }

    /// How long an exchange may take to start and to end.
    fn exchange_time(&self, interval: Micros) -> Micros {
        interval + 4 * self.scenario.round()
    }

    fn is_in_touch(&self, asker: Asker, earlier: &[&Delivery]) -> bool {
        let call = &self.calls[asker.call];
        let exchange = self.exchange_time(asker.descriptor.rule.sync_interval.unwrap_or(0));
        let lately = Span {
            from: call.began.at.saturating_sub(RECENT),
            to: call.began.at,
        };
        // Each window of a plain counter is a new key.
        let has_same_key = |since: Micros| {
            let readings = self.scenario.replica_clock.readings(Span {
                from: since,
                to: lately.to,
            });
            let window = asker.limit.window;
            !asker.descriptor.home.plain
                || window_start(readings.from, window) == window_start(readings.to, window)
        };
        let was_used = |event: &Event| {
            let source = &self.calls[event.call];
            event.sync_interval.is_some()
                && source.replica == call.replica
                && source.began.at > lately.from
                && source.settled.at + exchange < lately.to
                && event.limit.window == asker.limit.window
                && has_same_key(source.began.at)
        };
        let was_reset = |event: &Event| {
            event.change == Change::Reset && self.calls[event.call].span().overlaps(lately)
        };
        let events = || earlier.iter().map(|delivery| &delivery.event);
        let mut faults = self.scenario.faults_during(call.replica, lately);
        faults.next().is_none() && events().any(was_used) && !events().any(was_reset)
    }

    /// By when the store has the event if it ever will, and whether it will.
    fn arrival(&self, event: &Event) -> (Moment, Counted) {
        let call = &self.calls[event.call];
        let sent = match event.outlives_call {
            true => call.finished,
            false => call.settled,
        };
        let Some(interval) = event.sync_interval else {
            return (sent, event.counted);
        };
        let exchange = self.exchange_time(interval);
        let on_its_way = Span {
            from: call.began.at,
            to: self.scenario.calm_for(call.replica, sent.at, exchange),
        };
        // A hit that was made while the store was known to be down has waited in its replica.
        let mut faults = self.scenario.faults_during(call.replica, on_its_way);
        let made = Span {
            from: call.began.at,
            to: sent.at,
        };
        let may_be_lost = faults.any(|fault| fault.is_lossy && !fault.turns_away(made));
        let counted = match event.counted {
            Counted::Yes if may_be_lost => Counted::Perhaps,
            Counted::No if may_be_lost && event.may_be_given_back => Counted::Perhaps,
            counted => counted,
        };
        (Moment::end_of(on_its_way.to), counted)
    }

    /// The time that the store takes the event to be from.
    fn dating(&self, event: &Event, delivered: Moment) -> Span {
        let call = &self.calls[event.call];
        let mut when = call.span();
        if event.outlives_call && !event.home.plain {
            when.to = call.finished.at;
        }
        if event.sync_interval.is_none() || event.home.plain {
            return when;
        }
        let on_its_way = Span {
            from: when.from,
            to: delivered.at,
        };
        let mut faults = self.scenario.faults_during(call.replica, on_its_way);
        let was_held_up = faults.next().is_some();
        let is_refund = !matches!(event.change, Change::Hit(_));
        when.to += self.exchange_time(0);
        when.from = when.from.saturating_sub(self.exchange_time(0));
        if was_held_up || is_refund || self.clocks_differ() {
            when.to = when.to.max(delivered.at);
        }
        if self.clocks_differ() {
            // It is dated with the first of the hits that go out with it.
            let exchange = self.exchange_time(event.sync_interval.unwrap_or(0));
            when.from = self.scenario.calm_since(call.replica, when.from, exchange);
        }
        when
    }

    /// Adds the event as this bound takes it, if it does, with its place in the order.
    fn add_as_seen(
        &self,
        seen: &mut Vec<(Moment, Entry)>,
        delivery: &Delivery,
        viewpoint: &Viewpoint,
        bound: Bound,
    ) {
        let (event, asker) = (&delivery.event, viewpoint.asker);
        let is_askers_own = event.call == asker.call;
        if is_askers_own && asker.purpose == Purpose::Verdict {
            return;
        }
        let source = &self.calls[event.call];
        let is_sure = delivery.counted == Counted::Yes;
        // A reset removes a hash whole, whichever limits its own replica had.
        let window = match event.change {
            Change::Reset if !event.home.plain => asker.limit.window,
            _ => event.limit.window,
        };
        let mut add = |moment, change| {
            let entry = Entry {
                change,
                when: delivery.dated,
                is_sure,
                window,
            };
            seen.push((moment, entry));
        };
        let is_known = || is_askers_own || self.has_surely_seen(viewpoint, delivery);
        match (event.change, bound) {
            // What is given back comes off the newest hits, which may be those of another call.
            (Change::Hit(hits), Bound::Least) if event.may_be_given_back => {
                if is_known() {
                    add(source.began, event.change);
                }
                add(delivery.by, Change::Refund(hits));
            }
            (Change::Hit(_), Bound::Least) | (Change::Refund(_) | Change::Reset, Bound::Most) => {
                if is_sure && is_known() {
                    add(source.began, event.change);
                }
            }
            (Change::Hit(_), Bound::Most) | (Change::Refund(_) | Change::Reset, Bound::Least) => {
                let known_at = match viewpoint.may_be_stale {
                    true => viewpoint.informed_at,
                    false => viewpoint.call.began.at,
                };
                let is_passing = event.may_be_given_back && delivery.by.at >= known_at;
                if delivery.counted != Counted::No || is_passing {
                    add(delivery.by, event.change);
                }
            }
            (Change::Take { .. } | Change::Release(_), _) => {}
        }
    }

    fn has_surely_seen(&self, viewpoint: &Viewpoint, delivery: &Delivery) -> bool {
        let Viewpoint { asker, call, .. } = *viewpoint;
        let (event, source) = (&delivery.event, &self.calls[delivery.event.call]);
        let is_own = source.replica == call.replica;
        let was_synced = event.sync_interval.is_some();
        let came_before = delivery.by < call.began;
        let is_old_news = delivery.by.at < viewpoint.informed_at;

        if !matches!(event.change, Change::Hit(_)) {
            let needs_no_news =
                !viewpoint.may_be_stale || (is_own && !was_synced && !asker.descriptor.is_synced());
            return (came_before && needs_no_news) || is_old_news;
        }
        if let Some(interval) = asker.descriptor.rule.sync_interval {
            let is_remembered = is_own
                && was_synced
                && source.settled < call.began
                && source.began.at + REMEMBERED > call.began.at;
            let has_come_back = delivery.by.at + self.exchange_time(interval) < call.began.at;
            return is_remembered || (has_come_back && viewpoint.is_in_touch);
        }
        if asker.purpose != Purpose::Verdict {
            // A cached wait does not know of the latest hits elsewhere.
            return came_before
                && (!viewpoint.may_be_stale || is_old_news || (is_own && !was_synced));
        }
        // Of the calls that were admitted side by side, the last one saw all the others.
        let was_admitted_beside = viewpoint.was_admitted
            && event.admitted
            && !was_synced
            && event.limit == *asker.limit
            && source.settled < call.settled;
        came_before || was_admitted_beside
    }
}

fn concerns(event: &Event, asker: Asker) -> bool {
    let Home { plain, .. } = asker.descriptor.home;
    let same_key = event.place == asker.place && event.home == asker.descriptor.home;
    // A reset removes the whole key.
    same_key
        && (event.change == Change::Reset
            || shape(plain, &event.limit) == shape(plain, asker.limit))
}
