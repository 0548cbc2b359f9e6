//! The HTTP port: `POST /json` and `GET /healthcheck`.

mod reply;
mod request;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    body::Body,
    extract::State,
    response::{IntoResponse, Response},
    routing::any,
};
use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use http_body_util::BodyExt;
pub(crate) use request::{parse_request, request_json, request_of};

use super::{
    Service,
    budget::{BODY_TIMEOUT, Budget},
    caller,
    service::Failure,
    wire,
};
use crate::model::request::MAX_REQUEST_BYTES;

pub(crate) fn router(service: Arc<Service>) -> Router {
    Router::new()
        .route("/json", any(decide))
        .route("/healthcheck", any(health))
        .with_state(service)
}

async fn health(State(service): State<Arc<Service>>) -> (StatusCode, String) {
    match service.health.problem() {
        None => (StatusCode::OK, "OK".into()),
        Some(problem) => (StatusCode::INTERNAL_SERVER_ERROR, problem),
    }
}

async fn decide(State(service): State<Arc<Service>>, headers: HeaderMap, body: Body) -> Response {
    let arrival = service.begin(&headers, None);
    let request = read_body(body)
        .await
        .and_then(|body| parse_request(&body, false));
    let mut decision = match service.decide(request, arrival).await {
        Ok(decision) => decision,
        Err(failure) => return (failure.codes().1, format!("{failure}\n")).into_response(),
    };
    caller::give_back_unless_heard(std::mem::take(&mut decision.takes));
    let status = if decision.over_limit {
        StatusCode::TOO_MANY_REQUESTS
    } else {
        StatusCode::OK
    };
    let seconds = decision.retry_after().map(|wait| wait.as_secs().max(1));
    let retry_after = seconds.map(|seconds| [(header::RETRY_AFTER, seconds)]);
    let reply = reply::JsonReply::from(wire::response(decision, &service.replies));
    (status, retry_after, axum::Json(reply)).into_response()
}

pub(super) async fn read_body(mut body: Body) -> Result<Bytes, Failure> {
    let budget = Budget::default();
    let read = async {
        let (mut held, mut bytes) = (budget.hold(0)?, Vec::new());
        while let Some(frame) = body.frame().await {
            let Ok(chunk) = frame.map_err(Failure::malformed)?.into_data() else {
                continue;
            };
            if bytes.len() + chunk.len() > MAX_REQUEST_BYTES {
                return Err(Failure::TooLarge);
            }
            held.grow(chunk.len())?;
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.into())
    };
    let bytes = tokio::time::timeout(BODY_TIMEOUT, read)
        .await
        .unwrap_or(Err(Failure::Expired));
    if matches!(bytes, Err(Failure::TooLarge)) {
        // A client that is still sending when its connection closes never sees the answer.
        tokio::time::timeout(Duration::from_secs(1), async {
            while let Some(Ok(_)) = body.frame().await {}
        })
        .await
        .ok();
    }
    bytes
}
