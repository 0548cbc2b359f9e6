//! The one way that a step's request takes through Envoy, and why it may meet no limit there.

use anyhow::{Result, anyhow, bail};

use super::suite::Message;
use crate::{
    admin,
    envoy::{self, Config, HttpRequest, HttpResponse, Stream},
    limiter::Limiter,
    model::Request,
};

/// Several ways are as good as one if they make the same calls.
pub(super) fn only_stream<'c>(
    config: &'c Config,
    request: &'c HttpRequest,
    response: &HttpResponse,
) -> Result<Stream<'c>> {
    let streams = envoy::streams(config, request)?;
    if let Some(cause) = streams.iter().find_map(|it| it.unknown.as_ref()) {
        bail!("what Envoy sends is not known: {cause}");
    }
    let mut streams = streams.into_iter();
    let first = streams
        .next()
        .ok_or_else(|| anyhow!("the request takes no way"))?;
    if let Some(other) = first.first_unlike(streams.as_slice(), Some(response)) {
        let (one, other) = (first.describe(), other.describe());
        bail!(
            "the request may take several ways that send different descriptors, so name one with \
             `via`: {one}; or {other}"
        );
    }
    Ok(first)
}

/// Why a message, or a part of it, meets no limit.
pub(super) fn why_unlimited(config: &Config, limiter: &Limiter, message: &Message) -> Vec<String> {
    let exchange = match message {
        Message::Descriptors(request) => return admin::why_unlimited(limiter, request),
        Message::Http(exchange) => exchange,
    };
    let Ok(mut stream) = only_stream(config, &exchange.request, &exchange.response) else {
        return Vec::new();
    };
    let mut notes = Vec::from_iter(stream.halt.map(String::from));
    while let Some(call) = stream.next_call() {
        if let Some(cause) = call.silence {
            notes.push(format!("`{}` makes no call: {cause}", call.filter));
        }
        for (place, cause) in call.drops() {
            notes.push(format!("the item at {} is dropped: {cause}", place.short()));
        }
        let request = Request::new(call.domain, call.descriptors().cloned());
        notes.extend(admin::why_unlimited(limiter, &request));
    }
    notes
}
