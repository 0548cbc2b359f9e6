//! The routes that show clients' values or change their counters. Each needs the token.

use std::time::Duration;

use axum::{Json, body::Body};
use serde_json::{Value, json};
use tokio::{task::spawn_blocking, time::Instant};

use super::port::{Answered, Authorized, DebugPort};
use crate::{
    admin::{self, CounterAction, UnmatchedReport},
    server::api::json::{parse_request, read_body, request_json},
};

const STORE_TIMEOUT: Duration = Duration::from_secs(5);
const MOST_CLIENTS_SHOWN: usize = 20;

async fn counters(port: &DebugPort, body: Body, action: CounterAction) -> Answered<Value> {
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

pub(super) async fn usage(Authorized(port): Authorized, body: Body) -> Answered<Value> {
    counters(&port, body, CounterAction::Read).await
}

pub(super) async fn reset(Authorized(port): Authorized, body: Body) -> Answered<Value> {
    counters(&port, body, CounterAction::Reset).await
}

pub(super) async fn refused(Authorized(port): Authorized) -> Answered<Value> {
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

pub(super) async fn unmatched(Authorized(port): Authorized) -> Answered<UnmatchedReport> {
    let limiter = port.service.limiter.clone();
    let active = limiter.active.load_full().ok_or(crate::Error::NoRules)?;
    let report = spawn_blocking(move || admin::unmatched_report(&limiter, &active)).await?;
    Ok(Json(report))
}
