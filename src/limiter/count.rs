//! Gets each row of a request its answer, in as few round trips as the store allows.
//!
//! A call is a value, and all its progress is in it. So its rows can be read at the deadline, and
//! whoever owns it next can carry on.

use std::{
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use foldhash::HashSet;
use futures_util::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use smallvec::SmallVec;

#[cfg(feature = "redis")]
use super::sync::LocalFirst;
use super::{
    cache::{Consultations, RefusalCache},
    row::{self, Row, Source},
    runtime::{Instant, Runtime},
};
use crate::{
    algorithm::{Answer, Charging, Commit, Op},
    model::Micros,
    store::{
        self, Backend, Charge, Hold, Key, Outcome, Outcomes, Part, Scope, StoreError, Terms,
        Transaction, Votes,
    },
};

/// A release that went to another replica may be this far behind the next take.
const RETRY_PAUSE: Duration = Duration::from_millis(5);
/// Timers ring up to this much late.
const TIMER_SLACK: Duration = Duration::from_millis(2);

/// Everywhere that an answer can come from, but for the failure mode.
pub(super) struct Stores {
    pub backend: Arc<dyn Backend>,
    pub cache: Option<Arc<RefusalCache>>,
    #[cfg(feature = "redis")]
    pub local_first: Option<Arc<LocalFirst>>,
    pub runtime: Option<Runtime>,
    /// The keys for which a take waits to try again.
    pub retrying: Arc<Mutex<HashSet<Key>>>,
}

impl Stores {
    /// The answer to a charge whose rule is synced, and so is decided in this process.
    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    pub fn decide_locally(&self, charge: &Charge) -> Option<Answer> {
        #[cfg(feature = "redis")]
        if let Some(local_first) = &self.local_first {
            return local_first.decide(charge);
        }
        None
    }
}

/// A take's claim to be the one that waits for its keys. It ends when dropped.
struct RetryClaim {
    keys: Vec<Key>,
    retrying: Arc<Mutex<HashSet<Key>>>,
}

impl Drop for RetryClaim {
    fn drop(&mut self) {
        let mut retrying = self.retrying.lock();
        self.keys.iter().for_each(|key| _ = retrying.remove(key));
    }
}

/// What a call waits for. `store::transaction` describes the steps.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Whether refusals that the cache has long held still stand.
    Recheck,
    FirstStep,
    /// The pause before a take tries again.
    Pause,
    SecondStep,
    /// The second step of synced rules. It comes last, so that they have little to give back.
    SyncedStep,
    Done,
}

type Places = SmallVec<[usize; 4]>;

pub(super) struct Call {
    pub rows: Vec<Row>,
    /// On the steady clock.
    pub began: Micros,
    /// What has to be taken back from the store, now that the request is refused.
    pub give_backs: Vec<Charge>,
    /// Those that bear on the request, beside its rows'.
    votes: Votes,
    /// A take that lacks only a place in flight may still try again.
    may_retry: bool,
    deadline: Option<Instant>,
    stage: Stage,
    awaited: Option<Outcomes>,
    /// For each charge that was sent and is still awaited, the place of its row.
    sent: SmallVec<[Option<usize>; 4]>,
    may_transact: bool,
    consultations: Consultations,
}

impl Call {
    pub fn start(
        stores: &Stores,
        rows: Vec<Row>,
        votes: Votes,
        began: Micros,
        deadline: Option<Instant>,
    ) -> Self {
        let is_take = |part: &Part| part.charge.op.is_take();
        let mut call = Self {
            may_retry: stores.runtime.is_some() && row::parts(&rows).any(is_take),
            rows,
            votes,
            began,
            give_backs: Vec::new(),
            deadline,
            stage: Stage::Recheck,
            awaited: None,
            sent: SmallVec::new(),
            may_transact: true,
            consultations: Consultations::new(),
        };
        if let Some(cache) = &stores.cache {
            let stale;
            (call.consultations, stale) = cache.consult(&mut call.rows, began);
            let dry_runs = stale.iter().filter_map(|place| call.rows[*place].charge());
            let dry_runs = dry_runs.map(|charge| charge.with_op(charge.op).into_dry_run());
            call.send(stores, &stale, dry_runs.collect());
        }
        if call.awaited.is_none() {
            call.advance(stores);
        }
        call
    }

    /// Moves the call to an owner that has no caller waiting, and leaves an empty one.
    pub fn take_over(&mut self) -> Self {
        Self {
            rows: std::mem::take(&mut self.rows),
            give_backs: std::mem::take(&mut self.give_backs),
            may_retry: false,
            awaited: self.awaited.take(),
            sent: std::mem::take(&mut self.sent),
            consultations: std::mem::take(&mut self.consultations),
            ..*self
        }
    }

    pub fn is_done(&self) -> bool {
        self.stage == Stage::Done
    }

    fn is_refused(&self) -> bool {
        let parts = row::parts(&self.rows);
        self.votes.with_parts(parts, Part::is_over).refuse()
    }

    pub fn poll(&mut self, stores: &Stores, cx: &mut Context<'_>) -> Poll<()> {
        while !self.is_done() {
            while let Some(awaited) = &mut self.awaited
                && let Some((index, outcome)) = ready!(awaited.poll_next_unpin(cx))
            {
                self.record(stores, index, outcome);
            }
            self.awaited = None;
            for index in 0..self.sent.len() {
                if self.sent[index].is_some() {
                    self.record(stores, index, Err(StoreError::unanswered()));
                }
            }
            self.advance(stores);
        }
        Poll::Ready(())
    }

    fn record(&mut self, stores: &Stores, index: usize, outcome: Outcome) {
        let Some(place) = self.sent.get_mut(index).and_then(Option::take) else {
            debug_assert!(false, "the store answered a charge that nobody awaits");
            return;
        };
        let row = &mut self.rows[place];
        if let Some(charge) = row.charge() {
            count_expired(charge, &outcome);
        }
        match (&stores.cache, &mut row.part, outcome) {
            (Some(cache), _, outcome) if self.stage == Stage::Recheck => {
                cache.end_recheck(row, self.consultations[place], outcome);
            }
            (_, _, Err(error)) if error.scope == Scope::Transaction => {
                // Nothing was done, so the first step is taken again.
                self.may_transact = false;
                self.stage = Stage::Pause;
            }
            (_, Some(part), outcome) => part.record(outcome),
            (_, None, _) => {}
        }
    }

    fn advance(&mut self, stores: &Stores) {
        let is_pausing =
            self.stage == Stage::FirstStep && self.may_retry && self.pause_for_retry(stores);
        self.stage = match self.stage {
            Stage::Recheck | Stage::Pause => {
                self.take_first_step(stores);
                Stage::FirstStep
            }
            Stage::FirstStep if is_pausing => Stage::Pause,
            Stage::FirstStep if row::parts(&self.rows).any(Part::is_waiting) => {
                self.take_second_step(stores, false);
                Stage::SecondStep
            }
            Stage::SecondStep => {
                self.take_second_step(stores, true);
                Stage::SyncedStep
            }
            Stage::FirstStep | Stage::SyncedStep | Stage::Done => {
                self.conclude(stores);
                Stage::Done
            }
        };
    }

    fn send(&mut self, stores: &Stores, places: &[usize], charges: Vec<Charge>) {
        debug_assert_eq!(places.len(), charges.len());
        self.sent = places.iter().copied().map(Some).collect();
        if !charges.is_empty() {
            self.awaited = Some(stores.backend.clone().send(charges));
        }
    }

    fn take_first_step(&mut self, stores: &Stores) {
        if stores.cache.is_some() {
            self.peek_like_the_reference();
        }
        let mut terms = Terms {
            votes: self.votes,
            may_retry: self.may_retry,
        };
        let (mut places, mut charges) = (Places::new(), Vec::with_capacity(self.rows.len()));
        for place in self.in_sending_order() {
            let Row {
                part: Some(part),
                source,
                ..
            } = &mut self.rows[place]
            else {
                continue;
            };
            if part.outcome.is_none() {
                let mut charge = part.first_step();
                if *source == Source::Peek {
                    charge = charge.with_op(Op::PEEK);
                }
                let Some(answer) = stores.decide_locally(&charge) else {
                    places.push(place);
                    charges.push(charge);
                    continue;
                };
                part.record(Ok(answer));
            }
            terms.votes = terms.votes.with(part.charge.role, part.is_over());
        }

        let is_tried = |charge: &Charge| charge.commit == Commit::DryRun;
        if let [only] = &mut charges[..]
            && is_tried(only)
            && can_stand_alone(only, terms.votes, &*stores.backend)
        {
            only.commit = Commit::Alone;
            self.note_sent_whole(&places);
        } else if self.may_transact && charges.iter().any(is_tried) {
            match stores
                .backend
                .clone()
                .transact(Transaction { charges, terms })
            {
                Ok(outcomes) => {
                    self.note_sent_whole(&places);
                    self.sent = places.into_iter().map(Some).collect();
                    self.awaited = Some(outcomes);
                    return;
                }
                Err(transaction) => charges = transaction.charges,
            }
        }
        self.send(stores, &places, charges);
    }

    /// Releases come first, so that a request's true cost is not judged on top of its own lease.
    fn in_sending_order(&self) -> Places {
        let is_release = |place: &usize| {
            let charge = self.rows[*place].charge();
            charge.is_some_and(|charge| matches!(charge.op, Op::Release(_)))
        };
        let mut places = Places::from_iter(0..self.rows.len());
        if places.iter().any(is_release) {
            places.sort_by_key(|place| !is_release(place));
        }
        places
    }

    /// The store may do more with these than try them.
    fn note_sent_whole(&mut self, places: &[usize]) {
        for place in places {
            if let Some(part) = &mut self.rows[*place].part {
                part.charge.commit = Commit::Alone;
            }
        }
    }

    /// Under stop increment, once its cache refuses a request, the reference only peeks at the rest.
    fn peek_like_the_reference(&mut self) {
        let vote = |votes: Votes, row: &Row| match row.charge() {
            Some(it) => votes.with(it.role, row.source == Source::Cache && it.key.is_plain),
            None => votes,
        };
        if !self.rows.iter().fold(Votes::default(), vote).refuse() {
            return;
        }
        for row in &mut self.rows {
            if let Some(Part { charge, .. }) = &mut row.part
                && charge.hold == Hold::Everything
                && charge.key.is_plain
                && charge.op.asked().is_some()
            {
                charge.hold = Hold::Nothing;
                row.source = Source::Peek;
            }
        }
    }

    /// Starts the pause, if the request lacks only places in flight and has time to try again.
    fn pause_for_retry(&mut self, stores: &Stores) -> bool {
        self.may_retry = false;
        let parts = row::parts(&self.rows);
        let is_untouched = |part: &Part| {
            part.charge.hold == Hold::Nothing || part.is_waiting() || part.lacks_only_a_place()
        };
        let (Some(runtime), true) = (&stores.runtime, parts.clone().all(is_untouched)) else {
            return false;
        };
        if !self.votes.lack_only_places(parts.clone()) || !self.has_time_to_retry() {
            return false;
        }
        let lacking = parts.filter(|part| part.lacks_only_a_place());
        let keys: Vec<_> = lacking.map(|part| part.charge.key.clone()).collect();
        let mut retrying = stores.retrying.lock();
        if keys.iter().any(|key| retrying.contains(key)) {
            return false;
        }
        retrying.extend(keys.iter().cloned());
        let claim = RetryClaim {
            keys,
            retrying: stores.retrying.clone(),
        };

        row::parts_mut(&mut self.rows)
            .filter(|it| it.charge.hold != Hold::Nothing)
            .for_each(Part::reopen);
        let pause = runtime.sleep(RETRY_PAUSE).map(move |()| drop(claim));
        self.awaited = Some(pause.map(|()| stream::empty()).flatten_stream().boxed());
        true
    }

    /// The second try may need twice the round trips of the first.
    fn has_time_to_retry(&self) -> bool {
        let clock = row::parts(&self.rows).next().map(|part| &part.charge.clock);
        let first_try = clock.map_or(0, |clock| clock.steady().saturating_sub(self.began));
        let needed = RETRY_PAUSE + TIMER_SLACK + 2 * Duration::from_micros(first_try);
        self.deadline
            .is_none_or(|deadline| Instant::now() + needed < deadline)
    }

    fn take_second_step(&mut self, stores: &Stores, synced: bool) {
        let is_refused = self.is_refused();
        let (mut places, mut charges) = (Places::new(), Vec::new());
        for (place, row) in self.rows.iter_mut().enumerate() {
            let is_due = |part: &&mut Part| {
                part.is_waiting() && part.charge.policy.sync_interval.is_some() == synced
            };
            let Some(part) = row.part.as_mut().filter(is_due) else {
                continue;
            };
            let Some(charge) = part.second_step(is_refused) else {
                continue;
            };
            match stores.decide_locally(&charge) {
                Some(answer) => part.record(Ok(answer)),
                None => {
                    places.push(place);
                    charges.push(charge);
                }
            }
        }
        self.send(stores, &places, charges);
    }

    /// For a call that cannot wait for the store any longer. Its synced rules need none, so they
    /// are charged as far as the answers so far allow.
    pub fn decide_synced_rules(&mut self, stores: &Stores) {
        let is_refused = self.is_refused();
        for part in row::parts_mut(&mut self.rows) {
            // The second dry run shows that this process holds its key.
            let is_due = part.is_waiting()
                && part.has_had_dry_run()
                && stores.decide_locally(&part.charge).is_some();
            if is_due && let Some(charge) = part.second_step(is_refused) {
                part.record(
                    stores
                        .decide_locally(&charge)
                        .ok_or_else(StoreError::unanswered),
                );
            }
        }
    }

    fn conclude(&mut self, stores: &Stores) {
        if let Some(cache) = &stores.cache {
            cache.learn(&self.rows, &self.consultations);
        }
        if row::parts(&self.rows).any(|part| part.charge.hold != Hold::Nothing) {
            let mut parts: SmallVec<[_; 4]> = row::parts_mut(&mut self.rows).collect();
            self.give_backs = store::give_back(&mut parts, self.votes);
        }
    }
}

/// Whether the request is served if this charge has room, and the store counts it only then.
fn can_stand_alone(charge: &Charge, others: Votes, store: &dyn Backend) -> bool {
    let counts_refusals =
        store.keeps_only_integers() && charge.policy.has_charging(Charging::Served);
    !counts_refusals && !others.with(charge.role, false).refuse()
}

pub(super) fn count_expired(charge: &Charge, outcome: &Outcome) {
    if let Ok(Answer {
        expired: expired @ 1..,
        ..
    }) = outcome
        && !charge.key.is_trial
    {
        metrics::counter!("headgate_leases_expired_total").increment((*expired).into());
    }
}
