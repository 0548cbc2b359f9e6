//! What the routes of the debug port share: the server's parts, the token's check, and errors.

use std::{sync::Arc, time::Instant};

use axum::{
    extract::{FromRequestParts, State},
    response::{IntoResponse, Response},
};
use http::{HeaderMap, HeaderValue, StatusCode, header, request::Parts};
use serde::Serialize;
use serde_json::json;
use tokio::runtime::Handle;

use super::history::History;
use crate::{
    admin::{ExceptionError, Registry},
    model::{Error, secret::Secret, text::printable_json},
    server::{
        api::{Service, service::Failure},
        source::Publisher,
    },
    telemetry::prometheus::Exposition,
};

pub(crate) struct DebugPort {
    pub service: Arc<Service>,
    pub publisher: Arc<Publisher>,
    pub exposition: Arc<Exposition>,
    pub store_description: String,
    pub admin_token: Option<Secret>,
    pub exceptions: Arc<Registry>,
    /// Where the admin API runs.
    pub admin_thread: Handle,
    pub started: Instant,
    pub history: Arc<History>,
}

pub(super) type Port = State<Arc<DebugPort>>;

/// The port, for a caller that has shown the admin token.
pub(super) struct Authorized(pub Arc<DebugPort>);

impl FromRequestParts<Arc<DebugPort>> for Authorized {
    type Rejection = ApiError;

    async fn from_request_parts(head: &mut Parts, port: &Arc<DebugPort>) -> Result<Self, ApiError> {
        let token = port.admin_token.as_ref().ok_or(ApiError::AdminIsOff)?;
        let offered = bearer_token(&head.headers).ok_or(ApiError::MissingToken)?;
        if !token.matches(offered) {
            return Err(ApiError::WrongToken);
        }
        Ok(Self(port.clone()))
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let credentials = str::from_utf8(headers.get(header::AUTHORIZATION)?.as_bytes()).ok()?;
    let (scheme, token) = credentials.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token)
}

/// JSON that is safe to show on a terminal, where `curl` prints it.
#[derive(Default)]
pub(super) struct Json<T>(pub T);

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        let content_type = [(header::CONTENT_TYPE, "application/json")];
        match serde_json::to_string(&self.0) {
            Ok(text) => (content_type, printable_json(text)).into_response(),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
        }
    }
}

pub(super) type Answered<T> = Result<Json<T>, ApiError>;

#[derive(Debug, thiserror::Error)]
pub(super) enum ApiError {
    #[error("the admin API is off; start the server with ADMIN_TOKEN or ADMIN_TOKEN_FILE")]
    AdminIsOff,
    #[error("the admin token is missing; send the server's ADMIN_TOKEN as `Authorization: Bearer`")]
    MissingToken,
    #[error("the admin token is wrong")]
    WrongToken,
    #[error(transparent)]
    Call(#[from] Failure),
    #[error(transparent)]
    Exception(#[from] ExceptionError),
    #[error(transparent)]
    Task(#[from] tokio::task::JoinError),
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        Self::Call(error.into())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let status = match &self {
            Self::AdminIsOff => StatusCode::FORBIDDEN,
            Self::MissingToken | Self::WrongToken => StatusCode::UNAUTHORIZED,
            Self::Call(failure) => failure.codes().1,
            Self::Exception(error) => status_of(error),
            Self::Task(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let body = Json(json!({ "error": self.to_string() }));
        let mut response = (status, body).into_response();
        if status == StatusCode::UNAUTHORIZED {
            let headers = response.headers_mut();
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

fn status_of(error: &ExceptionError) -> StatusCode {
    use ExceptionError::*;
    match error {
        Request(cause) => Failure::from(cause.clone()).codes().1,
        UnknownDomain(_) | NoRule { .. } | NoEffect { .. } | SameLimit(..) | TooLong { .. } => {
            StatusCode::BAD_REQUEST
        }
        NotFound { .. } => StatusCode::NOT_FOUND,
        Full => StatusCode::CONFLICT,
        Memcached => StatusCode::NOT_IMPLEMENTED,
        Unread(_) | Unconfirmed(_) => StatusCode::SERVICE_UNAVAILABLE,
    }
}
