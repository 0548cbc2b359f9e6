//! The variables for traces.

use std::{str::FromStr, time::Duration};

use reqwest::Url;

use super::{env::Env, go_runtime};
use crate::{
    model::secret::redact_url,
    net::{Address, target::GrpcTarget, tls::ClientTlsOptions},
    telemetry::traces::{Collector, TraceOptions},
};

pub(super) fn read(env: &mut Env) -> Option<TraceOptions> {
    let collector = collector(env);
    let timeout_name = otlp_name(env, "TIMEOUT");
    let timeout_millis = env.leniently(|env| env.number(&timeout_name, 10_000, 1..=3_600_000));
    // As in Go, a rate past either end is that end.
    let sampling_rate = env.parsed(
        "TRACING_SAMPLING_RATE",
        "1",
        "a number from 0 to 1",
        |text| text.parse().ok().filter(|rate: &f64| !rate.is_nan()),
    );
    let service_name = env.text("TRACING_SERVICE_NAME", "RateLimit");
    let service_namespace = env.optional("TRACING_SERVICE_NAMESPACE");
    let instance_id = env.optional("TRACING_SERVICE_INSTANCE_ID");
    let max_attributes = span_limit(env, "ATTRIBUTE_COUNT_LIMIT");
    let max_attribute_bytes = span_limit(env, "ATTRIBUTE_VALUE_LENGTH_LIMIT");
    ignore_others(env);
    Some(TraceOptions {
        collector: collector?,
        export_timeout: Duration::from_millis(timeout_millis),
        service_name,
        service_namespace,
        instance_id,
        sampling_rate: sampling_rate?.clamp(0.0, 1.0),
        max_attributes,
        max_attribute_bytes,
    })
}

fn ignore_others(env: &mut Env) {
    env.ignore_shared(
        &[
            "OTEL_EXPORTER_OTLP_PROTOCOL",
            "OTEL_EXPORTER_OTLP_TRACES_PROTOCOL",
        ],
        "TRACING_EXPORTER_PROTOCOL chooses the protocol, as in the reference",
    );
    env.ignore_shared(
        &["OTEL_SERVICE_NAME"],
        "TRACING_SERVICE_NAME names the service, as in the reference",
    );
    env.ignore_shared(
        &["OTEL_TRACES_SAMPLER", "OTEL_TRACES_SAMPLER_ARG"],
        "TRACING_SAMPLING_RATE sets the sampling, as in the reference",
    );
    env.ignore_shared(
        &["OTEL_BSP_EXPORT_TIMEOUT"],
        "OTEL_EXPORTER_OTLP_TIMEOUT bounds an export",
    );
    go_runtime::ignore_proxies(env);
}

/// The variable for traces alone if it is set, or else the general one.
fn otlp_name(env: &Env, suffix: &str) -> String {
    let for_traces = format!("OTEL_EXPORTER_OTLP_TRACES_{suffix}");
    if env.is_set(&for_traces) {
        for_traces
    } else {
        format!("OTEL_EXPORTER_OTLP_{suffix}")
    }
}

/// The limit for spans, or else the general one. As in Go, a negative or unreadable one is none.
fn span_limit<T: FromStr>(env: &mut Env, suffix: &str) -> Option<T> {
    let for_spans = env.shared(&format!("OTEL_SPAN_{suffix}"), Env::optional);
    let general = env.shared(&format!("OTEL_{suffix}"), Env::optional);
    for_spans.or(general)?.trim().parse().ok()
}

fn collector(env: &mut Env) -> Option<Collector> {
    let protocols = [("http", false), ("grpc", true)];
    let over_grpc = env.choice("TRACING_EXPORTER_PROTOCOL", protocols);
    let files = ClientTlsOptions {
        ca: env.tls_file(&otlp_name(env, "CERTIFICATE")),
        key_pair: env.key_pair(
            &otlp_name(env, "CLIENT_CERTIFICATE"),
            &otlp_name(env, "CLIENT_KEY"),
        ),
        http2: over_grpc,
        ..ClientTlsOptions::default()
    };
    let insecure_name = otlp_name(env, "INSECURE");
    let is_insecure = env.leniently(|env| env.flag(&insecure_name, false));

    let name = otlp_name(env, "ENDPOINT");
    let endpoint = match env.optional(&name) {
        Some(endpoint) => endpoint.trim().to_owned(),
        None => {
            let scheme = if files.ca.is_some() { "https" } else { "http" };
            let port = if over_grpc { 4317 } else { 4318 };
            format!("{scheme}://localhost:{port}")
        }
    };
    if is_insecure && endpoint.starts_with("https://") {
        env.note(format!(
            "{insecure_name} wins over https://, as in the reference: traces are sent without TLS"
        ));
    }
    let tls = env.client_tls(&files)?;

    if over_grpc && endpoint.starts_with("unix:") {
        let address = GrpcTarget::parse(&endpoint)?.address;
        return Some(Collector::Grpc { address, tls: None });
    }
    let Some((mut url, address)) = endpoint_url(&endpoint, is_insecure) else {
        env.reject(&name, &redact_url(&endpoint), "an http:// or https:// URL");
        return None;
    };
    if over_grpc {
        let tls = (url.scheme() == "https").then_some(tls);
        return Some(Collector::Grpc { address, tls });
    }
    if !name.contains("_TRACES_") {
        url.set_path(&format!("{}/v1/traces", url.path().trim_end_matches('/')));
    }
    Some(Collector::Http {
        url: url.into(),
        tls,
    })
}

/// As in Go, every scheme but `http` means TLS, unless that is turned off.
fn endpoint_url(endpoint: &str, is_insecure: bool) -> Option<(Url, Address)> {
    let (scheme, rest) = endpoint.split_once("://").unwrap_or(("", endpoint));
    let is_plain = is_insecure || scheme.eq_ignore_ascii_case("http");
    let scheme = if is_plain { "http" } else { "https" };
    let url = Url::parse(&format!("{scheme}://{rest}")).ok()?;
    let port = url.port_or_known_default()?;
    let address = Address::tcp(&format!("{}:{port}", url.host_str()?))?;
    Some((url, address))
}
