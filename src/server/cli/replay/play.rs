//! Has the limiter decide each exchange at its time.

use std::sync::{
    Arc,
    mpsc::{self, SyncSender},
};

use anyhow::{Context, Result, anyhow};
use futures_util::FutureExt;

use super::{
    events::{Events, Subject},
    exchange::Exchange,
    observe::{Circumstances, Observer},
    sort::Sorted,
    tally::{self, Tally},
    timeline::Timeline,
};
use crate::server::cli::progress::Progress;
use crate::{
    limiter::{Active, Decision, Options, Purpose},
    model::{Micros, Request},
    server::cli::offline::{LATEST_TIME, Offline},
};

/// Also the fewest between two sweeps.
const REQUESTS_PER_CHECK: u64 = 1 << 16;
const EVENTS_PER_BATCH: usize = 4_096;
const NAME_BYTES_PER_BATCH: usize = 1 << 20;
const BATCHES_AHEAD: usize = 4;

/// The calls after a response.
struct End {
    requests: Vec<Request>,
    kind: EndKind,
}

/// A peak supposes that its own limit refuses nothing. So where only these subjects have refused a
/// request, their peaks count the ends that it would have had.
enum EndKind {
    Real { except: Vec<Subject> },
    Supposed { only: Vec<Subject> },
}

struct Player<'r> {
    active: &'r Active,
    offline: Offline<End>,
    observer: Observer,
    batches: SyncSender<Events>,
    tally: Tally,
}

pub(super) fn play(
    sorted: &Sorted,
    active: &Arc<Active>,
    options: &Options,
    cache_bytes: usize,
    progress: &Progress,
) -> Result<Tally> {
    let timeline = Timeline::new(sorted.span());
    let (batches, received) = mpsc::sync_channel(BATCHES_AHEAD);
    let player = Player {
        active,
        offline: Offline::new(active, options, cache_bytes, timeline.first),
        observer: Observer::default(),
        batches,
        tally: Tally::new(timeline),
    };
    std::thread::scope(|scope| {
        let subjects = scope.spawn(|| tally::subjects(&active.rules, timeline, received));
        let mut tally = player.play_all(sorted, progress)?;
        tally.subjects = subjects
            .join()
            .map_err(|_| anyhow!("the tally has failed"))?;
        Ok(tally)
    })
}

impl Player<'_> {
    fn play_all(mut self, sorted: &Sorted, progress: &Progress) -> Result<Tally> {
        let (total, mut played, mut next_sweep) = (sorted.len(), 0, 0);
        sorted.for_each(|time, record| {
            if played % REQUESTS_PER_CHECK == 0 {
                let share = played as f64 / total as f64;
                progress.show(format_args!("Replayed {played} requests"), Some(share));
                if played >= next_sweep {
                    // Its cost grows with the counters, so it is as rare as they are many.
                    next_sweep = played + self.offline.sweep() as u64;
                }
            }
            played += 1;
            self.advance(time)?;
            self.play(Exchange::read(record).context("the temporary file is damaged")?)?;
            let Events { events, names } = &self.observer.batch;
            if events.len() >= EVENTS_PER_BATCH || names.len() >= NAME_BYTES_PER_BATCH {
                self.send_batch()?;
            }
            Ok(())
        })?;
        self.advance(LATEST_TIME)?;
        self.send_batch()?;
        Ok(self.tally)
    }

    fn send_batch(&mut self) -> Result<()> {
        let sent = self.batches.send(std::mem::take(&mut self.observer.batch));
        sent.map_err(|_| anyhow!("the tally has failed"))
    }

    fn advance(&mut self, time: Micros) -> Result<()> {
        while let Some(End { requests, kind }) = self.offline.advance(time) {
            for request in &requests {
                self.end(request, &kind)?;
            }
        }
        Ok(())
    }

    fn play(&mut self, exchange: Exchange) -> Result<()> {
        let time = self.offline.now();
        let timeline = self.tally.timeline;
        timeline.count(&mut self.tally.requests, time);
        let end_time = time.saturating_add(exchange.duration).min(LATEST_TIME);
        let has_other_calls = exchange.calls.len() > 1;
        let mut may_have_limit = !exchange.ends.is_empty();
        for call in exchange.calls {
            let decision = self.decide(&call.request, true)?;
            may_have_limit |= self.observer.has_rule();
            if self.observer.has_release() {
                self.observer.record_end(time, |_| true);
                continue;
            }
            let circumstances = Circumstances {
                time,
                is_enforced: call.is_enforced,
                has_ends: !exchange.ends.is_empty(),
                has_other_calls,
            };
            let refusers = self.observer.record(&decision, circumstances);
            if decision.over_limit && call.is_enforced {
                timeline.count(&mut self.tally.refusals, time);
                let except = refusers.clone();
                self.end_at(time, call.ends_if_refused, EndKind::Real { except })?;
                return self.end_at(
                    end_time,
                    exchange.ends,
                    EndKind::Supposed { only: refusers },
                );
            }
        }
        self.tally.requests_without_limit += u64::from(!may_have_limit);
        self.end_at(
            end_time,
            exchange.ends,
            EndKind::Real { except: Vec::new() },
        )
    }

    fn end_at(&mut self, time: Micros, requests: Vec<Request>, kind: EndKind) -> Result<()> {
        match requests.is_empty() {
            true => Ok(()),
            false => self.offline.end_at(time, End { requests, kind }),
        }
    }

    fn end(&mut self, request: &Request, kind: &EndKind) -> Result<()> {
        if let EndKind::Real { .. } = kind {
            self.decide(request, false)?;
        } else {
            let (_, plan) = self.offline.limiter.plan(request, Purpose::Decide)?;
            self.observer.take(&self.active.rules, &plan, |_| {});
        }
        let wanted = |subject: &Subject| match kind {
            EndKind::Real { except } => !except.contains(subject),
            EndKind::Supposed { only } => only.contains(subject),
        };
        self.observer.record_end(self.offline.now(), wanted);
        Ok(())
    }

    fn decide(&mut self, request: &Request, is_heeded: bool) -> Result<Decision> {
        let limiter = &self.offline.limiter;
        let (active, mut plan) = limiter.plan(request, Purpose::Decide)?;
        plan.is_heeded = is_heeded;
        let (rules, tally) = (&active.rules, &mut self.tally);
        let unmatched = |descriptor: &_| tally.unmatched.add(rules, &request.domain, descriptor);
        self.observer.take(rules, &plan, unmatched);
        let decided = limiter.carry_out(&active, plan, None, ()).now_or_never();
        Ok(decided.context("the memory store did not answer at once")??)
    }
}
