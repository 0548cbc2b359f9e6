//! The open client connections, up to a cap. When it is reached, the least useful one makes room.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio_util::{
    sync::CancellationToken,
    task::{TaskTracker, task_tracker::TaskTrackerToken},
};

use crate::telemetry::throttled;

/// Connections that have never made a call go first, once they hold more than one slot in this many.
/// Below that they are most likely just new.
const SILENT_SHARE: usize = 8;

#[derive(Default)]
struct Occupant {
    /// The number of the newest connection when this one was last used.
    last_used: AtomicU64,
    was_used: AtomicBool,
    evicted: CancellationToken,
}

pub(crate) struct ConnectionSlots {
    capacity: usize,
    taken: Mutex<HashMap<u64, Arc<Occupant>>>,
    newest: AtomicU64,
    pub stopping: CancellationToken,
    tracker: TaskTracker,
}

/// One connection's place, which it leaves when this is dropped.
pub(crate) struct ConnectionSlot {
    number: u64,
    occupant: Arc<Occupant>,
    slots: Arc<ConnectionSlots>,
    _tracked: TaskTrackerToken,
}

impl ConnectionSlots {
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self {
            capacity,
            taken: Mutex::default(),
            newest: AtomicU64::new(0),
            stopping: CancellationToken::new(),
            tracker: TaskTracker::new(),
        })
    }

    pub fn take(self: &Arc<Self>) -> ConnectionSlot {
        if self.taken.lock().len() >= self.capacity {
            throttled!(
                warn,
                "idle connections are being closed: {} are open, the most that MAX_CONNECTIONS and the limit on open files allow",
                self.capacity
            );
            self.evict_one();
        }
        let number = self.newest.fetch_add(1, Relaxed) + 1;
        let occupant = Arc::new(Occupant {
            last_used: number.into(),
            ..Occupant::default()
        });
        self.taken.lock().insert(number, occupant.clone());
        metrics::gauge!("headgate_connections").increment(1);
        ConnectionSlot {
            number,
            occupant,
            slots: self.clone(),
            _tracked: self.tracker.token(),
        }
    }

    pub fn evict_one(&self) {
        let mut taken = self.taken.lock();
        let silent_first = taken
            .values()
            .filter(|occupant| !occupant.was_used.load(Relaxed))
            .count()
            > taken.len() / SILENT_SHARE;
        let worth = |(number, occupant): (&u64, &Arc<Occupant>)| {
            (
                silent_first && occupant.was_used.load(Relaxed),
                occupant.last_used.load(Relaxed),
                *number,
            )
        };
        if let Some(occupant) = taken
            .iter()
            .map(worth)
            .min()
            .and_then(|(.., number)| taken.remove(&number))
        {
            occupant.evicted.cancel();
            metrics::counter!("headgate_connections_evicted_total").increment(1);
        }
    }

    /// Asks every connection to finish, and waits until all have.
    pub async fn empty(&self) {
        self.stopping.cancel();
        self.tracker.close();
        self.tracker.wait().await;
    }
}

impl ConnectionSlot {
    pub fn touch(&self) {
        self.occupant
            .last_used
            .store(self.slots.newest.load(Relaxed), Relaxed);
        self.occupant.was_used.store(true, Relaxed);
    }

    pub fn was_used(&self) -> bool {
        self.occupant.was_used.load(Relaxed)
    }

    pub async fn stopping(&self) {
        self.slots.stopping.cancelled().await;
    }

    /// Resolves when the slot is needed for another. A connection that has made calls gets `grace` to end them.
    pub async fn evicted(&self, grace: Duration) {
        self.occupant.evicted.cancelled().await;
        if self.was_used() && !grace.is_zero() {
            tokio::time::sleep(grace).await;
        }
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.slots.taken.lock().remove(&self.number);
        metrics::gauge!("headgate_connections").decrement(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_evicted(slot: &ConnectionSlot) -> bool {
        slot.occupant.evicted.is_cancelled()
    }

    #[test]
    fn a_flood_of_silent_connections_evicts_only_its_own() {
        let slots = ConnectionSlots::new(16);
        let envoy = slots.take();
        envoy.touch();
        let flood: Vec<_> = (0..100).map(|_| slots.take()).collect();
        assert!(!is_evicted(&envoy));
        assert_eq!(flood.iter().position(|slot| !is_evicted(slot)), Some(85));
    }

    #[test]
    fn among_used_connections_the_longest_idle_goes() {
        let slots = ConnectionSlots::new(16);
        let used: Vec<_> = (0..15)
            .map(|_| slots.take())
            .inspect(ConnectionSlot::touch)
            .collect();
        used[0].touch();
        let (new, _newer) = (slots.take(), slots.take());
        assert!(!is_evicted(&new));
        assert_eq!(used.iter().position(is_evicted), Some(1));
    }
}
