//! Does with one request what Envoy would, up to the calls that its rate-limit filters make.

mod absent;
mod arrival;
mod call;
mod descriptor;
mod edit;
mod listener;
mod path;
mod remarks;
mod routing;
mod stream;

use self::routing::MOST_STREAMS;
pub(crate) use self::{
    call::{Call, Outcome},
    stream::Stream,
};
use super::{config::Config, request::HttpRequest};

#[derive(Debug, thiserror::Error)]
pub(crate) enum NoStream {
    #[error("Envoy's configuration shows no listener that can limit a request; give a dump")]
    NoListener,
    #[error("no listener, route or cluster that this request can take is named `{0}`")]
    NotNamed(String),
}

/// The ways that a request may take. There are several where chance decides, or what is not shown.
pub(crate) fn streams<'a>(
    config: &'a Config,
    request: &'a HttpRequest,
) -> Result<Vec<Stream<'a>>, NoStream> {
    let mut streams = Vec::new();
    for (proxy, chain) in listener::candidates(config, request) {
        if streams.len() < MOST_STREAMS {
            routing::route(Stream::new(proxy, chain, request), &mut streams);
        }
    }
    for name in &request.via {
        streams.retain(|stream| stream.is_via(name));
        if streams.is_empty() {
            return Err(NoStream::NotNamed(name.clone()));
        }
    }
    if streams.iter().any(|stream| stream.way.is_some()) {
        streams.retain(|stream| stream.way.is_some() || stream.chain.manager.is_none());
    }
    streams.truncate(MOST_STREAMS);
    if streams.is_empty() {
        return Err(NoStream::NoListener);
    }
    Ok(streams)
}
