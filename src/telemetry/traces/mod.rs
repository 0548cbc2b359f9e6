//! One span for each call, joined to the caller's trace and exported over OTLP.

mod parent;

use std::{sync::Arc, time::Duration};

use anyhow::{Result, anyhow};
use http::HeaderMap;
use opentelemetry::{
    KeyValue,
    baggage::BaggageExt,
    propagation::TextMapPropagator,
    trace::{Span as _, SpanKind, Status, Tracer as _, TracerProvider},
};
use opentelemetry_http::HeaderExtractor;
use opentelemetry_otlp::{
    Protocol, SpanExporter, WithExportConfig, WithHttpConfig, WithTonicConfig,
};
use opentelemetry_sdk::{
    Resource,
    propagation::BaggagePropagator,
    trace::{Sampler, SdkTracer, SdkTracerProvider},
};
use parent::parent;

use crate::net::{Address, clients, tls::ClientTls};

const SERVICE: &str = "envoy.service.ratelimit.v3.RateLimitService";
const METHOD: &str = "ShouldRateLimit";
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);
/// Spans wait in a queue, so what a client can put in one is bounded.
const LONGEST_ATTRIBUTE: usize = 256;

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

pub(crate) struct TraceOptions {
    pub collector: Collector,
    pub export_timeout: Duration,
    pub service_name: String,
    pub service_namespace: Option<String>,
    pub instance_id: Option<String>,
    pub sampling_rate: f64,
    pub max_attributes: Option<u32>,
    pub max_attribute_bytes: Option<usize>,
}

impl TraceOptions {
    /// The protocol is stated, or the library would take it from a variable that the reference
    /// does not read.
    fn exporter(&self) -> Result<SpanExporter> {
        let exporter = match &self.collector {
            Collector::Grpc { address, tls } => SpanExporter::builder()
                .with_tonic()
                .with_protocol(Protocol::Grpc)
                .with_channel(clients::grpc_channel(
                    clients::endpoint(),
                    address,
                    tls.clone(),
                ))
                .with_timeout(self.export_timeout)
                .build(),
            Collector::Http { url, tls } => {
                let client = reqwest::blocking::Client::builder()
                    .tls_backend_preconfigured((*tls.config()).clone())
                    .no_proxy()
                    .timeout(self.export_timeout)
                    .build()
                    .map_err(|error| {
                        anyhow!("cannot export traces: {}", clients::with_causes(&error))
                    })?;
                SpanExporter::builder()
                    .with_http()
                    .with_protocol(Protocol::HttpBinary)
                    .with_http_client(client)
                    .with_endpoint(url)
                    .with_timeout(self.export_timeout)
                    .build()
            }
        };
        let advice = "check the OTEL_EXPORTER_OTLP_* variables";
        exporter.map_err(|cause| anyhow!("cannot export traces; {advice}: {cause}"))
    }

    fn resource(&self) -> Resource {
        let random_uuid = || uuid::Uuid::new_v4().to_string();
        let instance_id = self.instance_id.clone().unwrap_or_else(random_uuid);
        let namespace = self.service_namespace.clone();
        Resource::builder()
            .with_service_name(self.service_name.clone())
            .with_attribute(KeyValue::new("service.instance.id", instance_id))
            .with_attributes(namespace.map(|name| KeyValue::new("service.namespace", name)))
            .build()
    }
}

pub(crate) struct Tracer {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
    sampling_rate: f64,
    max_attribute_bytes: usize,
}

impl Tracer {
    /// Needs a runtime to be current, and a thread that may block.
    pub fn start(options: &TraceOptions) -> Result<Self> {
        let by_rate = Sampler::TraceIdRatioBased(options.sampling_rate);
        let mut builder = SdkTracerProvider::builder()
            .with_batch_exporter(options.exporter()?)
            .with_sampler(Sampler::ParentBased(Box::new(by_rate)))
            .with_resource(options.resource());
        if let Some(count) = options.max_attributes {
            builder = builder.with_max_attributes_per_span(count);
        }
        let provider = builder.build();
        let stated_bytes = options.max_attribute_bytes.unwrap_or(usize::MAX);
        Ok(Self {
            tracer: provider.tracer("headgate"),
            provider,
            sampling_rate: options.sampling_rate,
            max_attribute_bytes: stated_bytes.min(LONGEST_ATTRIBUTE),
        })
    }

    /// `None` if the call is not sampled.
    pub fn span(&self, headers: &HeaderMap) -> Option<Box<Span>> {
        let headers = HeaderExtractor(headers);
        let inner = self
            .tracer
            .span_builder(format!("{SERVICE}/{METHOD}"))
            .with_kind(SpanKind::Server)
            .start_with_context(&self.tracer, &parent(&headers, self.sampling_rate));
        if !inner.is_recording() {
            return None;
        }
        let mut span = Box::new(Span {
            inner,
            max_attribute_bytes: self.max_attribute_bytes,
        });
        span.set("rpc.system", "grpc");
        span.set("rpc.service", SERVICE);
        span.set("rpc.method", METHOD);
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
pub(crate) struct Span {
    inner: opentelemetry_sdk::trace::Span,
    max_attribute_bytes: usize,
}

impl Span {
    pub fn set(&mut self, key: impl Into<opentelemetry::Key>, value: &str) {
        let kept = value[..value.floor_char_boundary(self.max_attribute_bytes)].to_owned();
        self.inner.set_attribute(KeyValue::new(key, kept));
    }

    pub fn fail(&mut self, cause: String) {
        self.inner.set_status(Status::error(cause));
    }
}
