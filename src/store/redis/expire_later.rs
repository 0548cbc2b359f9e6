//! Sends EXPIRE for keys that may lack one, to whichever node holds them by then.

use std::{sync::Weak, time::Duration};

use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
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
/// gets another EXPIRE this much later.
const LONGEST_STRAY: Duration = Duration::from_secs(30);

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
    let (mut under_way, mut strays) = (FuturesUnordered::new(), FuturesUnordered::new());
    let (mut room, mut room_for_strays) = (MOST_KEYS, MOST_KEYS);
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
                under_way.push(async move {
                    expire(instance, keys.iter().map(|key| key.charge.clone()).collect()).await;
                    keys
                });
            }
            Some(keys) = under_way.next() => {
                room += keys.len();
                let may_stray = keys.into_iter().filter(|key| key.may_stray);
                let charges: Vec<_> = may_stray.map(|key| key.charge).take(room_for_strays).collect();
                room_for_strays -= charges.len();
                if !charges.is_empty() {
                    strays.push(sleep(LONGEST_STRAY).then(|()| expire(instance, charges)));
                }
            }
            Some(count) = strays.next() => room_for_strays += count,
        }
    }
}

/// Returns how many keys it was given.
async fn expire(instance: &Weak<impl Router>, mut charges: Vec<Charge>) -> usize {
    let count = charges.len();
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
    count_dropped(charges.len());
    count
}
