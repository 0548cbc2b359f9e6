//! Keeps the last minute of traffic, so that the status page's charts are full when it opens.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::{task::spawn_blocking, time::MissedTickBehavior};

use crate::{admin::Rates, limiter::Active, server::api::Service};

const INTERVAL: Duration = Duration::from_secs(1);
const KEPT_SAMPLES: usize = 60;
/// How many samples a summary's rates are the mean of, as the status page's are.
const SAMPLES_IN_A_RATE: usize = 5;
/// A second in which more rules had traffic keeps only its sums. That bounds a history at 10 MB.
const MOST_RULES_IN_A_SAMPLE: usize = 10_000;

pub(crate) struct History {
    /// Tells this process's samples from those of the last one at its address.
    run: u32,
    samples: Mutex<VecDeque<Arc<TrafficSample>>>,
}

impl Default for History {
    fn default() -> Self {
        Self {
            run: fastrand::u32(..),
            samples: Mutex::default(),
        }
    }
}

/// What happened since the previous sample.
#[derive(Default, Serialize)]
struct TrafficSample {
    /// When it was taken, in seconds since the start.
    second: u64,
    /// How many seconds it covers.
    span: f64,
    #[serde(flatten)]
    counts: Totals,
    /// The set of rules that the ids in `rules` belong to.
    generation: u64,
    /// Each rule that had traffic: its id, and then its own verdicts. `None` also for a
    /// second that a reload has split.
    rules: Option<Vec<[u32; 4]>>,
    /// That of the slowest node. `None` if there was no call, or no node to take one.
    store_latency_ms: Option<f64>,
}

#[derive(Clone, Copy, Default, Serialize)]
struct Totals {
    /// Descriptors allowed, refused and shadowed.
    verdicts: [u64; 3],
    calls: u64,
    refused_calls: u64,
    failed_calls: u64,
    shed_calls: u64,
    failure_mode: u64,
    unmatched: u64,
}

impl Totals {
    fn read(service: &Service) -> Self {
        let limiter = &service.limiter;
        Self {
            calls: limiter.stats.should_rate_limit.response_time.count(),
            verdicts: limiter.reporter.answers.get(),
            refused_calls: limiter.stats.refused_calls.get(),
            failed_calls: limiter.stats.failed_calls.get(),
            shed_calls: limiter.stats.shed_calls.get(),
            failure_mode: limiter.failure_mode_decisions(),
            unmatched: limiter.reporter.unmatched.total.get(),
        }
    }

    fn since(self, earlier: Self) -> Self {
        Self {
            calls: self.calls - earlier.calls,
            verdicts: [0, 1, 2].map(|it| self.verdicts[it] - earlier.verdicts[it]),
            refused_calls: self.refused_calls - earlier.refused_calls,
            failed_calls: self.failed_calls - earlier.failed_calls,
            shed_calls: self.shed_calls - earlier.shed_calls,
            failure_mode: self.failure_mode - earlier.failure_mode,
            unmatched: self.unmatched - earlier.unmatched,
        }
    }
}

/// The totals as of the previous sample.
struct Sampler {
    at: Instant,
    counts: Totals,
    generation: u64,
    /// By rule id.
    verdicts: Vec<[u64; 3]>,
}

impl Sampler {
    fn sample(&mut self, service: &Service, started: Instant) -> TrafficSample {
        let now = Instant::now();
        let counts = Totals::read(service);
        let mut sample = TrafficSample {
            second: (now - started).as_secs(),
            span: (now - self.at).as_secs_f64(),
            counts: counts.since(self.counts),
            rules: Some(Vec::new()),
            ..TrafficSample::default()
        };
        self.at = now;
        self.counts = counts;

        if let Some(active) = service.limiter.active.load_full() {
            sample.generation = active.generation;
            let is_reloaded = self.generation != active.generation;
            let is_split = is_reloaded && self.generation > 0;
            if is_reloaded {
                self.generation = active.generation;
                self.verdicts = vec![[0; 3]; active.rules.nodes().len()];
            }
            // An idle server does not walk its rules.
            if sample.counts.calls > 0 {
                sample.rules = self.busy_rules(&active).filter(|_| !is_split);
                sample.store_latency_ms = store_latency_ms(service);
            }
        }
        sample
    }

    fn busy_rules(&mut self, active: &Active) -> Option<Vec<[u32; 4]>> {
        let mut busy = Vec::new();
        for ((id, _), earlier) in active.rules.nodes().zip(&mut self.verdicts) {
            let totals = active.totals(id).answers.get();
            if totals == *earlier {
                continue;
            }
            let mut row = [id.0 as u32, 0, 0, 0];
            for (verdict, total) in totals.into_iter().enumerate() {
                let added = total - earlier[verdict];
                row[verdict + 1] = u32::try_from(added).unwrap_or(u32::MAX);
            }
            busy.push(row);
            *earlier = totals;
        }
        busy.shrink_to_fit();
        (busy.len() <= MOST_RULES_IN_A_SAMPLE).then_some(busy)
    }
}

fn store_latency_ms(service: &Service) -> Option<f64> {
    let reports = service.health.nodes().map(|node| node.report());
    let measured = reports.filter(|report| report.up && report.latency_ms > 0.0);
    measured.map(|report| report.latency_ms).reduce(f64::max)
}

impl History {
    /// Takes a sample each second, for as long as the runtime lasts.
    pub async fn record(self: Arc<Self>, service: Arc<Service>, started: Instant) {
        let mut sampler = Sampler {
            at: started,
            counts: Totals::default(),
            generation: 0,
            verdicts: Vec::new(),
        };
        let mut ticks = tokio::time::interval_at((started + INTERVAL).into(), INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        loop {
            ticks.tick().await;
            let (history, service) = (self.clone(), service.clone());
            let sampling = spawn_blocking(move || {
                history.push(sampler.sample(&service, started));
                sampler
            });
            match sampling.await {
                Ok(returned) => sampler = returned,
                Err(_) => return,
            }
        }
    }

    fn push(&self, sample: TrafficSample) {
        let mut samples = self.samples.lock();
        if samples.len() == KEPT_SAMPLES {
            samples.pop_front();
        }
        samples.push_back(Arc::new(sample));
    }

    pub(super) fn rates(&self) -> Rates {
        let samples = self.samples.lock();
        let latest = || samples.iter().rev().take(SAMPLES_IN_A_RATE);
        let seconds: f64 = latest().map(|sample| sample.span).sum();
        let rate = |count: fn(&Totals) -> u64| {
            let sum: u64 = latest().map(|sample| count(&sample.counts)).sum();
            (100.0 * sum as f64 / seconds.max(1.0)).round() / 100.0
        };
        Rates {
            calls: rate(|it| it.calls),
            failed_calls: rate(|it| it.failed_calls),
            allowed: rate(|it| it.verdicts[0]),
            refused: rate(|it| it.verdicts[1]),
            shadowed: rate(|it| it.verdicts[2]),
            unmatched: rate(|it| it.unmatched),
        }
    }

    pub(super) fn after(&self, second: u64) -> Value {
        let kept = self.samples.lock().clone();
        let all = kept.iter().map(Arc::as_ref);
        let newer: Vec<_> = all.filter(|sample| sample.second > second).collect();
        json!({ "run": self.run, "samples": newer })
    }
}
