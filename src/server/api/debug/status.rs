//! What the status page reads. None of it needs the token, so none of it holds a client's value.

use axum::{body::Body, extract::State};
use http::Uri;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::task::spawn_blocking;

use super::port::{Answered, DebugPort, Json, Port};
use crate::{
    admin,
    limiter::FailureMode,
    model::Error,
    server::api::json::{parse_request, read_body},
};

/// A miss is explained by a search of its level, which a request from anyone must not multiply.
const MOST_EXPLAINED: usize = 100;

pub(super) fn status(port: &DebugPort) -> Json<Value> {
    let health = &port.service.health;
    let limiter = &port.service.limiter;
    let failure_mode = match limiter.failure_mode() {
        FailureMode::Error => "error",
        FailureMode::Allow => "allow",
        FailureMode::Deny => "deny",
        FailureMode::Local { .. } => "local",
    };
    let nodes: Vec<_> = health.nodes().map(|node| node.report()).collect();
    let problem = health.problem();
    let times = &limiter.stats.should_rate_limit.response_time;
    Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "name": port.vitals.name,
        "uptime_seconds": port.vitals.started.elapsed().as_secs(),
        "healthy": problem.is_none(),
        "problem": problem,
        "admin": port.tokens.has_any(),
        "has_domains": port.vitals.has_domains(),
        "store": {
            "description": port.store_description,
            "failure_mode": failure_mode,
            "is_shared": port.counters.are_shared,
            "up": health.is_store_up(),
            "nodes": nodes,
        },
        "calls": {
            "total": times.count(),
            "p50_ms": times.recent_quantile(0.5),
            "p99_ms": times.recent_quantile(0.99),
        },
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
        limited: node.is_limited(),
    });
    Json(Tree {
        generation: active.generation,
        nodes: nodes.collect(),
    })
}

#[derive(Default, Serialize)]
pub(super) struct RuleCounts {
    generation: u64,
    /// For each rule with a verdict: its id, and how often it allowed, refused and shadowed.
    counts: Vec<[u64; 4]>,
    /// For each rule with a trial: its id, and the served requests that it would have refused.
    trials: Vec<[u64; 2]>,
    /// How often overrides have allowed, refused and shadowed, since the start.
    overrides: [u64; 3],
}

pub(super) fn counts(port: &DebugPort) -> Json<RuleCounts> {
    let Some(active) = port.service.limiter.active.load_full() else {
        return Json::default();
    };
    let (mut counts, mut trials) = (Vec::new(), Vec::new());
    for (id, _) in active.rules.limited() {
        let [allowed, refused, shadowed] = active.totals(id).answers.get();
        if allowed + refused + shadowed > 0 {
            counts.push([id.0 as u64, allowed, refused, shadowed]);
        }
        trials.extend(active.trial_refusals(id).map(|count| [id.0 as u64, count]));
    }
    Json(RuleCounts {
        generation: active.generation,
        counts,
        trials,
        overrides: port.service.limiter.reporter.answers_to_overrides.get(),
    })
}

pub(super) async fn explain(State(port): Port, body: Body) -> Answered<Value> {
    explained(&port, body, false).await
}

pub(super) async fn explained(
    port: &DebugPort,
    body: Body,
    with_exceptions: bool,
) -> Answered<Value> {
    let request = parse_request(&read_body(body).await?, true)?;
    request.check()?;
    if request.descriptors.len() > MOST_EXPLAINED {
        let cause = format!("at most {MOST_EXPLAINED} descriptors are explained at once");
        return Err(Error::BadRequest(cause).into());
    }
    let limiter = port.service.limiter.clone();
    let active = limiter.active.load_full().ok_or(Error::NoRules)?;
    let explain = move || {
        let exceptions = active.exceptions.load_full().filter(|_| with_exceptions);
        let planner = limiter.planner(&active.rules, exceptions.as_deref());
        admin::explain(&planner, &request)
    };
    let explanation = spawn_blocking(explain).await?;
    let mut document = json!(explanation);
    document["text"] = explanation.to_string().into();
    Ok(Json(document))
}

/// `?after=N` leaves out the samples up to second N.
pub(super) async fn history(State(port): Port, uri: Uri) -> Answered<Value> {
    let second = match uri.query().and_then(|query| query.strip_prefix("after=")) {
        None => 0,
        Some(text) => text
            .parse()
            .map_err(|_| Error::BadRequest("`after` must be a whole number of seconds".into()))?,
    };
    let document = spawn_blocking(move || port.vitals.history.after(second)).await?;
    Ok(Json(document))
}
