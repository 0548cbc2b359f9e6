//! Answers what the gRPC port does not serve, in words that say what to change.

use http::{Method, Request, Response, StatusCode, header};
use tonic::Status;

use super::hot::SHOULD_RATE_LIMIT;
use crate::telemetry::throttled;

const OTHER_METHODS: [&str; 4] = [
    "/grpc.health.v1.Health/Check",
    "/grpc.health.v1.Health/Watch",
    "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
];
/// The path is a client's text.
const LONGEST_SHOWN_PATH: usize = 200;

/// The whole response, unless the request is a call of a method that is served.
pub(super) fn rejection<B>(request: &Request<B>) -> Option<Response<()>> {
    let path = request.uri().path();
    if !has_grpc_content(request) {
        Some(not_grpc(StatusCode::UNSUPPORTED_MEDIA_TYPE))
    } else if request.method() != Method::POST {
        Some(not_grpc(StatusCode::METHOD_NOT_ALLOWED))
    } else if path != SHOULD_RATE_LIMIT && !OTHER_METHODS.contains(&path) {
        Some(unknown_method(path))
    } else {
        None
    }
}

fn has_grpc_content<B>(request: &Request<B>) -> bool {
    let mut headers = request.headers().iter();
    let Some((_, content_type)) = headers.find(|(name, _)| **name == header::CONTENT_TYPE) else {
        return false;
    };
    let subtype = content_type.as_bytes().strip_prefix(b"application/grpc");
    matches!(subtype, Some([] | [b'+' | b';', ..]))
}

/// gRPC's errors travel with the status 200, which a plain HTTP health check would take for good.
fn not_grpc(status: StatusCode) -> Response<()> {
    let message = "this port serves gRPC only; /json and /healthcheck are on PORT";
    let mut response = Status::invalid_argument(message).into_http();
    *response.status_mut() = status;
    response
}

fn unknown_method(path: &str) -> Response<()> {
    let shown = &path[..path.floor_char_boundary(LONGEST_SHOWN_PATH)];
    let mut message = format!("the method {shown} is not served");
    if path.ends_with("/ShouldRateLimit") {
        // A proxy that fails open limits nothing, and shows no sign of it.
        message += &format!("; call {SHOULD_RATE_LIMIT} (in Envoy, transport_api_version: V3)");
        throttled!(warn, "{message}");
    } else {
        throttled!(info, "{message}");
    }
    Status::unimplemented(message).into_http()
}
