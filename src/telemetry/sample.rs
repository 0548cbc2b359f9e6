//! The values that a stat can have, and what each sink has had of them.

use std::{
    collections::BTreeSet,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

/// StatsD servers read a count as a signed number.
const LARGEST_TOTAL: u64 = i64::MAX as u64;
/// A busier interval is sent to StatsD as a sample of this size, with its rate.
const KEPT_SAMPLES: usize = 1_024;
const NANOS_PER_MILLI: f64 = 1e6;

/// StatsD and DogStatsD each send what has been added since their last flush.
#[derive(Clone, Copy)]
pub(crate) enum Sink {
    Statsd,
    DogStatsd,
}

#[derive(Debug, Default)]
pub(crate) struct Count {
    total: AtomicU64,
    flushed: [AtomicU64; 2],
}

impl Count {
    pub fn add(&self, amount: u64) {
        if amount > u64::from(u32::MAX) {
            // A few thousand of the largest addends would wrap the total.
            let add = |total: u64| Some(total.saturating_add(amount).min(total.max(LARGEST_TOTAL)));
            _ = self.total.fetch_update(Relaxed, Relaxed, add);
        } else if amount > 0 {
            self.total.fetch_add(amount, Relaxed);
        }
    }

    pub fn get(&self) -> u64 {
        self.total.load(Relaxed)
    }

    pub(super) fn take_delta(&self, sink: Sink) -> u64 {
        let total = self.get();
        let flushed = self.flushed[sink as usize].swap(total, Relaxed);
        total.wrapping_sub(flushed)
    }
}

pub(crate) enum Sample<'a> {
    Counter(&'a Count),
    Gauge(u64),
    Timer(&'a Timer),
}

pub(crate) type Visitor<'v> = dyn FnMut(&str, Sample) + 'v;

/// Response times, in nanoseconds: a histogram for Prometheus, and the latest samples for StatsD.
pub(crate) struct Timer {
    bounds: Vec<u64>,
    /// Not cumulative. The last holds what is above every bound.
    buckets: Box<[AtomicU64]>,
    sum: AtomicU64,
    count: AtomicU64,
    latest: Box<[AtomicU64]>,
    flushed: [AtomicU64; 2],
}

impl Default for Timer {
    fn default() -> Self {
        Self::new(&[])
    }
}

fn millis(nanos: &AtomicU64) -> f64 {
    nanos.load(Relaxed) as f64 / NANOS_PER_MILLI
}

fn nanos(millis: f64) -> u64 {
    (millis * NANOS_PER_MILLI).round() as u64
}

fn zeros(count: usize) -> Box<[AtomicU64]> {
    (0..count).map(|_| AtomicU64::new(0)).collect()
}

impl Timer {
    pub(super) fn new(bounds_in_millis: &[f64]) -> Self {
        let bounds: BTreeSet<_> = bounds_in_millis.iter().copied().map(nanos).collect();
        Self {
            buckets: zeros(bounds.len() + 1),
            bounds: Vec::from_iter(bounds),
            sum: AtomicU64::new(0),
            count: AtomicU64::new(0),
            latest: zeros(KEPT_SAMPLES),
            flushed: Default::default(),
        }
    }

    pub(super) fn record(&self, took: Duration) {
        let nanos = took.as_nanos() as u64;
        let position = self.count.fetch_add(1, Relaxed);
        self.sample(position).store(nanos, Relaxed);
        self.sum.fetch_add(nanos, Relaxed);
        let bucket = self.bounds.partition_point(|bound| *bound < nanos);
        self.buckets[bucket].fetch_add(1, Relaxed);
    }

    fn sample(&self, position: u64) -> &AtomicU64 {
        &self.latest[position as usize % KEPT_SAMPLES]
    }

    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    pub(super) fn sum_in_millis(&self) -> f64 {
        millis(&self.sum)
    }

    /// The calls within each of some of its bounds, and then all calls. They come from one pass over
    /// the buckets, so they agree with each other while calls are being recorded.
    pub(super) fn cumulative_buckets(&self, bounds_in_millis: &[f64]) -> Vec<u64> {
        let mut counts = Vec::with_capacity(self.buckets.len());
        let mut total = 0;
        for bucket in &self.buckets {
            total += bucket.load(Relaxed);
            counts.push(total);
        }
        let within = |millis: &f64| counts[self.bounds.partition_point(|it| *it < nanos(*millis))];
        bounds_in_millis.iter().map(within).chain([total]).collect()
    }

    /// Up to `most` of the samples before the `end`th, in milliseconds.
    fn samples_before(&self, end: u64, most: u64) -> Vec<f64> {
        let first = end - most.min(end).min(KEPT_SAMPLES as u64);
        (first..end)
            .map(|position| millis(self.sample(position)))
            .collect()
    }

    /// A quantile of the latest samples, in milliseconds.
    pub fn recent_quantile(&self, quantile: f64) -> Option<f64> {
        let mut samples = self.samples_before(self.count(), u64::MAX);
        samples.sort_by(f64::total_cmp);
        let last = samples.len().checked_sub(1)?;
        let rank = (last as f64 * quantile).round() as usize;
        samples.get(rank).copied()
    }

    /// The latest samples since the sink last asked, and what share of all the calls they are.
    pub(super) fn take_samples(&self, sink: Sink) -> (Vec<f64>, f64) {
        let count = self.count();
        let flushed = self.flushed[sink as usize].swap(count, Relaxed);
        let new = count.saturating_sub(flushed);
        let samples = self.samples_before(count, new);
        let rate = samples.len() as f64 / new.max(1) as f64;
        (samples, rate)
    }
}
