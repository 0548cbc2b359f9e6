//! Hands every other method to tonic.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use h2::{RecvStream, server::SendResponse};
use http_body::Frame;
use http_body_util::{BodyExt, Limited};
use tonic::service::Routes;
use tonic_health::pb::health_server::HealthServer;
use tower::ServiceExt;

use super::{framing, health::HealthService};
use crate::api::{budget::Budget, wire};

/// All that one stream of health checks or reflection may send. Their requests are a name each.
const LONGEST_STREAM: usize = 16 << 10;

pub(super) fn routes(health: HealthService) -> Result<Routes, String> {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(wire::DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let described = |error| format!("cannot serve gRPC reflection: {error}");
    let (v1, v1alpha) = (
        reflection().build_v1().map_err(described)?,
        reflection().build_v1alpha().map_err(described)?,
    );
    Ok(Routes::new(HealthServer::new(health))
        .add_service(v1)
        .add_service(v1alpha)
        .prepare())
}

struct Incoming(RecvStream);

impl http_body::Body for Incoming {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let chunk = std::task::ready!(self.0.poll_data(cx));
        Poll::Ready(chunk.map(|chunk| {
            chunk.and_then(|chunk| {
                self.0
                    .flow_control()
                    .release_capacity(chunk.len())
                    .map(|()| Frame::data(chunk))
            })
        }))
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
            return framing::reply(respond, Err(failure), budget)
                .await
                .unwrap_or(());
        }
    };
    let response = tokio::select! {
        Ok(response) = routes.oneshot(request.map(|body| Limited::new(Incoming(body), LONGEST_STREAM))) => response,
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
        match frame
            .transpose()
            .map_err(|_| h2::Reason::INTERNAL_ERROR)?
            .map(Frame::into_data)
        {
            Some(Ok(data)) => framing::send_as_it_is_read(&mut stream, data).await?,
            Some(Err(trailers)) => {
                return stream.send_trailers(trailers.into_trailers().unwrap_or_default());
            }
            None => return stream.send_data(Bytes::new(), true),
        }
    }
}
