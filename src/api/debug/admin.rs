//! The routes that read or change a client's counters. Each needs the token.

use std::time::Duration;

use axum::{Json, body::Body, extract::State};
use http::{HeaderMap, StatusCode, header};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{DebugPort, Port, Refusal};
use crate::api::json::{parse_request, read_body, request_json};

const STORE_TIMEOUT: Duration = Duration::from_secs(5);
const MOST_CLIENTS_SHOWN: usize = 20;

fn authorize(port: &DebugPort, headers: &HeaderMap) -> Result<(), Refusal> {
    let Some(token) = &port.admin_token else {
        return Err(Refusal(
            StatusCode::FORBIDDEN,
            "the admin API is off; start the server with ADMIN_TOKEN or ADMIN_TOKEN_FILE".into(),
        ));
    };
    let credentials = headers
        .get(header::AUTHORIZATION)
        .and_then(|value| str::from_utf8(value.as_bytes()).ok()?.split_once(' '));
    match credentials {
        Some((scheme, offered))
            if scheme.eq_ignore_ascii_case("bearer") && token.matches(offered) =>
        {
            Ok(())
        }
        Some(_) => Err(Refusal(
            StatusCode::UNAUTHORIZED,
            "the admin token is wrong".into(),
        )),
        None => Err(Refusal(
            StatusCode::UNAUTHORIZED,
            "the admin token is missing; send the server's ADMIN_TOKEN as `Authorization: Bearer`"
                .into(),
        )),
    }
}

async fn counters(
    port: &DebugPort,
    headers: &HeaderMap,
    body: Body,
    reset: bool,
) -> Result<Json<Value>, Refusal> {
    authorize(port, headers)?;
    let request = parse_request(&read_body(body).await?, true)?;
    let usages = port
        .service
        .limiter
        .usage(&request, reset, Instant::now() + STORE_TIMEOUT)
        .await?;
    for usage in usages
        .iter()
        .filter(|usage| reset && usage.counter.is_some())
    {
        tracing::warn!(
            domain = request.domain,
            descriptor = usage.descriptor,
            "an operator reset a counter"
        );
    }
    Ok(Json(json!({ "descriptors": usages })))
}

pub(super) async fn usage(
    State(port): Port,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Value>, Refusal> {
    counters(&port, &headers, body, false).await
}

pub(super) async fn reset(
    State(port): Port,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Value>, Refusal> {
    counters(&port, &headers, body, true).await
}

pub(super) async fn refused(State(port): Port, headers: HeaderMap) -> Result<Json<Value>, Refusal> {
    authorize(&port, &headers)?;
    let clients = port
        .service
        .limiter
        .most_refused
        .iter()
        .flat_map(|table| table.top(MOST_CLIENTS_SHOWN));
    let clients = clients.map(|(domain, descriptor, refusals)| {
        json!({ "descriptor": descriptor.to_string(), "request": request_json(&domain, &descriptor), "domain": domain, "refusals": refusals })
    });
    Ok(Json(json!({ "clients": clients.collect::<Value>() })))
}
