//! The debug port: the reference's text pages, `/metrics`, the status page and the admin API.

mod admin;
mod status;

use std::{fmt::Write, sync::Arc, time::Instant};

use axum::{
    Json, Router,
    extract::State,
    response::{IntoResponse, Response},
    routing::{MethodRouter, get, post},
};
use http::{HeaderMap, StatusCode, header};
use serde_json::json;

use super::{Service, service::Failure};
use crate::{
    secret::Secret,
    source::Publisher,
    telemetry::{Sample, logs::on_one_line, prometheus::Exposition},
};

const INDEX: &str = "\
/: this index, or the status page in a browser
/metrics: every metric, for Prometheus
/rlconfig: the rules in force
/stats: the stats, under their StatsD names
/status: the status page
";

const SCRIPT: &str = "text/javascript; charset=utf-8";
const PAGE: &str = include_str!("page/index.html");
const ASSETS: [(&str, &str, &str); 6] = [
    (
        "/assets/status.css",
        "text/css; charset=utf-8",
        include_str!("page/status.css"),
    ),
    ("/assets/status.js", SCRIPT, include_str!("page/status.js")),
    ("/assets/api.js", SCRIPT, include_str!("page/api.js")),
    ("/assets/rules.js", SCRIPT, include_str!("page/rules.js")),
    ("/assets/charts.js", SCRIPT, include_str!("page/charts.js")),
    ("/assets/tools.js", SCRIPT, include_str!("page/tools.js")),
];

pub(crate) struct DebugPort {
    pub service: Arc<Service>,
    pub publisher: Arc<Publisher>,
    pub exposition: Arc<Exposition>,
    pub store_description: String,
    pub admin_token: Option<Secret>,
    pub started: Instant,
}

type Port = State<Arc<DebugPort>>;

/// An error of the JSON routes.
struct Refusal(StatusCode, String);

impl<E: Into<Failure>> From<E> for Refusal {
    fn from(error: E) -> Self {
        let failure = error.into();
        Self(failure.codes().1, failure.to_string())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let challenge =
            (self.0 == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.0, challenge, Json(json!({ "error": self.1 }))).into_response()
    }
}

/// A page whose cost grows with the rules or the stats, and so must not hold up the accepting of connections.
fn rendered<R: IntoResponse + 'static>(
    render: fn(&DebugPort) -> R,
) -> MethodRouter<Arc<DebugPort>> {
    get(async move |State(port): Port| {
        let page = tokio::task::spawn_blocking(move || render(&port).into_response()).await;
        page.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
    })
}

impl DebugPort {
    pub fn router(self: &Arc<Self>) -> Router {
        let assets = ASSETS
            .into_iter()
            .fold(Router::new(), |router, (path, kind, text)| {
                router.route(path, get(async move || asset(kind, text)))
            });
        assets
            .route("/", get(index))
            .route("/status", get(async || page()))
            .route("/rlconfig", rendered(Self::rlconfig))
            .route("/stats", rendered(Self::stats))
            .route("/metrics", rendered(Self::metrics))
            .route("/api/status", rendered(status::status))
            .route("/api/rules", rendered(status::rules))
            .route("/api/counts", rendered(status::counts))
            .route("/api/explain", post(status::explain))
            .route("/admin/usage", post(admin::usage))
            .route("/admin/reset", post(admin::reset))
            .route("/admin/refused", get(admin::refused))
            .with_state(self.clone())
    }

    /// For `PROMETHEUS_ADDR`.
    pub fn metrics_router(self: &Arc<Self>, path: String) -> Router {
        // The path is compared as text, since a route would give braces a meaning.
        let only_that_path = axum::middleware::from_fn(
            move |request: axum::extract::Request, next: axum::middleware::Next| {
                let asked = request.uri().path();
                // As in Go, a path that ends in a slash also covers those below it.
                let is_it = asked == path || (path.ends_with('/') && asked.starts_with(&path));
                async move {
                    if is_it {
                        next.run(request).await
                    } else {
                        StatusCode::NOT_FOUND.into_response()
                    }
                }
            },
        );
        Router::new()
            .fallback(rendered(Self::metrics))
            .layer(only_that_path)
            .with_state(self.clone())
    }

    fn metrics(&self) -> Response {
        self.service.sample_gauges();
        (
            [(
                header::CONTENT_TYPE,
                "text/plain; version=0.0.4; charset=utf-8",
            )],
            self.exposition.render(&self.service.limiter.stats),
        )
            .into_response()
    }

    fn stats(&self) -> String {
        let mut lines = Vec::new();
        self.service
            .limiter
            .stats
            .visit(&mut |name, sample| match sample {
                Sample::Counter(count) => {
                    lines.push(format!("{}: {}\n", on_one_line(name), count.get()))
                }
                Sample::Gauge(value) => lines.push(format!("{}: {value}\n", on_one_line(name))),
                Sample::Timer(_) => {}
            });
        lines.sort_unstable();
        lines.concat()
    }

    fn rlconfig(&self) -> String {
        let Some(active) = self.service.limiter.active.load_full() else {
            return String::new();
        };
        let mut page = String::new();
        for (id, node) in active.rules.limited() {
            let (path, flags) = (on_one_line(&active.rules.dotted_path(id)), node.flags);
            let mut line = |unit: &str, requests: u64, more: String| {
                let modes = format!(
                    "shadow_mode: {}, quota_mode: {}",
                    flags.shadow_mode, flags.quota_mode
                );
                writeln!(
                    page,
                    "{path}: unit={unit} requests_per_unit={requests}, {modes}{more}"
                )
                .ok();
            };
            let Some(policy) = node.policy() else {
                line("UNKNOWN", 0, String::new());
                continue;
            };
            for limit in &policy.limits {
                line(
                    &limit.unit.wire_name(),
                    limit.requests,
                    if policy.plain {
                        String::new()
                    } else {
                        format!(" ({limit})")
                    },
                );
            }
        }
        page
    }
}

fn asset(kind: &'static str, text: &'static str) -> Response {
    let policy = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'";
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, policy),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    (headers, text).into_response()
}

fn page() -> Response {
    asset("text/html; charset=utf-8", PAGE)
}

async fn index(headers: HeaderMap) -> impl IntoResponse {
    let is_browser = headers
        .get(header::ACCEPT)
        .and_then(|accept| accept.to_str().ok())
        .is_some_and(|accept| accept.contains("text/html"));
    (
        [(header::VARY, "Accept")],
        if is_browser {
            page()
        } else {
            INDEX.into_response()
        },
    )
}
