//! Response times: a histogram for Prometheus, and the latest samples for StatsD.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use super::stats::Sink;

/// A busier interval is sent to StatsD as a sample of this size, with its rate.
const KEPT_SAMPLES: usize = 1_024;

/// Times are in nanoseconds.
pub(crate) struct Timer {
    bounds: Vec<u64>,
    /// Not cumulative. What is above the last bound is only in `count`.
    buckets: Vec<AtomicU64>,
    sum: AtomicU64,
    count: AtomicU64,
    latest: Box<[AtomicU64]>,
    flushed: [AtomicU64; 2],
}

impl Default for Timer {
    fn default() -> Self {
        Self::new(Vec::new())
    }
}

fn millis(nanos: u64) -> f64 {
    nanos as f64 / 1e6
}

impl Timer {
    pub(super) fn new(bounds_in_millis: Vec<f64>) -> Self {
        let bounds: Vec<_> = bounds_in_millis
            .into_iter()
            .map(|bound| (bound * 1e6).round() as u64)
            .collect();
        let zeros = |count| (0..count).map(|_| AtomicU64::new(0));
        let (sum, count, flushed) = Default::default();
        Self {
            buckets: zeros(bounds.len()).collect(),
            bounds,
            sum,
            count,
            latest: zeros(KEPT_SAMPLES).collect(),
            flushed,
        }
    }

    pub(super) fn record(&self, took: Duration) {
        let nanos = took.as_nanos() as u64;
        self.latest[self.count.fetch_add(1, Relaxed) as usize % KEPT_SAMPLES].store(nanos, Relaxed);
        self.sum.fetch_add(nanos, Relaxed);
        if let Some(bucket) = self
            .buckets
            .get(self.bounds.partition_point(|bound| *bound < nanos))
        {
            bucket.fetch_add(1, Relaxed);
        }
    }

    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    pub(super) fn sum_in_millis(&self) -> f64 {
        millis(self.sum.load(Relaxed))
    }

    pub(super) fn cumulative_buckets(&self) -> impl Iterator<Item = u64> {
        self.buckets.iter().scan(0, |total, bucket| {
            *total += bucket.load(Relaxed);
            Some(*total)
        })
    }

    /// Up to `most` of the samples before the `end`th, in milliseconds.
    fn samples_before(&self, end: u64, most: u64) -> Vec<f64> {
        let first = end - most.min(end).min(KEPT_SAMPLES as u64);
        (first..end)
            .map(|index| millis(self.latest[index as usize % KEPT_SAMPLES].load(Relaxed)))
            .collect()
    }

    /// A quantile of the latest samples, in milliseconds.
    pub fn recent_quantile(&self, quantile: f64) -> Option<f64> {
        let mut samples = self.samples_before(self.count(), u64::MAX);
        samples.sort_by(f64::total_cmp);
        samples
            .get((samples.len().checked_sub(1)? as f64 * quantile).round() as usize)
            .copied()
    }

    /// The latest samples since the sink last asked, and what share of all the calls they are.
    pub(super) fn take_samples(&self, sink: Sink) -> (Vec<f64>, f64) {
        let count = self.count();
        let new = count.saturating_sub(self.flushed[sink as usize].swap(count, Relaxed));
        let samples = self.samples_before(count, new);
        let rate = samples.len() as f64 / new.max(1) as f64;
        (samples, rate)
    }
}
