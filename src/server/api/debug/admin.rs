//! The routes that read the rules in force and the clients' counters, or reset those.

use std::time::Duration;

use axum::body::Body;
use http::Uri;
use serde_json::{Value, json};
use tokio::{task::spawn_blocking, time::Instant};

use super::{
    guards::{MayChange, MayRead},
    port::{Answered, Json, json_of, query_of},
    status::explained,
    tokens::Access,
};
use crate::{
    admin::{self, CounterAction, CounterPage, RulesInForce},
    model::Error,
    server::api::json::{parse_request, read_body},
};

const STORE_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) async fn access(access: Access) -> Json<Value> {
    Json(json!({ "can_change": access == Access::Change }))
}

pub(super) async fn usage(MayRead(port): MayRead, body: Body) -> Answered<Value> {
    let request = parse_request(&read_body(body).await?, true)?;
    let (limiter, deadline) = (&port.service.limiter, Instant::now() + STORE_TIMEOUT);
    let usages = admin::usage(limiter, &request, CounterAction::Read, deadline).await?;
    Ok(Json(json!({ "descriptors": usages })))
}

pub(super) async fn reset(MayChange(port): MayChange, body: Body) -> Answered<Value> {
    let request = parse_request(&read_body(body).await?, true)?;
    let (limiter, deadline) = (&port.service.limiter, Instant::now() + STORE_TIMEOUT);
    let usages = admin::usage(limiter, &request, CounterAction::Reset, deadline).await?;
    Ok(Json(json!({ "descriptors": usages })))
}

/// Like the open route, but with the clients' exceptions.
pub(super) async fn explain(MayRead(port): MayRead, body: Body) -> Answered<Value> {
    explained(&port, body, true).await
}

pub(super) async fn counters(MayRead(port): MayRead, uri: Uri) -> Answered<CounterPage> {
    Ok(Json(port.counters.page(&query_of(&uri)?).await?))
}

/// A value may be a secret, and proxies log a URL.
pub(super) async fn counters_by_body(MayRead(port): MayRead, body: Body) -> Answered<CounterPage> {
    Ok(Json(port.counters.page(&json_of(body).await?).await?))
}

pub(super) async fn rules(MayRead(port): MayRead) -> Answered<RulesInForce> {
    let publisher = port.publisher.clone();
    let written = spawn_blocking(move || publisher.written()).await?;
    let reload = port.publisher.latest();
    let written = written.ok_or(Error::NoRules)?;
    Ok(Json(RulesInForce::new(
        written,
        &reload.source,
        reload.is_stale(),
    )))
}
