//! The routes that list the replicas, and what this one or all of them have refused or not matched.

use http::Uri;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::task::spawn_blocking;

use super::{
    guards::MayRead,
    port::{Answered, Json, query_of},
};
use crate::{
    admin::{self, FleetView, Refusals},
    model::{Error, Request},
    server::api::json::request_json,
};

const MOST_CLIENTS_SHOWN: usize = 20;

#[derive(Default, Deserialize)]
#[serde(default)]
struct ListQuery {
    fleet: bool,
    trial: bool,
}

pub(super) async fn replicas(MayRead(port): MayRead) -> Answered<Value> {
    let view = port.fleet.view().await?;
    Ok(Json(json!({
        "replicas": view.replicas(),
        "answered_by": view.own_id(),
        "complete": view.coverage.complete,
        "warnings": view.coverage.warnings,
    })))
}

pub(super) async fn refused(MayRead(port): MayRead, uri: Uri) -> Answered<Value> {
    let ListQuery { fleet, trial } = query_of(&uri)?;
    let kind = if trial {
        Refusals::Trial
    } else {
        Refusals::Real
    };
    let view = match fleet {
        true => Some(port.fleet.view().await?),
        false => None,
    };
    let clients = match &view {
        Some(view) => view.refused(kind),
        None => spawn_blocking(move || admin::refused_clients(&port.service.limiter, kind)).await?,
    };
    let clients = clients.iter().take(MOST_CLIENTS_SHOWN).map(|client| {
        let mut listed = json!(client);
        listed["request"] = request_json(&Request::new(&client.domain, [client.parsed()]));
        listed
    });
    let answer = json!({ "clients": Value::from_iter(clients) });
    Ok(Json(with_coverage(answer, view)))
}

pub(super) async fn unmatched(MayRead(port): MayRead, uri: Uri) -> Answered<Value> {
    let ListQuery { fleet, .. } = query_of(&uri)?;
    let mut view = match fleet {
        true => Some(port.fleet.view().await?),
        false => None,
    };
    let limiter = port.service.limiter.clone();
    let active = limiter.active.load_full().ok_or(Error::NoRules)?;
    let answer = spawn_blocking(move || {
        let report = match &mut view {
            Some(view) => view.unmatched(&active),
            None => admin::unmatched_report(&limiter, &active),
        };
        with_coverage(json!(report), view)
    });
    Ok(Json(answer.await?))
}

/// An answer for the fleet says how much of that it covers.
fn with_coverage(mut answer: Value, view: Option<FleetView>) -> Value {
    if let Some(view) = view {
        answer["replicas"] = view.replicas().len().into();
        answer["complete"] = view.coverage.complete.into();
        answer["warnings"] = view.coverage.warnings.into();
    }
    answer
}
