//! Why a JSON route of the debug port failed.

use axum::{
    Json,
    response::{IntoResponse, Response},
};
use http::{HeaderValue, StatusCode, header};
use serde_json::json;

use super::exceptions;
use crate::{admin::ExceptionError, model::Error, server::api::service::Failure};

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
            Self::Exception(error) => exceptions::status_of(error),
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
