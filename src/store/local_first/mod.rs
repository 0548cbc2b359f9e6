//! Decides rules with a `sync_interval` in this process, and exchanges their counts in the background.

mod lane;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use dashmap::DashMap;
use lane::Lane;
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::{sync::Notify, time::Instant};

use super::{Charge, Settling, Store};
use crate::{
    algorithm::{Charging, Op, Reading, Tally},
    clock::Clock,
};

pub(crate) const DEFAULT_MAX_KEYS: usize = 100_000;

/// Longer keys are not kept, and go to the store one by one.
const LONGEST_KEY: usize = 1_024;
/// Every kept key is read at least this often, so that a reset elsewhere is seen within 5 s.
const RECHECK: Duration = Duration::from_secs(3);
/// A key used this lately is exchanged at its rule's interval.
const RECENT: Duration = Duration::from_secs(3);
/// A key unused for this long is forgotten, unless it is spent.
const FORGET_AFTER: Duration = Duration::from_secs(60);
const KEYS_PER_EXCHANGE: usize = 2_000;

/// Times are since the store started.
struct Entry {
    /// The last charge, which has the key, the limits and the interval.
    latest: Charge,
    lanes: SmallVec<[Lane; 1]>,
    used_at: Duration,
    /// When the unsent hits go out.
    send_at: Duration,
    due: Duration,
}

impl Entry {
    fn interval(&self) -> Duration {
        self.latest.policy.sync_interval.unwrap_or(RECHECK)
    }

    fn has_unsent(&self) -> bool {
        self.lanes.iter().any(Lane::has_unsent)
    }

    fn is_spent(&self) -> bool {
        let spent = |limit: &crate::algorithm::Limit| {
            self.lanes
                .iter()
                .any(|lane| lane.is_for(limit) && lane.used() >= limit.requests.max(1))
        };
        self.latest.policy.limits.iter().any(spent)
    }

    fn decide(&mut self, charge: &Charge) -> Tally {
        let mut lanes = SmallVec::<[usize; 4]>::new();
        for limit in &charge.policy.limits {
            let index = self
                .lanes
                .iter()
                .position(|lane| lane.is_for(limit))
                .unwrap_or_else(|| {
                    self.lanes.push(Lane::new(&charge.policy, limit));
                    self.lanes.len() - 1
                });
            self.lanes[index].advance(charge.now, charge.calendar_months);
            if let Op::Refund(amount) = charge.op {
                self.lanes[index].refund(amount);
            }
            lanes.push(index);
        }
        let mut tally: Tally = lanes
            .iter()
            .map(|index| Reading {
                used: self.lanes[*index].used(),
                wait: 0,
            })
            .collect();
        let (addend, admitted) = (
            charge.op.addend(),
            !charge.policy.refuses(&tally, charge.op),
        );
        for ((limit, reading), index) in charge.policy.limits.iter().zip(&mut tally).zip(lanes) {
            let lane = &mut self.lanes[index];
            if admitted || limit.charging == Charging::Always {
                lane.charge(addend, charge.now);
            }
            reading.wait = match limit.requests.checked_sub(addend) {
                _ if limit.is_fixed() || !limit.refuses(reading.used, charge.op) => {
                    lane.wait(charge.now)
                }
                Some(count) => lane.wait_to_fall_to(count, charge.now),
                None => limit.window(),
            };
        }
        tally
    }
}

/// The next multiple of `interval`. Keys with one interval fall due together, and so share a pipeline.
fn next_tick(after: Duration, interval: Duration) -> Duration {
    after + interval - Duration::from_nanos((after.as_nanos() % interval.as_nanos().max(1)) as u64)
}

pub(crate) struct LocalFirst {
    inner: Arc<dyn Store>,
    entries: DashMap<Bytes, Entry>,
    len: AtomicUsize,
    max_keys: usize,
    /// Keys by the time that they fall due. One whose entry names another time is out of date.
    schedule: Mutex<BTreeMap<Duration, Vec<Bytes>>>,
    rescheduled: Arc<Notify>,
    /// Held through an exchange, so that a flush waits for the hits that are on their way.
    exchanging: tokio::sync::Mutex<()>,
    started: Instant,
    clock: Clock,
}

impl LocalFirst {
    pub fn start(inner: Arc<dyn Store>, max_keys: usize, clock: Clock) -> Arc<Self> {
        let store = Arc::new(Self {
            inner,
            entries: DashMap::new(),
            len: AtomicUsize::new(0),
            max_keys,
            schedule: Mutex::default(),
            rescheduled: Arc::default(),
            exchanging: tokio::sync::Mutex::default(),
            started: Instant::now(),
            clock,
        });
        tokio::spawn(run(Arc::downgrade(&store), store.rescheduled.clone()));
        store
    }

    /// Sends every hit that is still unsent.
    pub async fn flush(&self) {
        let _exchanging = self.exchanging.lock().await;
        let keys: Vec<_> = self
            .entries
            .iter()
            .filter(|entry| entry.has_unsent())
            .map(|entry| entry.key().clone())
            .collect();
        for keys in keys.chunks(KEYS_PER_EXCHANGE) {
            self.exchange(keys, Duration::MAX).await;
        }
    }

    fn schedule(&self, entry: &mut Entry, due: Duration) {
        entry.due = due;
        let mut schedule = self.schedule.lock();
        if schedule
            .first_key_value()
            .is_none_or(|(earliest, _)| due < *earliest)
        {
            self.rescheduled.notify_one();
        }
        schedule
            .entry(due)
            .or_default()
            .push(entry.latest.key.clone());
    }

    /// `None` if the charge has to go to the store.
    fn decide(&self, charge: &Charge) -> Option<Tally> {
        let interval = charge.policy.sync_interval.filter(|_| !charge.must_ask)?;
        let mut entry = match self.entries.get_mut(&charge.key) {
            Some(entry) => entry,
            None if self.len.load(Relaxed) >= self.max_keys || charge.key.len() > LONGEST_KEY => {
                metrics::counter!("headgate_sync_bypassed_total").increment(1);
                return None;
            }
            None => {
                // A copy, since the charge's key shares a buffer with its whole request.
                let key = Bytes::copy_from_slice(&charge.key);
                self.entries.entry(key.clone()).or_insert_with(|| {
                    self.len.fetch_add(1, Relaxed);
                    let never = Duration::MAX;
                    Entry {
                        latest: Charge {
                            key,
                            ..charge.with_op(Op::LOOK)
                        },
                        lanes: SmallVec::new(),
                        used_at: never,
                        send_at: never,
                        due: never,
                    }
                })
            }
        };
        let elapsed = self.started.elapsed();
        (entry.latest.policy, entry.latest.now, entry.used_at) =
            (charge.policy.clone(), charge.now, elapsed);
        entry.send_at = entry.send_at.min(next_tick(elapsed, interval));
        let due = entry.send_at.min(next_tick(elapsed, RECHECK));
        if due < entry.due {
            self.schedule(&mut entry, due);
        }
        Some(entry.decide(charge))
    }

    /// Exchanges the counts of `keys`. Those whose time to send is after `elapsed` are only read.
    async fn exchange(&self, keys: &[Bytes], elapsed: Duration) {
        let now = self.clock.now();
        let (mut charges, mut origins) = (Vec::new(), Vec::new());
        for key in keys {
            let Some(mut entry) = self.entries.get_mut(key) else {
                continue;
            };
            let Entry {
                latest,
                lanes,
                send_at,
                ..
            } = &mut *entry;
            let sending = *send_at <= elapsed;
            if sending {
                *send_at = Duration::MAX;
            }
            // A plain key names its window, so late hits can still go to it. In a script, they would count in the next one.
            for (index, lane) in lanes
                .iter_mut()
                .enumerate()
                .filter(|(_, lane)| latest.policy.plain || !lane.has_ended(now))
            {
                let taken = lane.take(sending);
                for op in (taken.refund > 0)
                    .then_some(Op::Refund(taken.refund))
                    .into_iter()
                    .chain([Op::Hit(taken.hits)])
                {
                    charges.push(Charge {
                        policy: lane.exchange_policy.clone(),
                        ..latest.with_op(op)
                    });
                    origins.push((index, Some(taken)));
                }
                if let Some(policy) = lane.take_question() {
                    charges.push(Charge {
                        policy,
                        now,
                        ..latest.with_op(Op::LOOK)
                    });
                    origins.push((index, None));
                }
            }
        }
        self.inner.settle(&mut charges).await;
        for (charge, (index, taken)) in charges.iter().zip(origins) {
            if let Some(mut entry) = self.entries.get_mut(&charge.key)
                && let Some(lane) = entry.lanes.get_mut(index)
            {
                match taken {
                    Some(taken) => lane.learn(taken, charge, now),
                    None => lane.learn_answer(charge, now),
                }
            }
        }
    }

    /// After an exchange: forgets the key, or sets its next one.
    fn plan_next(&self, key: &Bytes) {
        let (now, elapsed) = (self.clock.now(), self.started.elapsed());
        let forgotten = self.entries.remove_if_mut(key, |_, entry| {
            let idle = elapsed.saturating_sub(entry.used_at);
            let has_ended = entry.lanes.iter().all(|lane| lane.has_ended(now));
            if has_ended || (idle > FORGET_AFTER && !entry.has_unsent() && !entry.is_spent()) {
                return true;
            }
            let next_send = next_tick(elapsed, entry.interval());
            if idle < RECENT || entry.has_unsent() {
                entry.send_at = entry.send_at.min(next_send);
            }
            let due = entry.send_at.min(next_tick(elapsed, RECHECK));
            self.schedule(entry, due);
            false
        });
        self.len.fetch_sub(forgotten.into_iter().count(), Relaxed);
    }

    /// Exchanges the keys that are due, and returns when the next are.
    async fn exchange_due(&self) -> Option<Instant> {
        let elapsed = self.started.elapsed();
        let (due, mut keys) = {
            let mut schedule = self.schedule.lock();
            let earliest = schedule.first_entry()?;
            if *earliest.key() > elapsed {
                return Some(self.started + *earliest.key());
            }
            earliest.remove_entry()
        };
        // A key can be listed twice for one time. Claiming it makes the second listing out of date.
        keys.retain(|key| {
            self.entries
                .get_mut(key)
                .filter(|entry| entry.due == due)
                .map(|mut entry| entry.due = Duration::ZERO)
                .is_some()
        });
        let _exchanging = self.exchanging.lock().await;
        for keys in keys.chunks(KEYS_PER_EXCHANGE) {
            self.exchange(keys, elapsed).await;
            keys.iter().for_each(|key| self.plan_next(key));
        }
        metrics::gauge!("headgate_sync_keys").set(self.len.load(Relaxed) as f64);
        Some(self.started)
    }

    /// Brings what is kept here in line with a charge that went to the store.
    fn reconcile(&self, charge: &mut Charge) {
        let Some(Ok(tally)) = &mut charge.outcome else {
            return;
        };
        if charge.op == Op::Reset {
            self.len.fetch_sub(
                self.entries.remove(&charge.key).into_iter().count(),
                Relaxed,
            );
        } else if let Some(entry) = self.entries.get(&charge.key) {
            for (limit, reading) in charge.policy.limits.iter().zip(tally) {
                let lane = entry
                    .lanes
                    .iter()
                    .find(|lane| lane.is_for(limit) && !lane.has_ended(charge.now));
                reading.used =
                    crate::algorithm::add(reading.used, lane.map_or(0, Lane::unsent_hits));
            }
        }
    }
}

async fn run(store: Weak<LocalFirst>, rescheduled: Arc<Notify>) {
    while let Some(store) = store.upgrade() {
        let next = store
            .exchange_due()
            .await
            .unwrap_or_else(|| Instant::now() + FORGET_AFTER);
        drop(store);
        _ = tokio::time::timeout_at(next, rescheduled.notified()).await;
    }
}

/// Copies of the charges that go to the store. Their outcomes are copied back on drop, so that a caller
/// who gives up on a slow node still has those of the others.
struct Remote<'a> {
    store: &'a LocalFirst,
    charges: &'a mut [Charge],
    sent: Vec<Charge>,
}

impl Drop for Remote<'_> {
    fn drop(&mut self) {
        for (charge, sent) in self
            .charges
            .iter_mut()
            .filter(|charge| charge.outcome.is_none())
            .zip(self.sent.drain(..))
        {
            charge.outcome = sent.outcome;
            self.store.reconcile(charge);
        }
    }
}

impl Store for LocalFirst {
    fn settle<'a>(&'a self, charges: &'a mut [Charge]) -> Settling<'a> {
        if charges
            .iter()
            .all(|charge| charge.policy.sync_interval.is_none())
        {
            return self.inner.settle(charges);
        }
        Box::pin(async move {
            for charge in &mut *charges {
                charge.outcome = self.decide(charge).map(Ok);
            }
            let sent = charges
                .iter()
                .filter(|charge| charge.outcome.is_none())
                .cloned()
                .collect();
            let mut remote = Remote {
                store: self,
                charges,
                sent,
            };
            // Hits on their way to the store would be missed by an operator's look, and would outlive a reset.
            let is_operators = remote.sent.iter().any(|charge| charge.must_ask);
            let _no_exchange = if is_operators {
                Some(self.exchanging.lock().await)
            } else {
                None
            };
            if !remote.sent.is_empty() {
                self.inner.settle(&mut remote.sent).await;
            }
            drop(remote);
        })
    }
}
