//! Finds the caller's span in a call's headers: W3C's, or else B3's.

use http::HeaderMap;
use opentelemetry::{
    Context, SpanId, TraceFlags, TraceId,
    propagation::{Extractor, TextMapPropagator},
    trace::{SpanContext, TraceContextExt, TraceState},
};
use opentelemetry_sdk::propagation::TraceContextPropagator;

pub(super) struct Headers<'a>(pub &'a HeaderMap);

impl Extractor for Headers<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key)?.to_str().ok()
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(http::HeaderName::as_str).collect()
    }
}

/// `sampling_rate` decides for a B3 caller that has left the decision open.
pub(super) fn parent(headers: &Headers, sampling_rate: f64) -> Context {
    let mut context = Context::new();
    if let Some(b3) = B3::single(headers).or_else(|| B3::multiple(headers)) {
        context = context.with_remote_span_context(b3.span_context(sampling_rate));
    }
    TraceContextPropagator::new().extract_with_context(&context, headers)
}

struct B3 {
    trace: TraceId,
    span: SpanId,
    is_sampled: Option<bool>,
}

impl B3 {
    /// From the header `b3`.
    fn single(headers: &Headers) -> Option<Self> {
        let mut parts = headers.get("b3")?.split('-');
        let trace = parts.next()?;
        let span = parts.next()?;
        Self::new(trace, span, parts.next())
    }

    /// From the `x-b3-*` headers.
    fn multiple(headers: &Headers) -> Option<Self> {
        let decision = match headers.get("x-b3-flags") {
            Some("1") => Some("d"),
            _ => headers.get("x-b3-sampled"),
        };
        let trace = headers.get("x-b3-traceid")?;
        Self::new(trace, headers.get("x-b3-spanid")?, decision)
    }

    fn new(trace: &str, span: &str, decision: Option<&str>) -> Option<Self> {
        let is_sampled = match decision.map(str::to_ascii_lowercase).as_deref() {
            Some("1" | "true" | "d") => Some(true),
            Some("0" | "false") => Some(false),
            _ => None,
        };
        let trace = TraceId::from_hex(trace).ok()?;
        let span = SpanId::from_hex(span).ok()?;
        let is_valid = trace != TraceId::INVALID && span != SpanId::INVALID;
        is_valid.then_some(Self {
            trace,
            span,
            is_sampled,
        })
    }

    fn span_context(&self, sampling_rate: f64) -> SpanContext {
        // By the trace's id, as OpenTelemetry's samplers do, so that all its calls fare alike.
        let draw = u128::from_be_bytes(self.trace.to_bytes()) as u64 >> 1;
        let threshold = (sampling_rate * (1u64 << 63) as f64) as u64;
        let flags = TraceFlags::default().with_sampled(self.is_sampled.unwrap_or(draw < threshold));
        SpanContext::new(self.trace, self.span, flags, true, TraceState::NONE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the parent is sampled, at the rates 0 and 1.
    fn sampled(headers: &[(&'static str, &str)]) -> [bool; 2] {
        let mut map = HeaderMap::new();
        for (name, value) in headers {
            map.insert(*name, value.parse().unwrap());
        }
        [0.0, 1.0].map(|rate| {
            let context = parent(&Headers(&map), rate);
            assert!(context.span().span_context().is_valid());
            context.span().span_context().is_sampled()
        })
    }

    #[test]
    fn the_rate_decides_only_where_b3_has_not() {
        const ID: &str = "ffffffffffffffff";
        for (decision, expected) in [
            ("", [false, true]),
            ("-0", [false, false]),
            ("-1", [true, true]),
            ("-d-00000000000000aa", [true, true]),
        ] {
            assert_eq!(
                sampled(&[("b3", &format!("{ID}-{ID}{decision}"))]),
                expected
            );
        }
        for (header, expected) in [
            (("b3", "damaged"), [false, true]),
            (("x-b3-sampled", "False"), [false, false]),
            (("x-b3-sampled", "1"), [true, true]),
            (("x-b3-flags", "1"), [true, true]),
        ] {
            let headers = [("x-b3-traceid", ID), ("x-b3-spanid", ID), header];
            assert_eq!(sampled(&headers), expected);
        }
    }
}
