//! The task behind a node: connects, runs pipelines, and rides out outages.

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::{
    sync::mpsc::Receiver,
    time::{Instant, MissedTickBehavior, interval_at, sleep, sleep_until},
};

use super::{Batch, Job, Miss, NodeOptions, Wire};
use crate::store::{Charge, StoreError, health::NodeHealth};

/// A pipeline closes once it holds this many charges.
const FULL_BATCH: usize = 4_096;
const REDIAL_PAUSE: Duration = Duration::from_millis(200);
/// Keeps a node that accepts connections, only to drop them, from being dialled in a tight loop.
const SHORTEST_DIAL_GAP: Duration = Duration::from_millis(10);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);

/// Why a connection has to be replaced.
#[derive(Debug, thiserror::Error)]
pub(in crate::store) enum Fault {
    /// It broke. The node may be fine.
    #[error("{0}")]
    Lost(String),
    /// A command went unanswered, so the node is down.
    #[error("{0}")]
    Stalled(String),
    /// The node turns all writes away. Another may have taken over its name.
    #[error("{0}")]
    Unusable(String),
}

pub(in crate::store) trait Protocol: Send + 'static {
    /// Whether the charge's counter is a bare integer, whose increments can merge.
    fn is_integer(charge: &Charge) -> bool;

    /// Dials, and checks that the node answers.
    fn connect(&mut self) -> impl Future<Output = Result<Wire, String>> + Send;

    /// Runs the batch's steps in order, and records what each gave.
    fn execute(
        &mut self,
        wire: &mut Wire,
        batch: &mut Batch,
    ) -> impl Future<Output = Result<(), Fault>> + Send;

    /// Checks that the node takes writes. The inner error is its refusal.
    fn probe(
        &mut self,
        wire: &mut Wire,
    ) -> impl Future<Output = Result<Result<(), String>, Fault>> + Send;

    /// Resolves when the node is known to have a new address.
    fn moved(&mut self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }
}

struct Driver<P> {
    protocol: P,
    jobs: Receiver<Job>,
    health: Arc<NodeHealth>,
    options: NodeOptions,
    batch: Batch,
    /// An answer to a greeting proves too little after a stall or a refusal.
    needs_probe: bool,
    last_dial: Instant,
    startup_pause: Option<Duration>,
}

pub(super) async fn run(
    protocol: impl Protocol,
    jobs: Receiver<Job>,
    health: Arc<NodeHealth>,
    options: NodeOptions,
) {
    let pool = health.pool.clone();
    let mut driver = Driver {
        protocol,
        jobs,
        health,
        options,
        batch: Batch::default(),
        needs_probe: options.always_probe,
        last_dial: Instant::now() - SHORTEST_DIAL_GAP,
        startup_pause: options
            .startup_pauses
            .map(|(first, _)| first)
            .filter(|_| !pool.has_worked()),
    };
    while let Some(mut wire) = driver.connect().await {
        pool.connections_made.add(1);
        pool.open_connections.fetch_add(1, Relaxed);
        let fault = driver.serve(&mut wire).await;
        pool.open_connections.fetch_sub(1, Relaxed);
        pool.connections_closed.add(1);
        match fault {
            None => return,
            Some(Fault::Lost(cause)) => {
                tracing::debug!("reconnecting to {}: {cause}", driver.health.name)
            }
            Some(Fault::Unusable(_) | Fault::Stalled(_)) => driver.needs_probe = true,
        }
    }
}

/// Runs `work`, failing the jobs that arrive meanwhile if the node is down. `None` once no handle is left.
async fn turning_away<T>(
    jobs: &mut Receiver<Job>,
    health: &NodeHealth,
    work: impl Future<Output = T>,
) -> Option<T> {
    let mut work = pin!(work);
    let Some(outage) = health.outage() else {
        return Some(work.await);
    };
    loop {
        tokio::select! {
            done = &mut work => return Some(done),
            job = jobs.recv() => {
                let job = job?;
                _ = job.reply.send(job.charges.iter().map(|_| Err(Miss::Failed(outage.clone()))).collect());
            }
        }
    }
}

impl<P: Protocol> Driver<P> {
    async fn connect(&mut self) -> Option<Wire> {
        loop {
            sleep_until(self.last_dial + SHORTEST_DIAL_GAP).await;
            self.last_dial = Instant::now();
            match self.attempt().await? {
                Ok(wire) => {
                    self.needs_probe = self.options.always_probe;
                    self.startup_pause = None;
                    self.health.set_working();
                    return Some(wire);
                }
                Err(cause) => self.health.set_down(&cause),
            }
            let pause = self.startup_pause.unwrap_or(REDIAL_PAUSE);
            self.startup_pause = self
                .startup_pause
                .zip(self.options.startup_pauses)
                .map(|(pause, (_, longest))| longest.min(2 * pause));
            turning_away(&mut self.jobs, &self.health, sleep(pause)).await?;
        }
    }

    /// Calls wait for an attempt on a node that was fine, but no longer than for a command.
    async fn attempt(&mut self) -> Option<Result<Wire, String>> {
        let mut attempt = pin!(async {
            let mut wire = self.protocol.connect().await?;
            if self.needs_probe {
                self.protocol
                    .probe(&mut wire)
                    .await
                    .map_err(|fault| fault.to_string())??;
            }
            Ok(wire)
        });
        if self.health.outage().is_none() {
            match tokio::time::timeout(self.options.patience, &mut attempt).await {
                Ok(result) => return Some(result),
                Err(_) => self
                    .health
                    .set_down(&format!("no connection within {:?}", self.options.patience)),
            }
        }
        turning_away(&mut self.jobs, &self.health, attempt).await
    }

    /// `None` once no handle is left.
    async fn serve(&mut self, wire: &mut Wire) -> Option<Fault> {
        let mut probes = interval_at(Instant::now() + PROBE_INTERVAL, PROBE_INTERVAL);
        probes.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let round_trips = metrics::histogram!("headgate_store_round_trip_seconds");
        let no_reply = StoreError::maybe_counted(format!("{} gave no reply", self.health.name));
        loop {
            let result = tokio::select! {
                // A connection known to be closed must not be handed a batch.
                biased;
                () = wire.closed() => return Some(Fault::Lost("it closed an idle connection".into())),
                () = self.protocol.moved() => return Some(Fault::Lost("it has a new address".into())),
                _ = probes.tick(), if self.options.always_probe || !self.health.is_working() => self.probe(wire).await,
                job = self.jobs.recv() => {
                    self.fill_batch(job?);
                    self.execute(wire, &round_trips).await
                }
            };
            let Err(fault) = result else {
                self.batch.deliver(&no_reply);
                continue;
            };
            if let Fault::Stalled(cause) = &fault {
                self.health.set_down(cause);
            }
            self.batch.deliver(&StoreError::maybe_counted(format!(
                "{} failed: {fault}",
                self.health.name
            )));
            return Some(fault);
        }
    }

    fn fill_batch(&mut self, first: Job) {
        self.batch.admit(first);
        while self.batch.charges.len() < FULL_BATCH
            && let Ok(job) = self.jobs.try_recv()
        {
            self.batch.admit(job);
        }
        self.batch.plan(P::is_integer);
    }

    async fn execute(
        &mut self,
        wire: &mut Wire,
        round_trips: &metrics::Histogram,
    ) -> Result<(), Fault> {
        if self.batch.steps.is_empty() {
            return Ok(());
        }
        let started = Instant::now();
        self.protocol.execute(wire, &mut self.batch).await?;
        let took = started.elapsed();
        round_trips.record(took);
        self.health.record_round_trip(took);
        // The fault may lie with one key, as when it holds another type. A probe tells.
        if self.health.is_working() && self.batch.all_failed() {
            return self.probe(wire).await;
        }
        Ok(())
    }

    async fn probe(&mut self, wire: &mut Wire) -> Result<(), Fault> {
        match self.protocol.probe(wire).await? {
            Ok(()) => self.health.set_working(),
            Err(refusal) => self.health.set_failing(&refusal),
        }
        Ok(())
    }
}
