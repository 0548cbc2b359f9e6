//! The gRPC port. ShouldRateLimit is served on bare `h2`, at about half of tonic's cost a call.
//! Health and reflection go through tonic.

mod authority;
mod connection;
mod framing;
mod health;
mod hot;
mod others;
mod request;
mod unserved;

use std::{sync::Arc, time::Duration};

use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use super::Service;
use crate::{net::tls::ServerTls, server::workers::Workers};

pub(crate) const SHOULD_RATE_LIMIT: &str =
    "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";

pub(crate) struct GrpcOptions {
    pub tls: Option<Arc<ServerTls>>,
    pub max_age: Option<Duration>,
    pub max_age_grace: Option<Duration>,
}

pub(crate) struct Grpc {
    options: GrpcOptions,
    service: Arc<Service>,
    workers: Arc<Workers>,
    others: Routes,
}

impl Grpc {
    /// `stopping` ends the streams that would otherwise never end.
    pub fn new(
        options: GrpcOptions,
        service: Arc<Service>,
        workers: Arc<Workers>,
        stopping: CancellationToken,
    ) -> Result<Arc<Self>, tonic_reflection::server::Error> {
        let others = others::routes(health::HealthService {
            service: service.clone(),
            stopping,
        })?;
        Ok(Arc::new(Self {
            options,
            service,
            workers,
            others,
        }))
    }
}
