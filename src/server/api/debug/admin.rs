//! The routes that show clients' values, or change their counters or their exceptions. Each needs
//! the token.

use std::time::Duration;

use axum::{body::Body, extract::Query};
use http::Uri;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tokio::{task::spawn_blocking, time::Instant};

use super::{
    port::{Answered, Authorized, DebugPort, Json},
    status::explained,
};
use crate::{
    admin::{
        self, CounterAction, Granted, Listing, Order, Refusals, RulesInForce, UnmatchedReport,
    },
    limiter::exceptions::Size,
    model::{Error, Request, Unit, duration},
    server::api::{
        json::{TextRequest, parse_request, read_body, request_json, request_of},
        service::Failure,
    },
};

const STORE_TIMEOUT: Duration = Duration::from_secs(5);
const MOST_CLIENTS_SHOWN: usize = 20;

async fn counters(port: &DebugPort, body: Body, action: CounterAction) -> Answered<Value> {
    let request = parse_request(&read_body(body).await?, true)?;
    let limiter = &port.service.limiter;
    let deadline = Instant::now() + STORE_TIMEOUT;
    let usages = admin::usage(limiter, &request, action, deadline).await?;
    for usage in &usages {
        if action == CounterAction::Reset && usage.has_counter() {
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

/// Like the open route, but with the clients' exceptions.
pub(super) async fn explain(Authorized(port): Authorized, body: Body) -> Answered<Value> {
    explained(&port, body, true).await
}

pub(super) async fn reset(Authorized(port): Authorized, body: Body) -> Answered<Value> {
    counters(&port, body, CounterAction::Reset).await
}

#[derive(Deserialize)]
struct RefusedQuery {
    #[serde(default)]
    trial: bool,
}

pub(super) async fn refused(Authorized(port): Authorized, uri: Uri) -> Answered<Value> {
    let Query(RefusedQuery { trial }) = Query::try_from_uri(&uri).map_err(Failure::malformed)?;
    let kind = if trial {
        Refusals::Trial
    } else {
        Refusals::Real
    };
    let tracked =
        spawn_blocking(move || admin::refused_clients(&port.service.limiter, kind)).await?;
    let mut clients = Vec::new();
    for client in tracked.iter().take(MOST_CLIENTS_SHOWN) {
        clients.push(json!({
            "domain": client.domain,
            "descriptor": client.descriptor.to_string(),
            "refusals": client.count,
            "request": request_json(&Request::new(&client.domain, [client.descriptor.clone()])),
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SetBody {
    domain: String,
    descriptors: Vec<String>,
    /// A number, a text, or a list of those.
    #[serde(default)]
    limit: Value,
    #[serde(default)]
    unlimited: bool,
    r#for: Option<String>,
    note: Option<String>,
    #[serde(default)]
    without_rule: bool,
}

impl SetBody {
    fn order(&self) -> Result<Order, Error> {
        let sizes = match &self.limit {
            Value::Null => Vec::new(),
            Value::Array(sizes) => sizes.iter().map(size).collect::<Result<_, _>>()?,
            one => vec![size(one)?],
        };
        if sizes.is_empty() != self.unlimited {
            let mistake = "an exception needs either `limit` or `unlimited: true`";
            return Err(Error::BadRequest(mistake.into()));
        }
        Ok(Order {
            sizes,
            lifetime: self.r#for.as_deref().map(lifetime).transpose()?,
            note: self.note.clone(),
            without_rule: self.without_rule,
        })
    }
}

fn size(value: &Value) -> Result<Size, Error> {
    let parsed = match value {
        Value::String(text) => text.parse::<Size>(),
        other => other.to_string().parse(),
    };
    parsed.map_err(|mistake| Error::BadRequest(mistake.to_string()))
}

fn lifetime(text: &str) -> Result<Duration, Error> {
    let longest = Duration::from_secs(Unit::MAX_WINDOW_SECONDS);
    match duration::parse(text) {
        Some(lifetime) if !lifetime.is_zero() && lifetime <= longest => Ok(lifetime),
        _ => Err(Error::BadRequest(format!(
            "`for` is `{text}`, but must be above 0 and at most ten years, as in 90s, 1h30m or 7d"
        ))),
    }
}

async fn read<T: DeserializeOwned>(body: Body) -> Result<T, Failure> {
    serde_json::from_slice(&read_body(body).await?).map_err(Failure::malformed)
}

pub(super) async fn list_exceptions(Authorized(port): Authorized) -> Answered<Listing> {
    Ok(Json(port.exceptions.list().await?))
}

pub(super) async fn set_exceptions(
    Authorized(port): Authorized,
    body: Body,
) -> Answered<Listing<Granted>> {
    let body: SetBody = read(body).await?;
    let request = request_of(&body.domain, &body.descriptors)?;
    let mut granted = port.exceptions.set(&request, &body.order()?).await?;
    admin::add_counts(&port.service.limiter, &request, &mut granted).await;
    Ok(Json(Listing::of(granted)))
}

pub(super) async fn remove_exceptions(
    Authorized(port): Authorized,
    body: Body,
) -> Answered<Listing> {
    let body: TextRequest = read(body).await?;
    let request = request_of(&body.domain, &body.descriptors)?;
    Ok(Json(Listing::of(port.exceptions.remove(&request).await?)))
}

pub(super) async fn rules(Authorized(port): Authorized) -> Answered<RulesInForce> {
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
