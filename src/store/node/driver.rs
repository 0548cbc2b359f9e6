//! A node, and the task behind it, which connects, and rides out outages.

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::{
    sync::{mpsc, watch},
    time::{Instant, sleep, sleep_until, timeout},
};

use super::{
    Fault, Finding, Location, NodeOptions, Protocol, Wire,
    job::Job,
    queue::{QUEUE_LENGTH, Queue},
    session::Session,
};
use crate::{
    net::Address,
    store::{StoreError, health::NodeHealth},
};

const REDIAL_PAUSE: Duration = Duration::from_millis(200);
/// Keeps a node that accepts connections, only to drop them, from being dialled in a tight loop.
const SHORTEST_DIAL_GAP: Duration = Duration::from_millis(10);

/// The task ends when the last handle is dropped.
pub(in crate::store) struct Node {
    queue: mpsc::Sender<Job>,
    pub health: Arc<NodeHealth>,
    pub location: watch::Receiver<Location>,
}

impl Node {
    pub fn spawn(
        protocol: impl Protocol,
        location: watch::Receiver<Location>,
        health: Arc<NodeHealth>,
        options: NodeOptions,
    ) -> Arc<Self> {
        let (queue, jobs) = mpsc::channel(QUEUE_LENGTH);
        let startup_pauses = options.startup_pauses.filter(|_| !health.pool.has_worked());
        let driver = Driver {
            protocol,
            location: location.clone(),
            queue: Queue::new(jobs),
            health: health.clone(),
            options,
            needs_probe: options.always_probe,
            last_dial: Instant::now() - SHORTEST_DIAL_GAP,
            startup_pause: startup_pauses.map(|(first, _)| first),
        };
        tokio::spawn(driver.run());
        Arc::new(Self {
            queue,
            health,
            location,
        })
    }

    pub(super) fn submit(&self, job: Job) {
        if let Some(outage) = self.health.outage() {
            job.fail(&outage);
        } else if let Err(refused) = self.queue.try_send(job) {
            let message = format!("the queue for {} is full", self.health.name);
            refused.into_inner().fail(&StoreError::not_counted(message));
        }
    }
}

struct Driver<P> {
    protocol: P,
    location: watch::Receiver<Location>,
    queue: Queue,
    health: Arc<NodeHealth>,
    options: NodeOptions,
    /// An answer to a greeting proves too little after a stall or a refusal.
    needs_probe: bool,
    last_dial: Instant,
    startup_pause: Option<Duration>,
}

struct Connection {
    wire: Wire,
    address: Address,
    /// What the probe was told, if the node answers but fails it.
    failure: Option<String>,
}

impl<P: Protocol> Driver<P> {
    /// Runs until no handle is left.
    async fn run(mut self) {
        let pool = self.health.pool.clone();
        while let Some(connection) = self.connect().await {
            pool.connections_made.add(1);
            pool.open_connections.fetch_add(1, Relaxed);
            let session = Session::new(
                &mut self.protocol,
                &mut self.queue,
                &self.health,
                connection.wire,
                self.options.always_probe,
            );
            let moved = moved(&mut self.location, Some(&connection.address));
            let fault = session.serve(moved).await;
            pool.open_connections.fetch_sub(1, Relaxed);
            pool.connections_closed.add(1);

            let Some(fault) = fault else { return };
            tracing::debug!("reconnecting to {}: {fault}", self.health.name);
            self.needs_probe =
                self.options.always_probe || matches!(fault, Fault::Stalled(_) | Fault::Refused(_));
        }
    }

    async fn connect(&mut self) -> Option<Connection> {
        loop {
            sleep_until(self.last_dial + SHORTEST_DIAL_GAP).await;
            self.last_dial = Instant::now();
            match self.attempt().await? {
                Ok(connection) => {
                    self.startup_pause = None;
                    match &connection.failure {
                        None => self.health.set_working(),
                        Some(words) => self.health.set_failing(words),
                    }
                    return Some(connection);
                }
                Err(Fault::Moved) => continue,
                Err(fault) => self.health.set_down(&fault.to_string()),
            }
            let pause = self.next_pause();
            let tried = address_in(&self.location.borrow());
            let moved = moved(&mut self.location, tried.as_ref());
            turning_away(&mut self.queue, &self.health, timeout(pause, moved))
                .await?
                .ok();
        }
    }

    fn next_pause(&mut self) -> Duration {
        let Some((pause, (_, longest))) = self.startup_pause.zip(self.options.startup_pauses)
        else {
            return REDIAL_PAUSE;
        };
        self.startup_pause = Some(longest.min(2 * pause));
        pause
    }

    /// Calls wait for an attempt on a node that was fine, but no longer than for a command.
    async fn attempt(&mut self) -> Option<Result<Connection, Fault>> {
        let mut attempt = pin!(async {
            let address = locate(&mut self.location).await?;
            let opening = open(&mut self.protocol, &address, &self.health, self.needs_probe);
            tokio::select! {
                biased;
                opened = opening => opened,
                () = moved(&mut self.location, Some(&address)) => Err(Fault::Moved),
            }
        });
        if self.health.outage().is_none() {
            let limit = self.options.reply_timeout;
            tokio::select! {
                biased;
                result = &mut attempt => return Some(result),
                () = sleep(limit) => {
                    self.health.set_down(&format!("no connection within {limit:?}"));
                }
            }
        }
        turning_away(&mut self.queue, &self.health, attempt).await
    }
}

async fn open<P: Protocol>(
    protocol: &mut P,
    address: &Address,
    health: &NodeHealth,
    needs_probe: bool,
) -> Result<Connection, Fault> {
    let mut wire = protocol.connect(address).await?;
    let mut failure = None;
    if needs_probe {
        let count = protocol.encode_probe(health.pool.needs(), &mut wire.out);
        let replies = wire.exchange(count, P::parse).await?;
        match protocol.judge_probe(&replies) {
            Finding::Working => {}
            Finding::Failing(words) => failure = Some(words),
            Finding::Unusable(words) => return Err(Fault::Refused(words)),
        }
    }
    Ok(Connection {
        wire,
        address: address.clone(),
        failure,
    })
}

fn address_in(location: &Location) -> Option<Address> {
    match location {
        Location::At(address) => Some(address.clone()),
        _ => None,
    }
}

async fn locate(location: &mut watch::Receiver<Location>) -> Result<Address, Fault> {
    let known = location.wait_for(|known| *known != Location::Pending).await;
    match known.as_deref() {
        Ok(Location::At(address)) => Ok(address.clone()),
        Ok(Location::Unknown { cause }) => Err(Fault::Unreachable(cause.clone())),
        _ => Err(Fault::Unreachable("its address is not known".into())),
    }
}

/// Resolves when the node is known to be at another address.
async fn moved(location: &mut watch::Receiver<Location>, from: Option<&Address>) {
    let is_elsewhere = |known: &Location| matches!(known, Location::At(to) if Some(to) != from);
    if location.wait_for(is_elsewhere).await.is_err() {
        std::future::pending().await
    }
}

/// Runs `work`, and fails all jobs meanwhile if the node is down. `None` once no handle is left.
async fn turning_away<T>(
    queue: &mut Queue,
    health: &NodeHealth,
    work: impl Future<Output = T>,
) -> Option<T> {
    let mut work = pin!(work);
    let Some(outage) = health.outage() else {
        return Some(work.await);
    };
    while let Some(job) = queue.pop() {
        job.fail(&outage);
    }
    loop {
        tokio::select! {
            biased;
            done = &mut work => return Some(done),
            job = queue.jobs.recv() => job?.fail(&outage),
        }
    }
}
