//! Sends EXPIRE for keys that may lack one, to whichever node holds them by then.

use std::{sync::Weak, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep},
};

use super::instance::Instance;
use crate::store::{
    Charge,
    error::Scope,
    node::{self, Mode},
};

/// How many keys may be queued, and how many more may be under way.
const MOST_KEYS: usize = 65_536;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// Outlasts a failover or a restart.
const GIVE_UP_AFTER: Duration = Duration::from_secs(600);
/// The key itself may be what breaks the connection, and each break fails other callers.
const MOST_BROKEN_CONNECTIONS: u8 = 3;

pub(super) struct ExpireLater(mpsc::Sender<Charge>);

impl ExpireLater {
    pub fn new() -> (Self, mpsc::Receiver<Charge>) {
        let (sender, queue) = mpsc::channel(MOST_KEYS);
        (Self(sender), queue)
    }

    pub fn add(&self, charge: &Charge) {
        if self.0.try_send(charge.clone()).is_err() {
            count_dropped(1);
        }
    }
}

fn count_dropped(keys: usize) {
    metrics::counter!("headgate_store_expiries_dropped_total").increment(keys as u64);
}

/// Keys that fail are retried beside the new ones, which thus never wait for them.
pub(super) async fn run(instance: Weak<Instance>, mut queue: mpsc::Receiver<Charge>) {
    let mut under_way = FuturesUnordered::new();
    let mut room = MOST_KEYS;
    loop {
        let mut charges = Vec::new();
        tokio::select! {
        biased;
                    count = queue.recv_many(&mut charges, room), if room > 0 => {
                        if count == 0 {
                            return;
                        }
                        room -= count;
                        under_way.push(expire(&instance, charges));
                    }
                    Some(count) = under_way.next() => room += count,
                }
    }
}

/// Returns how many keys it was given.
async fn expire(instance: &Weak<Instance>, mut charges: Vec<Charge>) -> usize {
    let count = charges.len();
    let mode = Mode {
        expire_only: true,
        ..Mode::default()
    };
    let started = Instant::now();
    let mut pause = FIRST_PAUSE;
    let mut broken_connections = 0;
    while let Some(instance) = instance.upgrade() {
        node::settle(&*instance, &Vec::from_iter(&charges), mode).await;
        drop(instance);
        let mut has_broken = false;
        for charge in std::mem::take(&mut charges) {
            if let Some(Err(error)) = charge.answer() {
                has_broken |= error.maybe_counted && error.scope == Scope::Node;
                charges.push(charge.with_op(charge.op));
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
