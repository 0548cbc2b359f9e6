//! The debug port: the reference's text pages, `/metrics`, the status page and the admin API.

mod admin;
mod assets;
mod exceptions;
mod fleet;
mod guards;
mod history;
mod port;
mod status;
mod text;
mod tokens;
mod vitals;

use std::sync::Arc;

use axum::{
    Router,
    extract::{Request, State},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{MethodRouter, get, post},
};
use http::{HeaderMap, StatusCode, header};

use self::port::{ApiError, Port};
pub(crate) use self::{port::DebugPort, tokens::Tokens, vitals::Vitals};

const INDEX: &str = "\
/: this index, or the status page in a browser
/metrics: every metric, for Prometheus
/openapi.json: the description of the admin API
/rlconfig: the rules in force
/stats: the stats, under their StatsD names
/status: the status page
";

impl DebugPort {
    pub fn router(self: &Arc<Self>) -> Router {
        let admin = Router::new()
            .route("/admin/usage", post(admin::usage))
            .route("/admin/explain", post(admin::explain))
            .route("/admin/reset", post(admin::reset))
            .route("/admin/access", get(admin::access))
            .route(
                "/admin/counters",
                get(admin::counters).post(admin::counters_by_body),
            )
            .route("/admin/rules", get(admin::rules))
            .route(
                "/admin/exceptions",
                get(exceptions::list).post(exceptions::set),
            )
            .route("/admin/exceptions/remove", post(exceptions::remove))
            .route("/admin/exceptions/export", get(exceptions::export))
            .route("/admin/exceptions/import", post(exceptions::import))
            .route("/admin/replicas", get(fleet::replicas))
            .route("/admin/refused", get(fleet::refused))
            .route("/admin/unmatched", get(fleet::unmatched))
            .route_layer(middleware::from_fn_with_state(
                self.clone(),
                on_admin_thread,
            ));
        assets::router()
            .route("/", get(index))
            .route("/openapi.json", rendered(assets::openapi))
            .route("/rlconfig", rendered(text::rlconfig))
            .route("/stats", rendered(text::stats))
            .route("/metrics", rendered(text::metrics))
            .route("/api/status", rendered(status::status))
            .route("/api/rules", rendered(status::rules))
            .route("/api/counts", rendered(status::counts))
            .route("/api/history", get(status::history))
            .route("/api/explain", post(status::explain))
            .merge(admin)
            .with_state(self.clone())
    }

    /// For `PROMETHEUS_ADDR`.
    pub fn metrics_router(self: &Arc<Self>, path: String) -> Router {
        Router::new()
            .fallback(rendered(text::metrics))
            .layer(middleware::from_fn_with_state(path, only_at))
            .with_state(self.clone())
    }
}

/// For a page whose cost grows with the rules or the stats. This thread also accepts connections.
fn rendered<R: IntoResponse + 'static>(
    render: fn(&DebugPort) -> R,
) -> MethodRouter<Arc<DebugPort>> {
    get(async move |State(port): Port| {
        let page = tokio::task::spawn_blocking(move || render(&port).into_response()).await;
        page.map_err(ApiError::from)
    })
}

/// An operator's call may be long, and must hold up no port. It runs to its end even if its caller
/// leaves, so that every change is logged.
async fn on_admin_thread(State(port): Port, request: Request, next: Next) -> Response {
    let answered = port.admin_thread.spawn(next.run(request)).await;
    answered.map_err(ApiError::from).into_response()
}

/// The path is compared as text, since a route would give braces a meaning.
async fn only_at(State(path): State<String>, request: Request, next: Next) -> Response {
    let asked = request.uri().path();
    // As in Go, a path that ends in a slash also covers those below it.
    let is_below = path.ends_with('/') && asked.starts_with(&path);
    if asked == path || is_below {
        next.run(request).await
    } else {
        StatusCode::NOT_FOUND.into_response()
    }
}

async fn index(headers: HeaderMap) -> impl IntoResponse {
    let accepted = headers.get(header::ACCEPT);
    let accepted = accepted.and_then(|value| value.to_str().ok());
    let page = if accepted.is_some_and(|types| types.contains("text/html")) {
        assets::page()
    } else {
        INDEX.into_response()
    };
    ([(header::VARY, "Accept")], page)
}
