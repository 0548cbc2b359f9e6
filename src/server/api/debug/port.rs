//! What the routes of the debug port share: the server's parts, and errors.

use std::sync::Arc;

use axum::{
    body::Body,
    extract::{Query, State},
    response::{IntoResponse, Response},
};
use http::{HeaderValue, StatusCode, Uri, header};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;
use tokio::runtime::Handle;

use super::{tokens::Tokens, vitals::Vitals};
use crate::{
    admin::{Counters, ExceptionError, Fleet, Registry},
    model::{Error, text::printable_json},
    server::{
        api::{Service, json::read_body, service::Failure},
        source::Publisher,
    },
    telemetry::prometheus::Exposition,
};

pub(crate) struct DebugPort {
    pub service: Arc<Service>,
    pub publisher: Arc<Publisher>,
    pub exposition: Arc<Exposition>,
    pub store_description: String,
    pub tokens: Tokens,
    pub exceptions: Arc<Registry>,
    pub counters: Counters,
    pub fleet: Fleet,
    /// Where the admin API runs.
    pub admin_thread: Handle,
    pub vitals: Arc<Vitals>,
}

pub(super) type Port = State<Arc<DebugPort>>;

pub(super) fn query_of<T: DeserializeOwned>(uri: &Uri) -> Result<T, Failure> {
    Ok(Query::try_from_uri(uri).map_err(Failure::malformed)?.0)
}

pub(super) async fn json_of<T: DeserializeOwned>(body: Body) -> Result<T, Failure> {
    serde_json::from_slice(&read_body(body).await?).map_err(Failure::malformed)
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
    #[error("this is the ADMIN_READ_TOKEN, which changes nothing; send the ADMIN_TOKEN")]
    ReadOnly,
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
            Self::AdminIsOff | Self::ReadOnly => StatusCode::FORBIDDEN,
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
        UnknownDomain(_)
        | NoRule { .. }
        | NoEffect { .. }
        | SameLimit(..)
        | TooLong { .. }
        | Void { .. }
        | BadFile(_) => StatusCode::BAD_REQUEST,
        NotFound { .. } => StatusCode::NOT_FOUND,
        Full => StatusCode::CONFLICT,
        Memcached => StatusCode::NOT_IMPLEMENTED,
        Unread(_) | Unconfirmed(_) => StatusCode::SERVICE_UNAVAILABLE,
    }
}
