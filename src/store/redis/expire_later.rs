//! Sends EXPIRE for keys that may lack one, to whichever node holds them by then.

use std::{sync::Weak, time::Duration};

use foldhash::HashSet;
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep},
};
use tokio_util::task::{TaskTracker, task_tracker::TaskTrackerToken};

use crate::store::{
    Charge, Scope, gather,
    node::{self, Router, Routing},
};

/// How many keys may be queued, and how many more may be under way.
const MOST_KEYS: usize = 65_536;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Outlasts a failover or a restart.
const GIVE_UP_AFTER: Duration = Duration::from_secs(600);
/// The key itself may be what breaks the connection, and each break fails other callers.
const MOST_BROKEN_CONNECTIONS: u8 = 3;

/// An INCRBY whose connection broke may still be on its way, and make its key anew. So such a key
/// gets a second round this much later. So does one whose first round met a failing network.
const SECOND_ROUND_AFTER: Duration = Duration::from_secs(30);

pub(super) struct Unexpired {
    charge: Charge,
    may_stray: bool,
    /// Shows it to be under way, until it is dropped.
    _token: TaskTrackerToken,
}

pub(super) struct ExpireLater {
    queue: mpsc::Sender<Unexpired>,
    unfinished: TaskTracker,
}

impl ExpireLater {
    pub fn new() -> (Self, mpsc::Receiver<Unexpired>) {
        let (queue, receiver) = mpsc::channel(MOST_KEYS);
        let unfinished = TaskTracker::new();
        // A closed tracker gives tokens all the same, and `wait` ends whenever it has none out.
        unfinished.close();
        (Self { queue, unfinished }, receiver)
    }

    /// `may_stray` is for a command that got no reply.
    pub fn add(&self, charge: &Charge, may_stray: bool) {
        let unexpired = Unexpired {
            charge: charge.clone(),
            may_stray,
            _token: self.unfinished.token(),
        };
        if self.queue.try_send(unexpired).is_err() {
            count_dropped(1);
        }
    }

    pub async fn flush(&self) {
        self.unfinished.wait().await;
    }
}

fn count_dropped(keys: usize) {
    metrics::counter!("headgate_store_expiries_dropped_total").increment(keys as u64);
}

/// Keys that fail are retried beside the new ones, which thus never wait for them.
pub(super) async fn run(instance: Weak<impl Router>, mut queue: mpsc::Receiver<Unexpired>) {
    let (mut first_rounds, mut second_rounds) = (FuturesUnordered::new(), FuturesUnordered::new());
    let (mut room, mut room_for_second) = (MOST_KEYS, MOST_KEYS);
    let instance = &instance;
    loop {
        let mut keys = Vec::new();
        tokio::select! {
            biased;
            count = queue.recv_many(&mut keys, room), if room > 0 => {
                if count == 0 {
                    return;
                }
                room -= count;
                first_rounds.push(async move { (count, first_round(instance, keys).await) });
            }
            Some((count, mut charges)) = first_rounds.next() => {
                room += count;
                count_dropped(charges.len().saturating_sub(room_for_second));
                charges.truncate(room_for_second);
                room_for_second -= charges.len();
                if !charges.is_empty() {
                    second_rounds.push(second_round(instance, charges));
                }
            }
            Some(count) = second_rounds.next() => room_for_second += count,
        }
    }
}

/// Returns those that need a second round.
async fn first_round(instance: &Weak<impl Router>, keys: Vec<Unexpired>) -> Vec<Charge> {
    let charges = keys.iter().map(|key| key.charge.clone()).collect();
    let failed = expire(instance, charges).await;
    let failed: HashSet<_> = failed.iter().map(Charge::key).collect();
    let is_in_doubt = |key: &Unexpired| key.may_stray || failed.contains(key.charge.key());
    let in_doubt = keys.into_iter().filter(is_in_doubt);
    in_doubt.map(|key| key.charge).collect()
}

/// Returns how many keys it was given.
async fn second_round(instance: &Weak<impl Router>, charges: Vec<Charge>) -> usize {
    sleep(SECOND_ROUND_AFTER).await;
    let count = charges.len();
    count_dropped(expire(instance, charges).await.len());
    count
}

/// Returns those that it has given up on.
async fn expire(instance: &Weak<impl Router>, mut charges: Vec<Charge>) -> Vec<Charge> {
    let routing = Routing {
        expire_only: true,
        ..Routing::default()
    };
    let started = Instant::now();
    let mut pause = FIRST_PAUSE;
    let mut broken_connections = 0;
    while let Some(instance) = instance.upgrade() {
        let outcomes = gather(
            node::send(instance, charges.clone(), routing),
            charges.len(),
        )
        .await;
        let mut has_broken = false;
        for (charge, outcome) in std::mem::take(&mut charges).into_iter().zip(outcomes) {
            if let Err(error) = outcome {
                has_broken |= error.maybe_counted && error.scope == Scope::Node;
                charges.push(charge);
            }
        }
        broken_connections += u8::from(has_broken);
        let gives_up =
            broken_connections == MOST_BROKEN_CONNECTIONS || started.elapsed() > GIVE_UP_AFTER;
        if charges.is_empty() || gives_up {
            break;
        }
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(2 * pause);
    }
    charges
}

#[cfg(test)]
mod tests {
    use std::sync::{
        Arc,
        atomic::{AtomicU8, Ordering::Relaxed},
    };

    use super::*;
    use crate::{
        algorithm::Op,
        store::{StoreError, node::Node},
        testing::plain_charge,
    };

    #[derive(Default)]
    struct BreakingNetwork {
        attempts: AtomicU8,
    }

    impl Router for BreakingNetwork {
        fn node_for(&self, _: &Charge) -> Result<Arc<Node>, StoreError> {
            self.attempts.fetch_add(1, Relaxed);
            Err(StoreError::maybe_counted("the connection broke"))
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_expire_that_meets_broken_connections_gets_one_more_round() {
        let network = Arc::new(BreakingNetwork::default());
        let (expire_later, queue) = ExpireLater::new();
        tokio::spawn(run(Arc::downgrade(&network), queue));

        expire_later.add(&plain_charge("key", 1, Op::Hit(1)), false);
        expire_later.flush().await;
        assert_eq!(network.attempts.load(Relaxed), MOST_BROKEN_CONNECTIONS);

        sleep(10 * SECOND_ROUND_AFTER).await;
        assert_eq!(network.attempts.load(Relaxed), 2 * MOST_BROKEN_CONNECTIONS);
    }
}
