//! The server's own limiter, in memory and on a clock that a command sets.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use anyhow::{Result, ensure};

use crate::{
    limiter::{Active, Builder, Limiter, Options},
    model::{Clock, Micros, SECOND, TimeSource},
    store::memory::Memory,
};

/// The start of the year 2200.
pub(super) const LATEST_TIME: Micros = 7_258_118_400 * SECOND;
/// Requests whose responses are still to come.
const MOST_OPEN: usize = 1_000_000;

struct SetClock(AtomicU64);

impl TimeSource for SetClock {
    fn now(&self) -> Micros {
        self.0.load(Relaxed)
    }
}

/// `End` is what is to be done when a request's response has come.
pub(super) struct Offline<End> {
    pub limiter: Limiter,
    memory: Arc<Memory>,
    clock: Arc<SetClock>,
    /// By their time, and then in the order in which they were added.
    open: BTreeMap<(Micros, u64), End>,
    added: u64,
}

impl<End> Offline<End> {
    /// It evicts no counter, so that its counts are exact.
    pub fn new(rules: &Arc<Active>, options: &Options, cache_bytes: usize, start: Micros) -> Self {
        let clock = Arc::new(SetClock(start.into()));
        let memory = Arc::new(Memory::new(usize::MAX));
        let shared = memory.clone();
        let limiter = Builder::new(None)
            .options(options.clone())
            .local_cache(cache_bytes)
            .memory(move || shared.clone())
            .with_clock(Clock::Other(clock.clone()))
            .build();
        limiter.active.store(Some(rules.clone()));
        Self {
            limiter,
            memory,
            clock,
            open: BTreeMap::new(),
            added: 0,
        }
    }

    pub fn now(&self) -> Micros {
        self.clock.now()
    }

    pub fn end_at(&mut self, time: Micros, end: End) -> Result<()> {
        ensure!(
            self.open.len() < MOST_OPEN,
            "more than {MOST_OPEN} requests are waiting for their responses"
        );
        self.added += 1;
        self.open.insert((time, self.added), end);
        Ok(())
    }

    /// Moves the clock to the next end that is due by `time`, or else to that time.
    pub fn advance(&mut self, time: Micros) -> Option<End> {
        let due = self.open.first_entry().filter(|it| it.key().0 <= time);
        let reached = due.as_ref().map_or(time, |it| it.key().0);
        self.clock.0.store(reached, Relaxed);
        due.map(|it| it.remove())
    }

    /// Drops the counters that have expired, and returns how many are left.
    pub fn sweep(&self) -> usize {
        self.memory.sweep(self.now())
    }
}
