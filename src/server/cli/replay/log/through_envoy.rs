//! Works out the calls that Envoy would make for a request of its access log.

use std::net::Ipv4Addr;

use super::{access::Access, cause::Cause, gaps::Gaps};
use crate::{
    envoy::{self, Config, HttpRequest, HttpResponse, Outcome, Stream},
    model::Request,
    server::cli::replay::exchange::{Call, Exchange},
};

pub(super) fn exchange(
    config: &Config,
    access: &Access,
    number: u64,
    gaps: &mut Gaps,
) -> Result<Exchange, Cause> {
    for (header, _) in &access.headers {
        gaps.note_logged(header);
    }
    let request = request_of(access, number);
    let streams = envoy::streams(config, &request).map_err(|cause| cause.to_string())?;
    let mut stream = choose(streams, access, gaps).ok_or("the request takes no way")?;
    if let Some(cause) = &stream.unknown {
        gaps.note(&format!("what Envoy sends is not known: {cause}"));
        return Ok(Exchange::default());
    }
    if let Some(cause) = stream.halt {
        gaps.note(&format!("no HTTP filter makes a call, as {cause}"));
    }

    let mut exchange = Exchange::default();
    while let Some(call) = stream.next_call() {
        let is_enforced = call.enforced > 0.0;
        if is_enforced && call.enforced < 1.0 {
            let filter = call.filter;
            gaps.note(&format!(
                "`{filter}` enforces a share of its refusals, and the replay all"
            ));
        }
        let Some(request) = known_part(call, gaps) else {
            continue;
        };
        exchange.calls.push(Call {
            request,
            is_enforced,
            ends_if_refused: ends_if_refused(&stream),
        });
    }
    if stream.has_calls_at_the_end() {
        let response = response_of(access, &request, gaps);
        let ends = stream.finish(Some(&response)).into_iter();
        exchange.ends = ends.filter_map(|call| known_part(call, gaps)).collect();
        exchange.duration = access.duration().unwrap_or_else(|| {
            gaps.note("the log has no `duration`, so each request ends at once");
            0
        });
    }

    let mut absent = std::mem::take(&mut stream.absent_headers);
    absent.sort_unstable();
    absent.dedup();
    for header in absent.into_iter().filter(|it| !access.logs(it)) {
        gaps.note_unlogged(header);
    }
    Ok(exchange)
}

fn request_of(access: &Access, number: u64) -> HttpRequest {
    let text = |field: Option<&str>, default| field.unwrap_or(default).to_owned();
    let headers = access.headers.iter();
    let headers = headers.filter_map(|(name, value)| Some((name, value.as_ref()?)));
    HttpRequest {
        method: text(access.method.as_deref(), "GET"),
        host: text(access.host.as_deref(), ""),
        path: text(access.path.as_deref(), "/"),
        headers: Vec::from_iter(headers.map(|(name, value)| (name.to_string(), value.to_string()))),
        peer: access
            .remote_address()
            .unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
        port: access.port(),
        uses_tls: None,
        via: Vec::new(),
        metadata: Default::default(),
        has_all_metadata: false,
        unique_id: itoa::Buffer::new().format(number).into(),
        is_logged: true,
    }
}

/// A log does not say which of its fields are the response's headers.
fn response_of(access: &Access, request: &HttpRequest, gaps: &mut Gaps) -> HttpResponse {
    let status = access.status().unwrap_or_else(|| {
        gaps.note("the log has no `response_code`, so each response counts as a 200");
        200
    });
    HttpResponse {
        headers: request.headers.clone(),
        ..HttpResponse::with_status(status)
    }
}

/// The log's own route and cluster say which way the request took.
fn choose<'c>(
    mut streams: Vec<Stream<'c>>,
    access: &Access,
    gaps: &mut Gaps,
) -> Option<Stream<'c>> {
    for name in [&access.route, &access.cluster].into_iter().flatten() {
        if streams.len() > 1 && streams.iter().any(|stream| stream.is_via(name)) {
            streams.retain(|stream| stream.is_via(name));
        }
    }
    // A way that is in doubt comes before the one that the request takes otherwise.
    let chosen = streams.iter().position(|stream| stream.doubt.is_none());
    let chosen = (!streams.is_empty()).then(|| streams.remove(chosen.unwrap_or(0)))?;
    if chosen.first_unlike(&streams, None).is_some() {
        gaps.note(&format!(
            "the request may take several ways that send different descriptors, and the replay \
             takes {}; log `route_name` and `upstream_cluster` to tell them apart",
            chosen.describe()
        ));
    }
    Some(chosen)
}

fn ends_if_refused(stream: &Stream) -> Vec<Request> {
    if !stream.has_calls_at_the_end() {
        return Vec::new();
    }
    let mut refused = stream.clone();
    refused.refuse();
    let ends = refused.finish(Some(&HttpResponse::with_status(429)));
    // Its gaps are those of the calls after any other response.
    let gaps = &mut Gaps::default();
    Vec::from_iter(ends.into_iter().filter_map(|call| known_part(call, gaps)))
}

/// What a call sends, without the items that the log cannot tell.
fn known_part(call: envoy::Call, gaps: &mut Gaps) -> Option<Request> {
    let mut descriptors = Vec::with_capacity(call.items.len());
    for (place, outcome) in call.items {
        match outcome {
            Outcome::Sent {
                doubt: Some(cause), ..
            }
            | Outcome::Unknown(cause) => {
                gaps.note(&format!(
                    "the item at {} is left out: {cause}",
                    place.short()
                ));
            }
            Outcome::Sent { descriptor, .. } => descriptors.push(descriptor),
            Outcome::Dropped(_) => {}
        }
    }
    if descriptors.is_empty() {
        return None;
    }
    if let Some(doubt) = call.doubt {
        gaps.note(&format!("{doubt}, and the replay makes every call"));
    }
    let request = Request::new(call.domain, descriptors);
    let checked = request.check();
    let checked = checked.inspect_err(|cause| gaps.note(&format!("a call fails: {cause}")));
    checked.ok().map(|()| request)
}
