//! Finds the caller's span in a call's headers: W3C's, or else B3's.

use opentelemetry::{
    Context, SpanId, TraceFlags, TraceId,
    propagation::{Extractor, TextMapPropagator},
    trace::{SpanContext, TraceContextExt, TraceState},
};
use opentelemetry_http::HeaderExtractor;
use opentelemetry_sdk::propagation::TraceContextPropagator;

/// A trace's id, a span's id, and any decision on sampling.
type B3<'h> = (&'h str, &'h str, Option<&'h str>);

/// `sampling_rate` decides for a B3 caller that has left the decision open.
pub(super) fn parent(headers: &HeaderExtractor, sampling_rate: f64) -> Context {
    let mut context = Context::new();
    let read = |b3: Option<B3>| span_context(b3?, sampling_rate);
    if let Some(span) = read(single(headers)).or_else(|| read(multiple(headers))) {
        context = context.with_remote_span_context(span);
    }
    TraceContextPropagator::new().extract_with_context(&context, headers)
}

/// From the header `b3`.
fn single<'h>(headers: &'h HeaderExtractor) -> Option<B3<'h>> {
    let mut parts = headers.get("b3")?.split('-');
    Some((parts.next()?, parts.next()?, parts.next()))
}

/// From the `x-b3-*` headers.
fn multiple<'h>(headers: &'h HeaderExtractor) -> Option<B3<'h>> {
    let decision = match headers.get("x-b3-flags") {
        Some("1") => Some("d"),
        _ => headers.get("x-b3-sampled"),
    };
    let trace = headers.get("x-b3-traceid")?;
    Some((trace, headers.get("x-b3-spanid")?, decision))
}

fn span_context((trace, span, decision): B3, sampling_rate: f64) -> Option<SpanContext> {
    let trace = TraceId::from_hex(trace).ok()?;
    let span = SpanId::from_hex(span).ok()?;
    // By the trace's id, as OpenTelemetry's samplers do, so that all its calls fare alike.
    let draw = u128::from_be_bytes(trace.to_bytes()) as u64 >> 1;
    let is_sampled = match decision.map(str::to_ascii_lowercase).as_deref() {
        Some("1" | "true" | "d") => true,
        Some("0" | "false") => false,
        _ => draw < (sampling_rate * (1u64 << 63) as f64) as u64,
    };
    let flags = TraceFlags::default().with_sampled(is_sampled);
    let context = SpanContext::new(trace, span, flags, true, TraceState::NONE);
    context.is_valid().then_some(context)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the parent is sampled, at the rates 0 and 1.
    fn sampled(headers: &[(&'static str, &str)]) -> [bool; 2] {
        let mut map = http::HeaderMap::new();
        for (name, value) in headers {
            map.insert(*name, value.parse().unwrap());
        }
        [0.0, 1.0].map(|rate| {
            let context = parent(&HeaderExtractor(&map), rate);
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
