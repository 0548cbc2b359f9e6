//! Keeps pipelines in flight on one connection, and hands out their replies.

use std::{collections::VecDeque, pin::pin, time::Duration};

use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep_until};

use super::{
    Batch, Fault, Finding, Protocol, Wire,
    access::Merger,
    pacing::{Pacing, Turn},
    queue::Queue,
};
use crate::store::{StoreError, health::NodeHealth};

/// How many batches keep their buffers while idle.
const SPARE_BATCHES: usize = 4;
/// For probes, and for a new password.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A stream of failures must not become a stream of probes.
const SHORTEST_PROBE_GAP: Duration = Duration::from_millis(250);

enum Content<Layout> {
    Charges(Batch, Layout),
    Probe,
    Upkeep,
}

struct Flight<Layout> {
    content: Content<Layout>,
    replies: usize,
    sent: Instant,
}

pub(super) struct Session<'a, P: Protocol> {
    protocol: &'a mut P,
    queue: &'a mut Queue,
    health: &'a NodeHealth,
    wire: Wire,
    always_probe: bool,
    merger: Merger,
    pacing: Pacing,
    flights: VecDeque<Flight<P::Layout>>,
    /// Those of the oldest flight that have arrived.
    replies: Vec<P::Reply>,
    spare: Vec<(Batch, P::Layout)>,
    round_trips: metrics::Histogram,
    no_reply: StoreError,
    wants_probe: bool,
    last_probe: Option<Instant>,
    /// It waits until nothing is in flight.
    ending: Option<Fault>,
}

impl<'a, P: Protocol> Session<'a, P> {
    pub fn new(
        protocol: &'a mut P,
        queue: &'a mut Queue,
        health: &'a NodeHealth,
        wire: Wire,
        always_probe: bool,
    ) -> Self {
        Self {
            protocol,
            queue,
            health,
            pacing: Pacing::new(wire.round_trip.unwrap_or_default()),
            wire,
            always_probe,
            merger: Merger::default(),
            flights: VecDeque::new(),
            replies: Vec::new(),
            spare: Vec::new(),
            round_trips: metrics::histogram!("headgate_store_round_trip_seconds"),
            no_reply: StoreError::maybe_counted(format!("{} gave no reply", health.name)),
            wants_probe: false,
            last_probe: None,
            ending: None,
        }
    }

    /// Returns why the connection has to be replaced, or `None` once no handle is left.
    pub async fn serve(mut self, moved: impl Future<Output = ()>) -> Option<Fault> {
        let fault = self.run(moved).await.err()?;
        if let Fault::Stalled(_) = fault {
            self.health.set_down(&fault.to_string());
        }
        self.no_reply = StoreError::maybe_counted(format!("{} failed: {fault}", self.health.name));
        while let Some(flight) = self.flights.pop_front() {
            if let Content::Charges(mut batch, layout) = flight.content {
                self.protocol.interpret(&mut batch, &layout, &self.replies);
                batch.deliver(&self.no_reply, &mut self.queue.retries);
            }
            self.replies.clear();
        }
        Some(fault)
    }

    async fn run(&mut self, moved: impl Future<Output = ()>) -> Result<(), Fault> {
        let mut moved = pin!(moved);
        let mut checks = interval_at(Instant::now() + CHECK_INTERVAL, CHECK_INTERVAL);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let pool = &self.health.pool;
        let mut new_needs = pin!(pool.needs_changed());
        loop {
            if let Some(fault) = self.ending.take_if(|_| self.flights.is_empty()) {
                return Err(fault);
            }
            self.send_probe_if_due();
            let turn = self.send_batches();
            let awaited = self.flights.front().map(|flight| flight.replies);
            let takes_job = self.queue.next.is_none() && turn != Turn::AfterReply;
            let timer = async {
                match turn {
                    Turn::At(due) if !takes_job => sleep_until(due).await,
                    _ => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                () = &mut moved, if self.ending.is_none() => self.ending = Some(Fault::Moved),
                _ = checks.tick() => self.check(),
                () = &mut new_needs, if self.always_probe => {
                    new_needs.set(pool.needs_changed());
                    self.wants_probe = true;
                }
                // Before any job, since a connection known to be closed must not be handed one.
                received = self.wire.receive(awaited, P::parse, &mut self.replies) => {
                    received?;
                    self.land();
                }
                job = self.queue.jobs.recv(), if takes_job => match job {
                    Some(job) => self.queue.next = Some(job),
                    None => return Ok(()),
                },
                () = timer => {}
            }
        }
    }

    fn check(&mut self) {
        self.wants_probe |= self.always_probe || !self.health.is_working();
        let replies = self.protocol.encode_login(&mut self.wire.out);
        self.launch_upkeep(replies);
    }

    fn launch_upkeep(&mut self, replies: usize) {
        if replies > 0 {
            self.launch(Content::Upkeep, replies);
        }
    }

    fn send_probe_if_due(&mut self) {
        if !self.wants_probe || self.ending.is_some() {
            return;
        }
        let is_probe = |flight: &Flight<_>| matches!(flight.content, Content::Probe);
        let is_too_soon = self
            .last_probe
            .is_some_and(|at| at.elapsed() < SHORTEST_PROBE_GAP);
        if is_too_soon || self.flights.iter().any(is_probe) {
            return;
        }
        self.wants_probe = false;
        self.last_probe = Some(Instant::now());
        let needs = self.health.pool.needs();
        let replies = self.protocol.encode_probe(needs, &mut self.wire.out);
        self.launch(Content::Probe, replies);
    }

    /// Sends what may leave now, and returns when more may.
    fn send_batches(&mut self) -> Turn {
        loop {
            let turn = self.turn();
            if turn != Turn::Now {
                return turn;
            }
            let (mut batch, mut layout) = self.spare.pop().unwrap_or_default();
            self.queue.fill(&mut batch);
            if self.queue.has_deferred() && self.has_room_for_slice() {
                self.queue.add_slice(&mut batch);
                batch.has_slice = true;
            }
            if batch.len() == 0 {
                batch.has_slice = false;
                self.spare.push((batch, layout));
                return turn;
            }
            batch.merge(&mut self.merger, P::is_integer);
            let replies = self
                .protocol
                .encode(&mut batch, &mut layout, &mut self.wire.out);
            self.launch(Content::Charges(batch, layout), replies);
        }
    }

    fn has_room_for_slice(&self) -> bool {
        let has_slice = |flight: &&Flight<_>| match &flight.content {
            Content::Charges(batch, _) => batch.has_slice,
            _ => false,
        };
        self.flights.iter().filter(has_slice).count() < self.pacing.most_slices
    }

    fn turn(&self) -> Turn {
        let Some((oldest, newest)) = self.flights.front().zip(self.flights.back()) else {
            return Turn::Now;
        };
        if self.ending.is_some() || !self.queue.retries.is_empty() {
            return Turn::AfterReply;
        }
        self.pacing
            .turn(self.flights.len(), oldest.sent, newest.sent, Instant::now())
    }

    fn launch(&mut self, content: Content<P::Layout>, replies: usize) {
        self.flights.push_back(Flight {
            content,
            replies,
            sent: Instant::now(),
        });
    }

    /// The oldest flight has all its replies.
    fn land(&mut self) {
        let Some(flight) = self.flights.pop_front() else {
            return;
        };
        match flight.content {
            Content::Charges(batch, layout) => {
                if flight.replies > 0 {
                    self.record(flight.sent.elapsed(), batch.len());
                }
                self.land_charges(batch, layout);
            }
            Content::Probe => match self.protocol.judge_probe(&self.replies) {
                Finding::Working => self.health.set_working(),
                Finding::Failing(words) => self.health.set_failing(&words),
                Finding::Unusable(words) => self.ending = Some(Fault::Refused(words)),
            },
            Content::Upkeep => {}
        }
        self.replies.clear();
        let replies = self.protocol.encode_upkeep(&mut self.wire.out);
        self.launch_upkeep(replies);
    }

    fn land_charges(&mut self, mut batch: Batch, layout: P::Layout) {
        let follow_up = self.protocol.interpret(&mut batch, &layout, &self.replies);
        if let Some(words) = follow_up.refusal {
            self.ending = Some(Fault::Refused(words));
        }
        // The fault may lie with the keys, as when they hold another type. A probe tells.
        let all_failed = !self.replies.is_empty() && batch.all_failed();
        self.wants_probe |= follow_up.probe || (all_failed && self.health.is_working());
        batch.deliver(&self.no_reply, &mut self.queue.retries);
        if self.spare.len() < SPARE_BATCHES {
            self.spare.push((batch, layout));
        }
    }

    fn record(&mut self, round_trip: Duration, charges: usize) {
        self.round_trips.record(round_trip);
        self.health.record_round_trip(round_trip);
        self.pacing.record(round_trip, charges);
    }
}
