//! Counts a request under its rules' trial limits, in a call of its own that nobody waits for.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Waker},
};

use futures_util::future::select;

use super::{
    active::Active,
    count::Call,
    finish::{Finisher, LONGEST_WAIT, Reserved, Takes, Told},
    row::{self, Row, Source},
    trial_report::{self, TrialReporter},
};
use crate::{
    model::Request,
    store::{Hold, Part, Votes},
};

/// For the calls that wait for the store, and again for late charges. So trials take only a part
/// of a node's queue.
pub(super) const MOST_BYTES: usize = 16 << 20;

pub(crate) struct Trials {
    /// Its bounds and its synced keys are its own, so that a trial takes no room from a real limit.
    pub(super) finisher: Arc<Finisher>,
    pub reporter: TrialReporter,
    /// The memory of the calls under way.
    bytes: Arc<AtomicUsize>,
    /// `SHADOW_MODE`.
    serves_all: bool,
}

/// The trials of a request whose verdict is still to come. Dropping it sees them through.
pub(super) struct AwaitedTrial<'a> {
    trials: &'a Arc<Trials>,
    active: &'a Arc<Active>,
    request: &'a Request,
    progress: Option<(Progress, Reserved)>,
    verdict: RealVerdict,
}

enum Progress {
    WaitsForVerdict(Vec<Row>),
    Started(Box<Call>),
}

/// What the limits in force have made of the request.
#[derive(Clone, Copy)]
struct RealVerdict {
    told: Told,
    is_heeded: bool,
    /// Whether they refuse it, before `SHADOW_MODE`, and whether a quota with no trial has room.
    votes: Votes,
}

impl Trials {
    pub(super) fn new(
        finisher: Arc<Finisher>,
        reporter: TrialReporter,
        serves_all: bool,
    ) -> Arc<Self> {
        Arc::new(Self {
            finisher,
            reporter,
            bytes: Arc::default(),
            serves_all,
        })
    }

    /// The request's own charges must be queued already, so that none waits behind a trial's.
    pub(super) fn open<'a>(
        self: &'a Arc<Self>,
        active: &'a Arc<Active>,
        request: &'a Request,
        real: &[Row],
        mut rows: Vec<Row>,
        is_heeded: bool,
    ) -> Option<Box<AwaitedTrial<'a>>> {
        // The local cache is there to keep a flood off the store. But a request may be served all
        // the same, in shadow mode or on another quota.
        let is_refused = !self.serves_all && row::refuse(real);
        let pairs = rows.iter_mut().zip(real);
        for (row, _) in pairs.filter(|(_, real)| is_refused && real.source == Source::Cache) {
            row.part = None;
        }
        let is_alone = self.bytes.load(Relaxed) == 0;
        let reserved = Reserved::new(&self.bytes, row::parts(&rows).map(|it| &it.charge));
        if !reserved.fits(MOST_BYTES) {
            let cause = "too many are waiting for the store";
            trial_report::count_skipped(row::parts(&rows).count(), cause);
            self.finisher.send(row::releases_and_true_costs(&rows));
            return None;
        }
        // Hits that count only if the request is served go with it, and are given back if it is not.
        // Among other calls they wait for its verdict, as those would see them meanwhile, and
        // pipelines are leaving anyway.
        let needs_verdict = row::parts(&rows).any(|part| part.charge.hold != Hold::Nothing);
        let verdict = RealVerdict {
            told: Told::Nothing,
            is_heeded,
            votes: Votes {
                has_quota_with_room: has_quota_with_room(real, &rows),
                ..Votes::default()
            },
        };
        let progress = match needs_verdict && !is_alone {
            true => Progress::WaitsForVerdict(rows),
            false => Progress::Started(self.start(rows, verdict.votes)),
        };
        Some(Box::new(AwaitedTrial {
            trials: self,
            active,
            request,
            progress: Some((progress, reserved)),
            verdict,
        }))
    }

    fn start(&self, rows: Vec<Row>, votes: Votes) -> Box<Call> {
        let Finisher { stores, clock, .. } = &*self.finisher;
        Box::new(Call::start(stores, rows, votes, clock.steady(), None))
    }

    fn conclude(&self, call: &mut Call, verdict: RealVerdict, active: &Active, request: &Request) {
        let mut failed = call.rows.iter().filter(|row| row.has_failed());
        if let Some(first) = failed.next().and_then(|row| row.part.as_ref()) {
            trial_report::count_skipped(1 + failed.count(), first.failure());
        }
        for rule in call.rows.iter().filter_map(|row| row.found.rule) {
            active.totals(rule).note_reached();
        }
        if verdict.told == Told::Served && verdict.is_heeded {
            let (has_room, now) = (
                verdict.votes.has_quota_with_room,
                self.finisher.clock.steady(),
            );
            self.reporter
                .record(active, request, &call.rows, has_room, now);
        }
        let given_back = match verdict.votes.has_refusal {
            true => Hold::Everything,
            false => Hold::Nothing,
        };
        self.finisher.take_back(call, verdict.told, given_back);
    }
}

/// Among the descriptors that have no trial, and by the answers so far.
fn has_quota_with_room(real: &[Row], trials: &[Row]) -> bool {
    let pairs = real.iter().zip(trials);
    let untried = pairs.filter(|(_, trial)| trial.part.is_none());
    let parts = untried.filter_map(|(real, _)| real.deciding_part());
    let votes = Votes::default().with_parts(parts, Part::is_over);
    votes.has_quota_with_room
}

impl AwaitedTrial<'_> {
    fn rows(&self) -> &[Row] {
        match &self.progress {
            Some((Progress::WaitsForVerdict(rows), _)) => rows,
            Some((Progress::Started(call), _)) => &call.rows,
            None => &[],
        }
    }

    /// Adds its leases to `takes`, so that they end when the real ones do.
    pub fn tell(&mut self, told: Told, real: &[Row], takes: &mut Takes) {
        let votes = Votes {
            has_refusal: told == Told::Refused || row::refuse(real),
            has_quota_with_room: has_quota_with_room(real, self.rows()),
            ..Votes::default()
        };
        (self.verdict.told, self.verdict.votes) = (told, votes);
        if told == Told::Served {
            let undos = row::parts(self.rows()).filter_map(|part| part.charge.undo());
            takes.add(&self.trials.finisher, undos.collect());
        }
    }
}

impl Drop for AwaitedTrial<'_> {
    fn drop(&mut self) {
        let (trials, verdict) = (self.trials, self.verdict);
        let (mut call, reserved) = match self.progress.take() {
            Some((Progress::WaitsForVerdict(rows), reserved)) => {
                (trials.start(rows, verdict.votes), reserved)
            }
            Some((Progress::Started(call), reserved)) => (call, reserved),
            None => return,
        };
        // Its answers have mostly come with the request's own.
        let stores = &trials.finisher.stores;
        let polled = call.poll(stores, &mut Context::from_waker(Waker::noop()));
        let (true, Some(runtime)) = (polled.is_pending(), &stores.runtime) else {
            return trials.conclude(&mut call, verdict, self.active, self.request);
        };
        let (trials, active, request) = (trials.clone(), self.active.clone(), self.request.clone());
        let expiry = runtime.sleep(LONGEST_WAIT);
        runtime.spawn(async move {
            let stores = &trials.finisher.stores;
            select(poll_fn(|cx| call.poll(stores, cx)), pin!(expiry)).await;
            call.decide_synced_rules(stores);
            trials.conclude(&mut call, verdict, &active, &request);
            drop(reserved);
        });
    }
}
