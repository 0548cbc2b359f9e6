//! Says which synced keys are kept, and when each is exchanged.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use dashmap::DashMap;
use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

use super::replica::Replica;
use crate::{
    algorithm::{Answer, Op},
    model::Clock,
    store::{Backend, Charge, Key, Outcome, gather},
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
const NEVER: Duration = Duration::MAX;

/// Times are since the store started.
struct Synced {
    replica: Replica,
    used_at: Duration,
    /// When the unsent hits go out.
    send_at: Duration,
    /// When it is next exchanged, if only to be read.
    due: Duration,
}

/// The next multiple of `interval`. Keys with one interval fall due together, and so share a pipeline.
fn next_tick(after: Duration, interval: Duration) -> Duration {
    let past_last = after.as_nanos() % interval.as_nanos().max(1);
    after + interval - Duration::from_nanos(past_last as u64)
}

pub(crate) struct LocalFirst {
    shared: Arc<dyn Backend>,
    keys: DashMap<Key, Synced>,
    len: AtomicUsize,
    max_keys: usize,
    /// Keys by the time that they fall due. One whose synced names another time is out of date.
    schedule: Mutex<BTreeMap<Duration, Vec<Key>>>,
    rescheduled: Arc<Notify>,
    /// Held through an exchange, so that a flush or a reset waits for the hits on their way.
    exchanging: tokio::sync::Mutex<()>,
    started: Instant,
    clock: Clock,
}

impl LocalFirst {
    /// Its exchanges run on the current runtime.
    pub fn start(shared: Arc<dyn Backend>, max_keys: usize, clock: Clock) -> Arc<Self> {
        let store = Arc::new(Self {
            shared,
            keys: DashMap::new(),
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
        let unsent = self
            .keys
            .iter()
            .filter(|synced| synced.replica.has_unsent());
        let mut keys: Vec<_> = unsent.map(|synced| synced.key().clone()).collect();
        // In an order that a seed of the simulation can repeat.
        keys.sort_unstable();
        for keys in keys.chunks(KEYS_PER_EXCHANGE) {
            self.exchange(keys, NEVER).await;
        }
    }

    /// Passes an operator's charges to the store, after this replica's own hits on their keys.
    #[cfg(feature = "server")]
    pub async fn send_directly(&self, charges: Vec<Charge>) -> Vec<Outcome> {
        let mut keys: Vec<_> = charges.iter().map(|charge| charge.key.clone()).collect();
        keys.retain(|key| self.keys.contains_key(key));
        if keys.is_empty() {
            return self.send(charges).await;
        }
        keys.sort_unstable();
        keys.dedup();

        let _exchanging = self.exchanging.lock().await;
        self.exchange(&keys, NEVER).await;
        let outcomes = self.send(charges.clone()).await;
        for (charge, outcome) in charges.iter().zip(&outcomes) {
            let was_reset = charge.op == Op::Reset && outcome.is_ok();
            if was_reset && self.keys.remove(&charge.key).is_some() {
                self.len.fetch_sub(1, Relaxed);
            }
        }
        outcomes
    }

    async fn send(&self, charges: Vec<Charge>) -> Vec<Outcome> {
        let count = charges.len();
        gather(self.shared.clone().send(charges), count).await
    }

    fn schedule(&self, synced: &mut Synced, due: Duration) {
        synced.due = due;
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
            .push(synced.replica.latest().key.clone());
    }

    /// `None` if the charge has to go to the store.
    pub fn decide(&self, charge: &Charge) -> Option<Answer> {
        let interval = charge.policy.sync_interval?;
        let now = self.clock.steady();
        let mut synced = match self.keys.get_mut(&charge.key) {
            Some(synced) => synced,
            // Its hits went to the store.
            None if matches!(charge.op, Op::GiveBack { .. }) => return None,
            None if self.len.load(Relaxed) >= self.max_keys || charge.key().len() > LONGEST_KEY => {
                if !charge.key.is_trial {
                    metrics::counter!("headgate_sync_bypassed_total").increment(1);
                }
                return None;
            }
            None => {
                let mut first = charge.with_op(Op::PEEK);
                first.key = charge.key.detached();
                self.keys.entry(first.key.clone()).or_insert_with(|| {
                    self.len.fetch_add(1, Relaxed);
                    Synced {
                        replica: Replica::new(first, now),
                        used_at: NEVER,
                        send_at: NEVER,
                        due: NEVER,
                    }
                })
            }
        };
        let elapsed = self.started.elapsed();
        synced.used_at = elapsed;
        synced.send_at = synced.send_at.min(next_tick(elapsed, interval));
        let due = synced.send_at.min(next_tick(elapsed, RECHECK));
        if due < synced.due {
            self.schedule(&mut synced, due);
        }
        Some(synced.replica.decide(charge, now))
    }

    /// Exchanges the counts of `keys`. Those whose time to send is after `elapsed` are only read.
    async fn exchange(&self, keys: &[Key], elapsed: Duration) {
        let mut exchanges = Vec::with_capacity(keys.len());
        for key in keys {
            let Some(mut synced) = self.keys.get_mut(key) else {
                continue;
            };
            let sending = synced.send_at <= elapsed;
            if sending {
                synced.send_at = NEVER;
            }
            let now = self.clock.steady();
            exchanges.push(synced.replica.begin_exchange(
                sending,
                self.shared.keeps_only_integers(),
                now,
            ));
        }
        let charges = exchanges.iter().flat_map(|it| it.charges()).cloned();
        let mut outcomes = self.send(charges.collect()).await.into_iter();
        let answered = self.clock.steady();
        for exchange in &exchanges {
            let own = outcomes.by_ref().take(exchange.charges().count()).collect();
            if let Some(mut synced) = self.keys.get_mut(exchange.key()) {
                synced.replica.end_exchange(exchange, own, answered);
            }
        }
    }

    fn is_needed(&self, synced: &mut Synced, idle: Duration) -> bool {
        let replica = &mut synced.replica;
        let latest = replica.latest();
        // Nobody reads a plain key once its window has ended.
        if latest.key.is_plain && latest.window().end <= self.clock.now() {
            return replica.has_unsent() && idle < RECENT;
        }
        if idle < RECENT || replica.has_unsent() {
            return true;
        }
        let now = self.clock.steady();
        replica.is_in_use(now) && (idle < FORGET_AFTER || replica.is_spent(now))
    }

    /// After an exchange: forgets the key, or sets its next one.
    fn plan_next(&self, key: &Key) {
        let elapsed = self.started.elapsed();
        let forgotten = self.keys.remove_if_mut(key, |_, synced| {
            let idle = elapsed.saturating_sub(synced.used_at);
            if !self.is_needed(synced, idle) {
                return true;
            }
            if idle < RECENT || synced.replica.has_unsent() {
                let interval = synced.replica.latest().policy.sync_interval;
                let next_send = next_tick(elapsed, interval.unwrap_or(RECHECK));
                synced.send_at = synced.send_at.min(next_send);
            }
            let due = synced.send_at.min(next_tick(elapsed, RECHECK));
            self.schedule(synced, due);
            false
        });
        if forgotten.is_some() {
            self.len.fetch_sub(1, Relaxed);
        }
    }

    /// Takes the keys that are due by `elapsed`.
    fn take_due(&self, elapsed: Duration) -> Vec<Key> {
        let mut listings = Vec::new();
        {
            let mut schedule = self.schedule.lock();
            while let Some(earliest) = schedule.first_entry().filter(|it| *it.key() <= elapsed) {
                listings.push(earliest.remove_entry());
            }
        }
        let mut keys = Vec::new();
        for (due, listed) in listings {
            for key in listed {
                let synced = self.keys.get_mut(&key);
                // A key can be listed twice. Taking it makes the other listing out of date.
                if let Some(mut synced) = synced.filter(|synced| synced.due == due) {
                    synced.due = Duration::ZERO;
                    keys.push(key);
                }
            }
        }
        keys
    }

    /// Exchanges the keys that are due, and returns when the next are.
    async fn exchange_due(&self) -> Instant {
        let _exchanging = self.exchanging.lock().await;
        let elapsed = self.started.elapsed();
        for keys in self.take_due(elapsed).chunks(KEYS_PER_EXCHANGE) {
            self.exchange(keys, elapsed).await;
            for key in keys {
                self.plan_next(key);
            }
            // Trials are synced apart, and these metrics are not about them.
            if keys.iter().any(|key| !key.is_trial) {
                metrics::gauge!("headgate_sync_keys").set(self.len.load(Relaxed) as f64);
            }
        }
        let schedule = self.schedule.lock();
        let next = schedule.first_key_value().map(|(due, _)| *due);
        self.started + next.unwrap_or(elapsed + FORGET_AFTER)
    }
}

async fn run(store: Weak<LocalFirst>, rescheduled: Arc<Notify>) {
    while let Some(store) = store.upgrade() {
        let next = store.exchange_due().await;
        drop(store);
        tokio::time::timeout_at(next, rescheduled.notified())
            .await
            .ok();
    }
}

#[cfg(test)]
mod tests;
