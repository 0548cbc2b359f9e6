//! The reference's stats, under its StatsD names.

use std::time::Duration;

use parking_lot::Mutex;

use super::{Count, Sample, SeriesTable, Timer, Visitor};

type StatSource = Box<dyn Fn(&mut Visitor) + Send>;

/// The calls of one gRPC method.
#[derive(Default)]
pub(crate) struct Method {
    name: &'static str,
    requests: Count,
    pub response_time: Timer,
}

impl Method {
    fn new(name: &'static str, bucket_bounds: impl Fn(&str) -> Vec<f64>) -> Self {
        let bounds = bucket_bounds(&format!("ratelimit_server.{name}.response_time"));
        Self {
            name,
            requests: Count::default(),
            response_time: Timer::new(&bounds),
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
    pub rules: Option<SeriesTable>,
    pub config_load_success: Count,
    pub config_load_error: Count,
    pub global_shadow_mode: Count,
    pub redis_error: Count,
    pub service_error: Count,
    /// Calls that were refused, that got no verdict, and that were shed, which is one way to get
    /// none. Only the status page has these.
    pub refused_calls: Count,
    pub failed_calls: Count,
    pub shed_calls: Count,
    pub should_rate_limit: Method,
    pub health_check: Method,
    sources: Mutex<Vec<StatSource>>,
}

impl Stats {
    /// `bucket_bounds` gives a timer's buckets, in milliseconds, from its name.
    pub fn new(rules: Option<SeriesTable>, bucket_bounds: impl Fn(&str) -> Vec<f64>) -> Self {
        Self {
            rules,
            should_rate_limit: Method::new("ShouldRateLimit", &bucket_bounds),
            health_check: Method::new("Check", &bucket_bounds),
            ..Self::default()
        }
    }

    /// Adds stats that are kept elsewhere.
    pub fn add_source(&self, source: impl Fn(&mut Visitor) + Send + 'static) {
        self.sources.lock().push(Box::new(source));
    }

    pub fn visit(&self, visit: &mut Visitor) {
        let counters = [
            ("config_load_success", &self.config_load_success),
            ("config_load_error", &self.config_load_error),
            ("global_shadow_mode", &self.global_shadow_mode),
            ("call.should_rate_limit.redis_error", &self.redis_error),
            ("call.should_rate_limit.service_error", &self.service_error),
        ];
        for (name, count) in counters {
            visit(&format!("ratelimit.service.{name}"), Sample::Counter(count));
        }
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
        for source in self.sources.lock().iter() {
            source(visit);
        }
        if let Some(table) = &self.rules {
            table.visit(visit);
        }
    }
}
