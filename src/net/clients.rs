//! gRPC and HTTP clients, for rule sources, the trace collector and the command line.

use std::{error::Error, io, sync::Arc};

use hyper_util::rt::TokioIo;
use tonic::transport::{Channel, Endpoint};

use super::{Address, Dialler};
use crate::net::tls::ClientTls;

/// The settings of a gRPC channel. tonic needs a URL, though it is never dialled.
pub(crate) fn endpoint() -> Endpoint {
    Endpoint::from_static("http://localhost")
}

/// A gRPC channel that connects when first used, with the TLS files as they are then.
pub(crate) fn grpc_channel(
    mut endpoint: Endpoint,
    address: &Address,
    tls: Option<Arc<ClientTls>>,
) -> Channel {
    let scheme = if tls.is_some() { "https" } else { "http" };
    if let (Address::Tcp { .. }, Ok(origin)) = (address, format!("{scheme}://{address}").parse()) {
        endpoint = endpoint.origin(origin);
    }
    let address = address.clone();
    endpoint.connect_with_connector_lazy(tower::service_fn(move |_| {
        let address = address.clone();
        let tls = tls.clone();
        async move {
            let stream = Dialler::new(tls).dial(&address).await;
            stream.map(TokioIo::new).map_err(io::Error::other)
        }
    }))
}

/// An HTTP client that goes through no proxy, with the TLS files as they are now.
pub(crate) fn http_client(tls: &ClientTls) -> reqwest::ClientBuilder {
    reqwest::Client::builder()
        .tls_backend_preconfigured((*tls.config()).clone())
        .no_proxy()
}

/// An error with its causes. The outermost alone often says no more than "transport error".
pub(crate) fn with_causes(error: &dyn Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |error| (*error).source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// Why a gRPC call failed: the transport's fault if there was one, or else what the server said.
pub(crate) fn cause_of(status: &tonic::Status) -> String {
    match status.source() {
        Some(fault) => with_causes(fault),
        None => format!("{} ({:?})", status.message(), status.code()),
    }
}
