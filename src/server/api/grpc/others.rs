//! Health checks (`grpc.health.v1`) and reflection, which tonic serves.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, stream::BoxStream};
use h2::{RecvStream, server::SendResponse};
use http_body::Frame;
use http_body_util::{BodyExt, Limited};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, codec::CompressionEncoding::Gzip, service::Routes};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse,
    health_check_response::ServingStatus,
    health_server::{self, HealthServer},
};
use tower::ServiceExt;

use super::framing;
use crate::server::api::{Service, budget::Budget, wire};

/// All that one stream of health checks or reflection may send. Their requests are a name each.
const LONGEST_STREAM: usize = 16 << 10;
/// The reference's name for itself, the whole server, and the gRPC service.
const NAMES: [&str; 3] = [
    "ratelimit",
    "",
    "envoy.service.ratelimit.v3.RateLimitService",
];
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

/// `stopping` ends the streams that would otherwise never end.
pub(super) fn routes(
    service: Arc<Service>,
    stopping: CancellationToken,
) -> Result<Routes, tonic_reflection::server::Error> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(wire::DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    // A client that compresses its calls compresses these too.
    let health = HealthServer::new(HealthService { service, stopping })
        .accept_compressed(Gzip)
        .max_decoding_message_size(LONGEST_STREAM);
    let v1 = reflection()
        .build_v1()?
        .accept_compressed(Gzip)
        .max_decoding_message_size(LONGEST_STREAM);
    let v1alpha = reflection()
        .build_v1alpha()?
        .accept_compressed(Gzip)
        .max_decoding_message_size(LONGEST_STREAM);
    let routes = Routes::new(health).add_service(v1).add_service(v1alpha);
    Ok(routes.prepare())
}

struct Incoming(RecvStream);

impl http_body::Body for Incoming {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let Some(chunk) = ready!(self.0.poll_data(cx)?) else {
            return Poll::Ready(None);
        };
        self.0.flow_control().release_capacity(chunk.len())?;
        Poll::Ready(Some(Ok(Frame::data(chunk))))
    }
}

pub(super) async fn serve(
    routes: Routes,
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
    budget: &Budget,
) {
    let _held = match budget.hold(LONGEST_STREAM) {
        Ok(held) => held,
        Err(failure) => {
            framing::reply(respond, Err(failure), budget).await.ok();
            return;
        }
    };
    let request = request.map(|body| Limited::new(Incoming(body), LONGEST_STREAM));
    let response = tokio::select! {
        Ok(response) = routes.oneshot(request) => response,
        _ = poll_fn(|cx| respond.poll_reset(cx)) => return,
    };
    // An error means that the client has gone.
    relay(response, respond).await.ok();
}

async fn relay(
    response: http::Response<tonic::body::Body>,
    mut respond: SendResponse<Bytes>,
) -> Result<(), h2::Error> {
    let (head, mut body) = response.into_parts();
    let is_over = http_body::Body::is_end_stream(&body);
    let mut stream = respond.send_response(http::Response::from_parts(head, ()), is_over)?;
    if is_over {
        return Ok(());
    }
    loop {
        let frame = tokio::select! {
            frame = body.frame() => frame,
            reason = poll_fn(|cx| stream.poll_reset(cx)) => return reason.map(drop),
        };
        let frame = frame.transpose().map_err(|_| h2::Reason::INTERNAL_ERROR)?;
        match frame.map(Frame::into_data) {
            Some(Ok(data)) => framing::send_as_it_is_read(&mut stream, data).await?,
            Some(Err(trailers)) => {
                return stream.send_trailers(trailers.into_trailers().unwrap_or_default());
            }
            None => return stream.send_data(Bytes::new(), true),
        }
    }
}

#[derive(Clone)]
struct HealthService {
    service: Arc<Service>,
    stopping: CancellationToken,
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
