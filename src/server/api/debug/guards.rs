//! A route of the admin API gets the server's parts only from one of these, which checks the token.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::{HeaderMap, header, request::Parts};

use super::{
    port::{ApiError, DebugPort},
    tokens::Access,
};

pub(super) struct MayRead(pub Arc<DebugPort>);

pub(super) struct MayChange(pub Arc<DebugPort>);

impl FromRequestParts<Arc<DebugPort>> for Access {
    type Rejection = ApiError;

    async fn from_request_parts(head: &mut Parts, port: &Arc<DebugPort>) -> Result<Self, ApiError> {
        if !port.tokens.has_any() {
            return Err(ApiError::AdminIsOff);
        }
        let offered = bearer_token(&head.headers).ok_or(ApiError::MissingToken)?;
        port.tokens.access_for(offered).ok_or(ApiError::WrongToken)
    }
}

impl FromRequestParts<Arc<DebugPort>> for MayRead {
    type Rejection = ApiError;

    async fn from_request_parts(head: &mut Parts, port: &Arc<DebugPort>) -> Result<Self, ApiError> {
        Access::from_request_parts(head, port).await?;
        Ok(Self(port.clone()))
    }
}

impl FromRequestParts<Arc<DebugPort>> for MayChange {
    type Rejection = ApiError;

    async fn from_request_parts(head: &mut Parts, port: &Arc<DebugPort>) -> Result<Self, ApiError> {
        match Access::from_request_parts(head, port).await? {
            Access::Change => Ok(Self(port.clone())),
            Access::Read => Err(ApiError::ReadOnly),
        }
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let credentials = str::from_utf8(headers.get(header::AUTHORIZATION)?.as_bytes()).ok()?;
    let (scheme, token) = credentials.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token)
}
