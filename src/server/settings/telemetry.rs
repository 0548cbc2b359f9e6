//! The variables for logs and stats.

use std::{collections::BTreeMap, time::Duration};

use http::uri::PathAndQuery;
use tracing::level_filters::LevelFilter;

use super::{env::Env, statsd, traces};
use crate::{
    net::Address,
    telemetry::{
        logs::LogFormat, prometheus::Mapping, statsd::StatsdOptions, traces::TraceOptions,
    },
};

const LOG_LEVELS: [(&str, LevelFilter); 8] = [
    ("warn", LevelFilter::WARN),
    ("trace", LevelFilter::TRACE),
    ("debug", LevelFilter::DEBUG),
    ("info", LevelFilter::INFO),
    ("warning", LevelFilter::WARN),
    ("error", LevelFilter::ERROR),
    ("fatal", LevelFilter::OFF),
    ("panic", LevelFilter::OFF),
];
const LOG_FORMATS: [(&str, LogFormat); 2] = [("text", LogFormat::Text), ("json", LogFormat::Json)];

pub(crate) struct TelemetrySettings {
    pub log_level: LevelFilter,
    pub log_format: LogFormat,
    /// Lines a second.
    pub refusal_log: Option<u64>,
    pub stats: StatsSettings,
    pub traces: Option<TraceOptions>,
}

#[derive(Default)]
pub(crate) struct StatsSettings {
    /// `None` when stats are off.
    pub max_series: Option<usize>,
    pub idle_timeout: Duration,
    pub extra_tags: Vec<(String, String)>,
    pub statsd: Vec<StatsdOptions>,
    /// The address and the path.
    pub prometheus: Option<(Address, String)>,
    pub mapping: Option<Mapping>,
}

pub(super) fn read(env: &mut Env) -> TelemetrySettings {
    let refusal_log = env.if_on("REFUSAL_LOG", |env| {
        env.number("REFUSAL_LOG_PER_SECOND", 10, 1..=1_000_000)
    });
    let has_stats = !env.flag("DISABLE_STATS", false);
    let stats = env.when(has_stats, "DISABLE_STATS is on", stats);
    let traces = env.if_on("TRACING_ENABLED", traces::read);
    TelemetrySettings {
        log_level: env.choice("LOG_LEVEL", LOG_LEVELS),
        log_format: env.leniently(|env| env.choice("LOG_FORMAT", LOG_FORMATS)),
        refusal_log,
        stats: stats.unwrap_or_default(),
        traces: traces.flatten(),
    }
}

fn stats(env: &mut Env) -> StatsSettings {
    let extra_tags = extra_tags(env);
    let statsd = statsd::read(env, &extra_tags);
    // A series must be flushed before it can expire.
    let shortest_idle = statsd
        .first()
        .map_or(Duration::ZERO, |sink| 2 * sink.interval);
    let idle_timeout = env.positive_duration("STATS_IDLE_TIMEOUT", "10m");
    let has_listener = env.flag("USE_PROMETHEUS", false);
    let prometheus = env.when(
        has_listener,
        "USE_PROMETHEUS is off; the debug port has /metrics all the same",
        prometheus_listener,
    );
    StatsSettings {
        max_series: Some(env.number("STATS_MAX_SERIES", 10_000, 0..=usize::MAX)),
        idle_timeout: idle_timeout.max(shortest_idle),
        extra_tags,
        statsd,
        prometheus: prometheus.flatten(),
        mapping: Some(mapping(env)),
    }
}

/// Sorted. As in the reference, a repeated tag has its last value, and an empty one is dropped.
fn extra_tags(env: &mut Env) -> Vec<(String, String)> {
    let mut tags = BTreeMap::from_iter(env.pairs("EXTRA_TAGS", ':'));
    tags.retain(|_, value| !value.is_empty());
    Vec::from_iter(tags)
}

fn prometheus_listener(env: &mut Env) -> Option<(Address, String)> {
    let address = env.parsed(
        "PROMETHEUS_ADDR",
        ":9090",
        "host:port, or :port",
        Address::tcp,
    );
    let plain_path = |text: &str| {
        let parsed = text.parse::<PathAndQuery>().ok()?;
        (text.starts_with('/') && parsed.query().is_none()).then(|| text.to_owned())
    };
    let accepted = "a path that starts with /";
    let path = env.parsed("PROMETHEUS_PATH", "/metrics", accepted, plain_path);
    address.zip(path)
}

fn mapping(env: &mut Env) -> Mapping {
    let custom = custom_mapping(env);
    let in_millis = env.when(
        custom.is_none(),
        "the mapping's own `scale` applies",
        |env| env.flag("PROMETHEUS_RESPONSE_TIME_AS_MILLISECONDS", false),
    );
    custom.unwrap_or_else(|| Mapping::standard(in_millis.unwrap_or(false)))
}

fn custom_mapping(env: &mut Env) -> Option<Mapping> {
    let path = env.optional("PROMETHEUS_MAPPER_YAML")?;
    let setting = format!("PROMETHEUS_MAPPER_YAML={path:?}");
    match Mapping::read(&path) {
        Ok(mapping) => {
            for field in &mapping.ignored_fields {
                env.note(format!("`{field}` has no effect in {setting}"));
            }
            Some(mapping)
        }
        Err(cause) => {
            env.note(format!(
                "{setting} cannot be used, so the default mapping is: {cause}"
            ));
            None
        }
    }
}
