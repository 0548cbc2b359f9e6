//! What the status page reads. None of it needs the token, so none of it holds a client's value.

use axum::{Json, body::Body, extract::State};
use serde::Serialize;
use serde_json::{Value, json};

use super::{DebugPort, Port, Refusal};
use crate::{
    api::json::{parse_request, read_body},
    counting::FailureMode,
    error::Error,
    limiter,
    rules::Action,
};

/// A miss is explained by a search of its level, which a request from anyone must not multiply.
const MOST_EXPLAINED: usize = 100;

pub(super) fn status(port: &DebugPort) -> Json<Value> {
    let (health, limiter) = (&port.service.health, &port.service.limiter);
    let failure_mode = match limiter.failure_mode() {
        FailureMode::Error => "error",
        FailureMode::Allow => "allow",
        FailureMode::Deny => "deny",
        FailureMode::Local { .. } => "local",
    };
    let nodes: Vec<_> = health
        .pools
        .iter()
        .flat_map(|pool| pool.nodes())
        .map(|node| node.report())
        .collect();
    let times = &limiter.stats.should_rate_limit.response_time;
    Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "uptime_seconds": port.started.elapsed().as_secs(),
        "healthy": health.problem().is_none(),
        "admin": port.admin_token.is_some(),
        "store": { "description": port.store_description, "failure_mode": failure_mode, "nodes": nodes },
        "calls": { "total": times.count(), "p50_ms": times.recent_quantile(0.5), "p99_ms": times.recent_quantile(0.99) },
        "reload": port.publisher.latest(),
    }))
}

#[derive(Default, Serialize)]
pub(super) struct Tree {
    generation: u64,
    nodes: Vec<TreeNode>,
}

#[derive(Serialize)]
struct TreeNode {
    id: usize,
    parent: Option<usize>,
    label: String,
    r#match: &'static str,
    summary: String,
    source: String,
    limited: bool,
}

pub(super) fn rules(port: &DebugPort) -> Json<Tree> {
    let Some(active) = port.service.limiter.active.load_full() else {
        return Json::default();
    };
    let nodes = active.rules.nodes().map(|(id, node)| TreeNode {
        id: id.0,
        parent: node.parent.map(|parent| parent.0),
        label: node.label(),
        r#match: node.matcher.name(),
        summary: node.describe(),
        source: node.place.short(),
        limited: !matches!(node.action, Action::Nothing),
    });
    Json(Tree {
        generation: active.generation,
        nodes: nodes.collect(),
    })
}

#[derive(Default, Serialize)]
pub(super) struct Counts {
    generation: u64,
    /// For each rule that has been reached: its id, and how often it allowed, refused and shadowed.
    counts: Vec<[u64; 4]>,
}

pub(super) fn counts(port: &DebugPort) -> Json<Counts> {
    let Some(active) = port.service.limiter.active.load_full() else {
        return Json::default();
    };
    let verdicts = active
        .rules
        .limited()
        .map(|(id, _)| (id.0 as u64, active.slot(id).verdicts()))
        .filter(|(_, verdicts)| *verdicts != [0; 3]);
    Json(Counts {
        generation: active.generation,
        counts: verdicts
            .map(|(id, [allowed, refused, shadowed])| [id, allowed, refused, shadowed])
            .collect(),
    })
}

pub(super) async fn explain(State(port): Port, body: Body) -> Result<Json<Value>, Refusal> {
    let request = parse_request(&read_body(body).await?, true)?;
    request.check()?;
    if request.descriptors.len() > MOST_EXPLAINED {
        return Err(Error::BadRequest(format!(
            "at most {MOST_EXPLAINED} descriptors are explained at once"
        ))
        .into());
    }
    let limiter = port.service.limiter.clone();
    let active = limiter.active.load_full().ok_or(Error::NoRules)?;
    let explained = tokio::task::spawn_blocking(move || {
        limiter::explain(
            &active.rules,
            &limiter.options,
            &request,
            limiter.clock.now(),
        )
    });
    let explanation = explained
        .await
        .map_err(|failure| Refusal(http::StatusCode::INTERNAL_SERVER_ERROR, failure.to_string()))?;
    let mut document = json!(explanation);
    document["text"] = explanation.to_string().into();
    Ok(Json(document))
}
