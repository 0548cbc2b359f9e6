//! The variables for logs, stats and traces.

use std::time::Duration;

use tracing::level_filters::LevelFilter;

use super::env::Env;
use crate::{
    net::Address,
    secret::redact_url,
    telemetry::{
        logs::LogFormat,
        mogrifier::Mogrifier,
        prometheus::Mapping,
        statsd::{Dialect, StatsdOptions},
        traces::{Collector, TraceOptions},
    },
    tls::ClientTlsOptions,
};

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
    let levels = [
        ("warn", LevelFilter::WARN),
        ("trace", LevelFilter::TRACE),
        ("debug", LevelFilter::DEBUG),
        ("info", LevelFilter::INFO),
        ("warning", LevelFilter::WARN),
        ("error", LevelFilter::ERROR),
        ("fatal", LevelFilter::OFF),
        ("panic", LevelFilter::OFF),
    ];
    let (logs_refusals, has_stats, has_traces) = (
        env.flag("REFUSAL_LOG", false),
        !env.flag("DISABLE_STATS", false),
        env.flag("TRACING_ENABLED", false),
    );
    TelemetrySettings {
        log_level: env.choice("LOG_LEVEL", levels),
        log_format: env.choice(
            "LOG_FORMAT",
            [("text", LogFormat::Text), ("json", LogFormat::Json)],
        ),
        refusal_log: env.when(logs_refusals, "REFUSAL_LOG is off", |env| {
            env.number("REFUSAL_LOG_PER_SECOND", 10, 1..=1_000_000)
        }),
        stats: env
            .when(has_stats, "DISABLE_STATS is on", stats)
            .unwrap_or_default(),
        traces: env
            .when(has_traces, "TRACING_ENABLED is off", traces)
            .flatten(),
    }
}

fn stats(env: &mut Env) -> StatsSettings {
    let mut extra_tags = env.pairs("EXTRA_TAGS", ':');
    extra_tags.sort();
    let statsd = statsd(env, &extra_tags);
    // A series must be flushed before it can expire.
    let shortest_idle = statsd
        .first()
        .map(|sink| 2 * sink.interval)
        .unwrap_or_default();
    let has_listener = env.flag("USE_PROMETHEUS", false);
    let prometheus = env.when(
        has_listener,
        "USE_PROMETHEUS is off; the debug port has /metrics all the same",
        |env| {
            let address = env.parsed(
                "PROMETHEUS_ADDR",
                ":9090",
                "host:port, or :port",
                Address::tcp,
            );
            let path = |text: &str| {
                text.parse::<http::uri::PathAndQuery>()
                    .ok()
                    .filter(|path| text.starts_with('/') && path.query().is_none())
                    .map(|_| text.to_owned())
            };
            address.zip(env.parsed(
                "PROMETHEUS_PATH",
                "/metrics",
                "a path that starts with /",
                path,
            ))
        },
    );
    StatsSettings {
        max_series: Some(env.number("STATS_MAX_SERIES", 10_000, 0..=usize::MAX)),
        idle_timeout: env
            .positive_duration("STATS_IDLE_TIMEOUT", "10m")
            .max(shortest_idle),
        extra_tags,
        statsd,
        prometheus: prometheus.flatten(),
        mapping: Some(mapping(env)),
    }
}

fn mapping(env: &mut Env) -> Mapping {
    let path = env
        .optional("PROMETHEUS_MAPPER_YAML")
        .filter(|_| env.is_active());
    let custom = path.and_then(|path| {
        let parsed =
            std::fs::read_to_string(&path).map_err(|error| error.to_string()).and_then(|yaml| Mapping::parse(&yaml));
        parsed
            .map_err(|cause| {
                env.notes
                    .push(format!("PROMETHEUS_MAPPER_YAML={path:?} cannot be used, so the default mapping is: {cause}"))
            })
            .ok()
    });
    let in_millis = env.when(
        custom.is_none(),
        "the mapping's own `scale` applies",
        |env| env.flag("PROMETHEUS_RESPONSE_TIME_AS_MILLISECONDS", false),
    );
    custom.unwrap_or_else(|| Mapping::standard(in_millis.unwrap_or(false)))
}

fn statsd(env: &mut Env, tags: &[(String, String)]) -> Vec<StatsdOptions> {
    let uses_dog = env.flag("USE_DOG_STATSD", false);
    // Both use one address, so beside DogStatsD the default must not send everything twice.
    let uses_plain = env.flag("USE_STATSD", true) && (!uses_dog || env.is_set("USE_STATSD"));
    let mogrifiers = env.when(uses_dog, "USE_DOG_STATSD is off", |env| {
        env.list("USE_DOG_STATSD_MOGRIFIERS")
            .iter()
            .filter_map(|name| mogrifier(env, name))
            .collect()
    });
    let dialects = uses_plain
        .then_some(Dialect::Statsd)
        .into_iter()
        .chain(mogrifiers.map(Dialect::DogStatsd));
    let sinks = env.when(
        uses_plain || uses_dog,
        "neither USE_STATSD nor USE_DOG_STATSD is on",
        |env| {
            let (host, port) = (
                env.text("STATSD_HOST", "localhost"),
                env.number("STATSD_PORT", 8125, 1..=u16::MAX),
            );
            let interval = env.positive_duration("STATS_FLUSH_INTERVAL", "10s");
            dialects
                .map(|dialect| StatsdOptions {
                    host: host.trim_matches(['[', ']']).into(),
                    port,
                    dialect,
                    interval,
                    tags: tags.to_vec(),
                })
                .collect()
        },
    );
    sinks.unwrap_or_default()
}

fn mogrifier(env: &mut Env, name: &str) -> Option<Mogrifier> {
    let prefix = format!("DOG_STATSD_MOGRIFIER_{}", name.to_uppercase());
    let (pattern_name, name_name) = (format!("{prefix}_PATTERN"), format!("{prefix}_NAME"));
    if !env.is_set(&pattern_name) || !env.is_set(&name_name) {
        env.mistake(format!(
            "USE_DOG_STATSD_MOGRIFIERS lists {name}, so {pattern_name} and {name_name} must be set"
        ));
    }
    let pattern = env.parsed(&pattern_name, "", "a regular expression", |text| {
        text.parse().ok()
    });
    let (name, tags) = (
        env.optional(&name_name),
        env.pairs(&format!("{prefix}_TAGS"), ':'),
    );
    env.accept(
        Mogrifier::new(pattern?, name?, tags).map_err(|cause| format!("{prefix}_*: {cause}")),
    )
}

/// The variable for traces alone, else the general one.
fn otlp_name(env: &Env, suffix: &str) -> String {
    let for_traces = format!("OTEL_EXPORTER_OTLP_TRACES_{suffix}");
    if env.is_set(&for_traces) {
        for_traces
    } else {
        format!("OTEL_EXPORTER_OTLP_{suffix}")
    }
}

fn traces(env: &mut Env) -> Option<TraceOptions> {
    let over_grpc = env.choice(
        "TRACING_EXPORTER_PROTOCOL",
        [("http", false), ("grpc", true)],
    );
    let [endpoint_name, insecure, ca, certificate, key] = [
        "ENDPOINT",
        "INSECURE",
        "CERTIFICATE",
        "CLIENT_CERTIFICATE",
        "CLIENT_KEY",
    ]
    .map(|suffix| otlp_name(env, suffix));
    let scheme = if env.flag(&insecure, false) {
        "http"
    } else {
        "https"
    };
    let endpoint = match env.optional(&endpoint_name) {
        Some(endpoint) if endpoint.contains("://") => endpoint,
        Some(endpoint) => format!("{scheme}://{endpoint}"),
        None => format!("http://localhost:{}", if over_grpc { 4317 } else { 4318 }),
    };
    let url = endpoint
        .parse::<reqwest::Url>()
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    if url.is_none() {
        env.reject(
            &endpoint_name,
            &redact_url(&endpoint),
            "an http:// or https:// URL",
        );
    }
    let files = ClientTlsOptions {
        ca: env.tls_file(&ca),
        identity: env.identity(&certificate, &key),
        http2: over_grpc,
        ..ClientTlsOptions::default()
    };
    let service_name = env.text("TRACING_SERVICE_NAME", "RateLimit");
    let (service_namespace, instance_id) = (
        env.optional("TRACING_SERVICE_NAMESPACE"),
        env.optional("TRACING_SERVICE_INSTANCE_ID"),
    );
    let sampling_rate = env.number("TRACING_SAMPLING_RATE", 1.0, 0.0..=1.0);

    let (url, tls) = (url?, env.client_tls(&files)?);
    let collector = if over_grpc {
        let address = Address::tcp(&format!(
            "{}:{}",
            url.host_str()?,
            url.port_or_known_default()?
        ))?;
        Collector::Grpc {
            address,
            tls: (url.scheme() == "https").then_some(tls),
        }
    } else if endpoint_name.contains("_TRACES_") {
        Collector::Http { url: endpoint, tls }
    } else {
        Collector::Http {
            url: format!("{}/v1/traces", endpoint.trim_end_matches('/')),
            tls,
        }
    };
    Some(TraceOptions {
        collector,
        service_name,
        service_namespace,
        instance_id,
        sampling_rate,
    })
}
