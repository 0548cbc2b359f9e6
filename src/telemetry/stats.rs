//! The reference's stats, under its StatsD names.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;

use super::{Registry, Timer, prometheus::Mapping};

/// StatsD and DogStatsD each send what has been added since they last looked.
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
        match u32::try_from(amount) {
            Ok(0) => {}
            Ok(_) => _ = self.total.fetch_add(amount, Relaxed),
            // A few thousand of the largest addends would wrap the total.
            Err(_) => {
                _ = self.total.fetch_update(Relaxed, Relaxed, |total| {
                    Some(total.saturating_add(amount).min(total.max(i64::MAX as u64)))
                })
            }
        }
    }

    pub fn get(&self) -> u64 {
        self.total.load(Relaxed)
    }

    pub(super) fn take_delta(&self, sink: Sink) -> u64 {
        let total = self.get();
        total.wrapping_sub(self.flushed[sink as usize].swap(total, Relaxed))
    }
}

pub(crate) enum Sample<'a> {
    Counter(&'a Count),
    Gauge(u64),
    Timer(&'a Timer),
}

pub(crate) type Visitor<'v> = dyn FnMut(&str, Sample) + 'v;
type Source = Box<dyn Fn(&mut Visitor) + Send>;

/// The calls of one gRPC method.
#[derive(Default)]
pub(crate) struct Method {
    name: &'static str,
    requests: Count,
    pub response_time: Timer,
}

impl Method {
    fn new(name: &'static str, mapping: &Mapping) -> Self {
        let bounds = mapping.bucket_bounds(&format!("ratelimit_server.{name}.response_time"));
        Self {
            name,
            requests: Count::default(),
            response_time: Timer::new(bounds),
        }
    }

    pub fn record(&self, took: Duration) {
        self.requests.add(1);
        self.response_time.record(took);
    }
}

#[derive(Default)]
pub(crate) struct Stats {
    /// `None` when stats are off.
    pub rules: Option<Registry>,
    pub config_load_success: Count,
    pub config_load_error: Count,
    pub global_shadow_mode: Count,
    pub redis_error: Count,
    pub service_error: Count,
    pub should_rate_limit: Method,
    pub health_check: Method,
    sources: Mutex<Vec<Source>>,
}

impl Stats {
    /// The timers take their buckets from the mapping.
    pub fn new(rules: Option<Registry>, mapping: &Mapping) -> Self {
        Self {
            rules,
            should_rate_limit: Method::new("ShouldRateLimit", mapping),
            health_check: Method::new("Check", mapping),
            ..Self::default()
        }
    }

    /// Adds stats that are kept elsewhere.
    pub fn add_source(&self, source: impl Fn(&mut Visitor) + Send + 'static) {
        self.sources.lock().push(Box::new(source));
    }

    pub fn visit(&self, visit: &mut Visitor) {
        visit(
            "ratelimit.service.config_load_success",
            Sample::Counter(&self.config_load_success),
        );
        visit(
            "ratelimit.service.config_load_error",
            Sample::Counter(&self.config_load_error),
        );
        visit(
            "ratelimit.service.global_shadow_mode",
            Sample::Counter(&self.global_shadow_mode),
        );
        visit(
            "ratelimit.service.call.should_rate_limit.redis_error",
            Sample::Counter(&self.redis_error),
        );
        visit(
            "ratelimit.service.call.should_rate_limit.service_error",
            Sample::Counter(&self.service_error),
        );
        for method in [&self.should_rate_limit, &self.health_check] {
            visit(
                &format!("ratelimit_server.{}.total_requests", method.name),
                Sample::Counter(&method.requests),
            );
            visit(
                &format!("ratelimit_server.{}.response_time", method.name),
                Sample::Timer(&method.response_time),
            );
        }
        self.sources.lock().iter().for_each(|source| source(visit));
        self.rules
            .iter()
            .flat_map(Registry::snapshot)
            .for_each(|series| series.visit(visit));
    }
}
