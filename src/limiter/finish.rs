//! Owns a call once its caller has a verdict, or has left.
//!
//! Envoy does not wait for the charges that it sends when a stream is done, so a call that has been
//! received is counted whatever becomes of its caller. Then its releases are seen through, and
//! what a request that was not served has left in the store is taken back.

use std::{
    collections::VecDeque,
    fmt,
    future::poll_fn,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{FutureExt, future::select};
use parking_lot::Mutex;

use super::{
    count::{Call, Stores, count_expired},
    failure::Fallback,
    row::{self, Row},
    runtime::{Instant, sleep_until},
};
use crate::{
    algorithm::Op,
    model::Clock,
    store::{Charge, Hold, Outcome, Part, Settling, Votes, gather},
    telemetry::throttled,
};

/// How long after its start a call may wait for the store with no caller. A node that is silent
/// for this long is down anyway.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// A late charge is sent again this often, for half a minute.
const RESEND_PAUSE: Duration = Duration::from_millis(250);
const MOST_RESENDS: u32 = 120;
pub(super) const MOST_BYTES: usize = 64 << 20;
/// What a late charge takes beside its key, with the task that sends it.
const BYTES_PER_CHARGE: usize = 1 << 10;

/// What a call's caller has learnt.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Told {
    Served,
    Refused,
    /// It has left, or got an error.
    Nothing,
}

pub(super) struct Finisher {
    pub stores: Stores,
    pub fallback: Fallback,
    pub clock: Clock,
    /// The memory that late charges take.
    bytes: Arc<AtomicUsize>,
    most_bytes: usize,
    /// Work that has no runtime to finish on, and waits for the next call.
    left_over: Mutex<VecDeque<Settling<'static>>>,
}

/// A call whose caller still waits. Dropping it tells the finisher that the caller has left.
pub(super) struct AwaitedCall<'a, H: Send + 'static> {
    finisher: &'a Arc<Finisher>,
    pub call: Call,
    pub told: Told,
    /// It is dropped once the store has answered.
    held: Option<H>,
}

impl<H: Send + 'static> AwaitedCall<'_, H> {
    pub async fn count_until(&mut self, deadline: Option<Instant>) {
        let counted = poll_fn(|cx| self.call.poll(&self.finisher.stores, cx));
        match deadline {
            // The timer is made only if the call has to wait.
            Some(deadline) => {
                _ = select(counted, pin!(async { sleep_until(deadline).await })).await
            }
            None => counted.await,
        }
        if !self.call.is_done() {
            self.call.decide_synced_rules(&self.finisher.stores);
        }
    }

    /// The leases that the request holds if it is served.
    pub fn takes(&self) -> Takes {
        let has_taken = |row: &&Row| {
            row.part
                .iter()
                .chain(row.stand_in.as_deref())
                .any(|it| it.may_have_taken())
        };
        let takes = self.call.rows.iter().filter(has_taken);
        let undos: Vec<_> = takes.filter_map(|row| row.charge()?.undo()).collect();
        let mut takes = Takes::default();
        takes.add(self.finisher, undos);
        takes
    }
}

impl<H: Send + 'static> Drop for AwaitedCall<'_, H> {
    fn drop(&mut self) {
        let (finisher, told) = (self.finisher, self.told);
        let (false, Some(runtime)) = (self.call.is_done(), &finisher.stores.runtime) else {
            return finisher.end(&mut self.call, told, Hold::Everything);
        };
        let mut call = self.call.take_over();
        if told == Told::Served {
            // The caller goes ahead, whatever the store may yet say of its other rules.
            let is_synced = |part: &&mut Part| part.charge.policy.sync_interval.is_some();
            let synced = row::parts_mut(&mut call.rows).filter(is_synced);
            for part in synced.filter(|part| part.outcome.is_some()) {
                part.charge.hold = Hold::Nothing;
            }
        }
        let waited = finisher.clock.steady().saturating_sub(call.began);
        let expiry = runtime.sleep(LONGEST_WAIT.saturating_sub(Duration::from_micros(waited)));
        let (finisher, held) = (finisher.clone(), self.held.take());
        runtime.spawn(async move {
            select(poll_fn(|cx| call.poll(&finisher.stores, cx)), pin!(expiry)).await;
            call.decide_synced_rules(&finisher.stores);
            if row::parts(&call.rows).any(|part| part.answer().is_none()) {
                metrics::counter!("headgate_expired_calls_total").increment(1);
            }
            // Under stop increment, a call that was only late stays charged, as any other does.
            finisher.end(&mut call, told, Hold::Served);
            drop(held);
        });
    }
}

impl Finisher {
    pub fn new(stores: Stores, fallback: Fallback, clock: Clock, most_bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            stores,
            fallback,
            clock,
            bytes: Arc::default(),
            most_bytes,
            left_over: Mutex::default(),
        })
    }

    pub fn open<H: Send>(
        self: &Arc<Self>,
        rows: Vec<Row>,
        deadline: Option<Instant>,
        held: H,
    ) -> AwaitedCall<'_, H> {
        let began = self.clock.steady();
        AwaitedCall {
            finisher: self,
            call: Call::start(&self.stores, rows, Votes::default(), began, deadline),
            told: Told::Nothing,
            held: Some(held),
        }
    }

    /// If the failure mode has refused the request, its hits are given back up to `most`.
    fn end(&self, call: &mut Call, told: Told, most: Hold) {
        let has_failed = |row: &Row| row.stand_in.is_some() || row.has_failed();
        let is_denied =
            told == Told::Refused && (most == Hold::Served || call.rows.iter().any(has_failed));
        self.take_back(call, told, if is_denied { most } else { Hold::Nothing });
    }

    /// Sees a call's releases through, undoes takes that nobody holds, and gives back hits up to
    /// `most`.
    pub fn take_back(&self, call: &mut Call, told: Told, most: Hold) {
        let mut charges = std::mem::take(&mut call.give_backs);
        for row in &mut call.rows {
            let Some(part) = &mut row.part else { continue };
            match part.charge.op {
                Op::Release(_) => {
                    self.fallback.end_lease(&part.charge);
                    if part.answer().is_none() {
                        charges.push(part.charge.with_op(part.charge.op));
                    }
                }
                Op::Take { .. } if told != Told::Served => {
                    if row.stand_in.is_some() {
                        self.fallback.end_lease(&part.charge);
                    }
                    charges.extend(part.charge.undo().filter(|_| part.may_have_taken()));
                }
                _ if most == Hold::Nothing => {}
                _ => charges.extend(part.cancel(part.charge.hold.min(most))),
            }
        }
        self.send(charges);
    }

    /// Queues late charges before it returns, and sends those that fail again.
    pub fn send(&self, mut charges: Vec<Charge>) {
        charges.retain(|charge| self.stores.decide_locally(charge).is_none());
        if charges.is_empty() {
            return;
        }
        for charge in &mut charges {
            charge.key = charge.key.detached();
            if let (Some(cache), Op::GiveBack { .. }) = (&self.stores.cache, charge.op) {
                cache.forget(&charge.key);
            }
        }
        let reserved = Reserved::new(&self.bytes, &charges);
        if !reserved.fits(self.most_bytes) {
            return count_dropped(&charges);
        }
        // The rest is kept for first attempts, so that one node's outage does not fail the others' keys.
        let most_to_resend = self.most_bytes / 4 * 3;
        let (backend, runtime) = (self.stores.backend.clone(), self.stores.runtime.clone());
        let mut work: Settling<'static> = Box::pin(async move {
            for resends in 0.. {
                let outcomes = gather(backend.clone().send(charges.clone()), charges.len()).await;
                for (charge, outcome) in charges.iter().zip(&outcomes) {
                    count_expired(charge, outcome);
                }
                let mut outcomes = outcomes.iter();
                charges.retain(|charge| outcomes.next().is_some_and(|it| needs_resend(charge, it)));
                let has_room = resends > 0 || reserved.fits(most_to_resend);
                match &runtime {
                    Some(runtime) if !charges.is_empty() && has_room && resends < MOST_RESENDS => {
                        runtime.sleep(RESEND_PAUSE).await;
                    }
                    _ => return count_dropped(&charges),
                }
            }
        });
        if (&mut work).now_or_never().is_none() {
            match &self.stores.runtime {
                Some(runtime) => runtime.spawn(work),
                None => self.left_over.lock().push_back(work),
            }
        }
    }

    pub fn has_left_over(&self) -> bool {
        self.stores.runtime.is_none() && self.bytes.load(Relaxed) > 0
    }

    /// Finishes what a library user's own store could not do at once.
    pub async fn finish_left_over(&self) {
        /// Puts its work back if this future is dropped.
        struct Borrowed<'a>(&'a Finisher, VecDeque<Settling<'static>>);

        impl Drop for Borrowed<'_> {
            fn drop(&mut self) {
                let mut left_over = self.0.left_over.lock();
                self.1.append(&mut left_over);
                std::mem::swap(&mut self.1, &mut left_over);
            }
        }

        let mut borrowed = Borrowed(self, std::mem::take(&mut *self.left_over.lock()));
        while let Some(work) = borrowed.1.front_mut() {
            work.await;
            borrowed.1.pop_front();
        }
    }

    /// Waits until the store has all that this process still holds for it.
    pub async fn flush(&self) {
        self.finish_left_over().await;
        // Releases may wait for a node that is down, and must not hold up the other nodes' hits.
        let calls = async {
            if let Some(runtime) = &self.stores.runtime {
                runtime.drain().await;
            }
        };
        futures_util::future::join(calls, self.flush_synced()).await;
        self.flush_synced().await;
        self.stores.backend.flush().await;
    }

    async fn flush_synced(&self) {
        #[cfg(feature = "redis")]
        if let Some(local_first) = &self.stores.local_first {
            local_first.flush().await;
        }
    }
}

/// A release and an undo can be repeated. Anything else is sent again only if it surely did not run.
fn needs_resend(charge: &Charge, outcome: &Outcome) -> bool {
    let can_repeat = matches!(charge.op, Op::Release(_) | Op::Undo { .. });
    outcome
        .as_ref()
        .is_err_and(|error| can_repeat || !error.maybe_counted)
}

fn count_dropped(charges: &[Charge]) {
    if charges.first().is_some_and(|it| !it.key.is_trial) {
        metrics::counter!("headgate_late_charges_dropped_total").increment(charges.len() as u64);
        throttled!(
            warn,
            "releases or undos did not reach the store; their leases must expire"
        );
    }
}

/// A share of the memory for charges that no caller waits for, until it is dropped.
pub(super) struct Reserved {
    total: Arc<AtomicUsize>,
    own: usize,
}

impl Reserved {
    pub fn new<'c>(
        total: &Arc<AtomicUsize>,
        charges: impl IntoIterator<Item = &'c Charge>,
    ) -> Self {
        let own = charges
            .into_iter()
            .map(|it| BYTES_PER_CHARGE + it.key().len())
            .sum();
        total.fetch_add(own, Relaxed);
        Self {
            total: total.clone(),
            own,
        }
    }

    pub fn fits(&self, most: usize) -> bool {
        self.total.load(Relaxed) <= most
    }
}

impl Drop for Reserved {
    fn drop(&mut self) {
        self.total.fetch_sub(self.own, Relaxed);
    }
}

/// The leases that a decision has taken, as their undos. They stay unless they are given back.
#[derive(Clone, Default)]
pub(crate) struct Takes(Option<Box<Taken>>);

#[derive(Clone)]
struct Taken {
    finisher: Arc<Finisher>,
    undos: Vec<Charge>,
    /// Those of another finisher.
    others: Takes,
}

impl Takes {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn add(&mut self, finisher: &Arc<Finisher>, undos: Vec<Charge>) {
        if !undos.is_empty() {
            self.0 = Some(Box::new(Taken {
                finisher: finisher.clone(),
                undos,
                others: std::mem::take(self),
            }));
        }
    }

    /// For a caller that has not had its verdict, or that has finished.
    pub fn give_back(self) {
        let Some(taken) = self.0 else { return };
        taken.others.give_back();
        for undo in &taken.undos {
            taken.finisher.fallback.end_lease(undo);
        }
        taken.finisher.send(taken.undos);
    }
}

/// They are no part of a decision's value.
impl PartialEq for Takes {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Debug for Takes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}
