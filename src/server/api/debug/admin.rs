//! The routes that show clients' values or change their counters. Each needs the token.

use std::time::Duration;

use axum::{Json, body::Body, extract::State};
use http::{HeaderMap, header};
use serde_json::{Value, json};
use tokio::{task::spawn_blocking, time::Instant};

use super::{ApiError, DebugPort, Port};
use crate::{
    admin::{self, CounterAction, UnmatchedReport},
    server::api::json::{parse_request, read_body, request_json},
};

const STORE_TIMEOUT: Duration = Duration::from_secs(5);
const MOST_CLIENTS_SHOWN: usize = 20;

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let credentials = headers.get(header::AUTHORIZATION)?;
    str::from_utf8(credentials.as_bytes())
        .ok()?
        .split_once(' ')
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, token)| token)
}

pub(super) fn authorize(port: &DebugPort, headers: &HeaderMap) -> Result<(), ApiError> {
    let token = port.admin_token.as_ref().ok_or(ApiError::AdminIsOff)?;
    let offered = bearer_token(headers).ok_or(ApiError::MissingToken)?;
    if token.matches(offered) {
        Ok(())
    } else {
        Err(ApiError::WrongToken)
    }
}

async fn counters(
    port: &DebugPort,
    headers: &HeaderMap,
    body: Body,
    action: CounterAction,
) -> Result<Json<Value>, ApiError> {
    authorize(port, headers)?;
    let request = parse_request(&read_body(body).await?, true)?;
    let limiter = &port.service.limiter;
    let deadline = Instant::now() + STORE_TIMEOUT;
    let usages = admin::usage(limiter, &request, action, deadline).await?;
    for usage in &usages {
        if action == CounterAction::Reset && usage.counter.is_some() {
            tracing::warn!(
                domain = request.domain,
                descriptor = usage.descriptor,
                cleared = usage.cleared(),
                "an operator reset a counter"
            );
        }
    }
    Ok(Json(json!({ "descriptors": usages })))
}

pub(super) async fn usage(
    State(port): Port,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Value>, ApiError> {
    counters(&port, &headers, body, CounterAction::Read).await
}

pub(super) async fn reset(
    State(port): Port,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Value>, ApiError> {
    counters(&port, &headers, body, CounterAction::Reset).await
}

pub(super) async fn refused(
    State(port): Port,
    headers: HeaderMap,
) -> Result<Json<Value>, ApiError> {
    authorize(&port, &headers)?;
    let tracked = spawn_blocking(move || admin::refused_clients(&port.service.limiter)).await?;
    let mut clients = Vec::new();
    for client in tracked.iter().take(MOST_CLIENTS_SHOWN) {
        clients.push(json!({
            "domain": client.domain,
            "descriptor": client.descriptor.to_string(),
            "refusals": client.count,
            "request": request_json(&client.domain, &client.descriptor),
        }));
    }
    Ok(Json(json!({ "clients": clients })))
}

pub(super) async fn unmatched(
    State(port): Port,
    headers: HeaderMap,
) -> Result<Json<UnmatchedReport>, ApiError> {
    authorize(&port, &headers)?;
    let limiter = port.service.limiter.clone();
    let active = limiter.active.load_full().ok_or(crate::Error::NoRules)?;
    let report = spawn_blocking(move || admin::unmatched_report(&limiter, &active)).await?;
    Ok(Json(report))
}
