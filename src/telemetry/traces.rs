//! One span for each call, joined to the caller's trace and exported over OTLP.

use std::{sync::Arc, time::Duration};

use http::HeaderMap;
use opentelemetry::{
    Context, KeyValue, SpanId, TraceFlags, TraceId,
    baggage::BaggageExt,
    propagation::{Extractor, TextMapPropagator},
    trace::{
        Span as _, SpanContext, SpanKind, Status, TraceContextExt, TraceState, Tracer as _,
        TracerProvider,
    },
};
use opentelemetry_otlp::{SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig};
use opentelemetry_sdk::{
    Resource,
    propagation::{BaggagePropagator, TraceContextPropagator},
    trace::{Sampler, SdkTracer, SdkTracerProvider},
};

use crate::{
    net::{Address, clients},
    tls::ClientTls,
};

const SERVICE: &str = "envoy.service.ratelimit.v3.RateLimitService";
const METHOD: &str = "ShouldRateLimit";
const EXPORT_TIMEOUT: Duration = Duration::from_secs(10);
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);
/// Spans wait in a queue, so what a client can put in one is bounded.
const LONGEST_ATTRIBUTE: usize = 256;

#[derive(Clone)]
pub(crate) enum Collector {
    Http {
        url: String,
        tls: Arc<ClientTls>,
    },
    Grpc {
        address: Address,
        tls: Option<Arc<ClientTls>>,
    },
}

#[derive(Clone)]
pub(crate) struct TraceOptions {
    pub collector: Collector,
    pub service_name: String,
    pub service_namespace: Option<String>,
    pub instance_id: Option<String>,
    pub sampling_rate: f64,
}

pub(crate) struct Tracer {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
}

impl Tracer {
    /// Needs a runtime to be current, and a thread that may block.
    pub fn start(options: &TraceOptions) -> Result<Self, String> {
        let exporter = match &options.collector {
            Collector::Grpc { address, tls } => SpanExporter::builder()
                .with_tonic()
                .with_channel(clients::grpc_channel(address, tls.clone()))
                .build(),
            Collector::Http { url, tls } => {
                let client = reqwest::blocking::Client::builder()
                    .tls_backend_preconfigured((*tls.config()).clone())
                    .no_proxy()
                    .timeout(EXPORT_TIMEOUT);
                let client = client.build().map_err(|error| {
                    format!("cannot export traces: {}", clients::with_causes(&error))
                })?;
                SpanExporter::builder()
                    .with_http()
                    .with_http_client(client)
                    .with_endpoint(url)
                    .build()
            }
        };
        let instance = KeyValue::new(
            "service.instance.id",
            options.instance_id.clone().unwrap_or_else(random_uuid),
        );
        let namespace = options
            .service_namespace
            .clone()
            .map(|namespace| KeyValue::new("service.namespace", namespace));
        let provider = SdkTracerProvider::builder()
            .with_batch_exporter(exporter.map_err(|error| {
                format!("cannot export traces; check the OTEL_EXPORTER_OTLP_* variables: {error}")
            })?)
            .with_sampler(Sampler::ParentBased(Box::new(Sampler::TraceIdRatioBased(
                options.sampling_rate,
            ))))
            .with_resource(
                Resource::builder()
                    .with_service_name(options.service_name.clone())
                    .with_attribute(instance)
                    .with_attributes(namespace)
                    .build(),
            )
            .build();
        Ok(Self {
            tracer: provider.tracer("headgate"),
            provider,
        })
    }

    /// `None` if the call is not sampled.
    pub fn span(&self, headers: &HeaderMap) -> Option<Box<Span>> {
        let headers = Headers(headers);
        let b3 = b3_parent(&headers).map_or_else(Context::new, |parent| {
            Context::new().with_remote_span_context(parent)
        });
        let parent = TraceContextPropagator::new().extract_with_context(&b3, &headers);
        let span = self
            .tracer
            .span_builder(format!("{SERVICE}/{METHOD}"))
            .with_kind(SpanKind::Server)
            .start_with_context(&self.tracer, &parent);
        let mut span = span.is_recording().then(|| Box::new(Span(span)))?;
        for (key, value) in [
            ("rpc.system", "grpc"),
            ("rpc.service", SERVICE),
            ("rpc.method", METHOD),
        ] {
            span.set(key, value);
        }
        for (key, (value, _)) in BaggagePropagator::new().extract(&headers).baggage() {
            span.set(format!("baggage.{key}"), value.as_str());
        }
        Some(span)
    }

    /// Exports what is queued. It blocks.
    pub fn shut_down(&self) {
        if let Err(error) = self.provider.shutdown_with_timeout(SHUTDOWN_TIMEOUT) {
            tracing::warn!("the last traces were not exported: {error}");
        }
    }
}

/// Ends when dropped.
pub(crate) struct Span(opentelemetry_sdk::trace::Span);

impl Span {
    pub fn set(&mut self, key: impl Into<opentelemetry::Key>, value: &str) {
        self.0.set_attribute(KeyValue::new(
            key,
            value[..value.floor_char_boundary(LONGEST_ATTRIBUTE)].to_owned(),
        ));
    }

    pub fn fail(&mut self, cause: String) {
        self.0.set_status(Status::error(cause));
    }
}

struct Headers<'a>(&'a HeaderMap);

impl Extractor for Headers<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(http::HeaderName::as_str).collect()
    }
}

/// From the single `b3` header, or the `x-b3-*` ones.
fn b3_parent(headers: &Headers) -> Option<SpanContext> {
    let (trace, span, sampled) = match headers.get("b3").map(|header| header.split('-')) {
        Some(mut parts) => (parts.next()?, parts.next()?, parts.next()),
        None => (
            headers.get("x-b3-traceid")?,
            headers.get("x-b3-spanid")?,
            headers.get("x-b3-sampled"),
        ),
    };
    let flags = TraceFlags::default().with_sampled(!matches!(sampled, Some("0" | "false")));
    Some(SpanContext::new(
        TraceId::from_hex(trace).ok()?,
        SpanId::from_hex(span).ok()?,
        flags,
        true,
        TraceState::NONE,
    ))
    .filter(SpanContext::is_valid)
}

fn random_uuid() -> String {
    let (a, b, c, d, e) = (
        fastrand::u32(..),
        fastrand::u16(..),
        fastrand::u16(0x4000..0x5000),
        fastrand::u16(0x8000..0xC000),
        fastrand::u64(..1 << 48),
    );
    format!("{a:08x}-{b:04x}-{c:04x}-{d:04x}-{e:012x}")
}
