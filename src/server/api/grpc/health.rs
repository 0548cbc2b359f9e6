//! `grpc.health.v1`.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::BoxStream};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus, health_server,
};

use crate::server::api::Service;

/// The reference's name for itself, the whole server, and the gRPC service.
const NAMES: [&str; 3] = [
    "ratelimit",
    "",
    "envoy.service.ratelimit.v3.RateLimitService",
];
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct HealthService {
    pub service: Arc<Service>,
    pub stopping: CancellationToken,
}

impl HealthService {
    fn status(&self, name: &str) -> ServingStatus {
        match self.service.health.problem() {
            _ if !NAMES.contains(&name) => ServingStatus::ServiceUnknown,
            None => ServingStatus::Serving,
            Some(_) => ServingStatus::NotServing,
        }
    }

    /// The first status that differs from `told`. `None` once the server stops.
    async fn next_status(&self, name: &str, told: Option<ServingStatus>) -> Option<ServingStatus> {
        loop {
            let is_stopping = self.stopping.is_cancelled();
            let status = self.status(name);
            if Some(status) != told {
                return Some(status);
            }
            if is_stopping {
                return None;
            }
            tokio::time::sleep(WATCH_INTERVAL).await;
        }
    }
}

#[tonic::async_trait]
impl health_server::Health for HealthService {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        let started = Instant::now();
        let status = self.status(&request.get_ref().service);
        let stats = &self.service.limiter.stats;
        stats.health_check.record(started.elapsed());
        match status {
            ServingStatus::ServiceUnknown => {
                Err(Status::not_found("unknown service; ask for `ratelimit`"))
            }
            status => Ok(Response::new(HealthCheckResponse {
                status: status.into(),
            })),
        }
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let start = (self.clone(), request.into_inner().service, None);
        let statuses = futures_util::stream::unfold(start, async |(health, name, told)| {
            let status = health.next_status(&name, told).await?;
            let response = HealthCheckResponse {
                status: status.into(),
            };
            Some((Ok(response), (health, name, Some(status))))
        });
        Ok(Response::new(statuses.boxed()))
    }
}
