//! Serves the status page, its files and the description of the admin API, which are built into the binary.

use axum::{
    Router,
    response::{IntoResponse, Response},
    routing::get,
};
use http::header;
use serde_json::Value;

use super::port::{DebugPort, Json};

const CONTENT_POLICY: &str = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'";

const PAGE: &str = include_str!("page/index.html");
const STYLE: &str = include_str!("page/status.css");
const OPENAPI: &str = include_str!("openapi.yaml");
const SCRIPTS: &[(&str, &str)] = &[
    ("access.js", include_str!("page/access.js")),
    ("answers.js", include_str!("page/answers.js")),
    ("api.js", include_str!("page/api.js")),
    ("charts.js", include_str!("page/charts.js")),
    ("clients.js", include_str!("page/clients.js")),
    ("counters.js", include_str!("page/counters.js")),
    ("dom.js", include_str!("page/dom.js")),
    ("exceptions.js", include_str!("page/exceptions.js")),
    ("fleet.js", include_str!("page/fleet.js")),
    ("format.js", include_str!("page/format.js")),
    ("health.js", include_str!("page/health.js")),
    ("history.js", include_str!("page/history.js")),
    ("refused.js", include_str!("page/refused.js")),
    ("rules.js", include_str!("page/rules.js")),
    ("status.js", include_str!("page/status.js")),
    ("tools.js", include_str!("page/tools.js")),
    ("unmatched.js", include_str!("page/unmatched.js")),
];

pub(super) fn router<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let style = async || file("text/css; charset=utf-8", STYLE);
    let mut router = Router::new()
        .route("/status", get(async || page()))
        .route("/assets/status.css", get(style));
    for &(name, text) in SCRIPTS {
        let script = async move || file("text/javascript; charset=utf-8", text);
        router = router.route(&format!("/assets/{name}"), get(script));
    }
    router
}

pub(super) fn openapi(_: &DebugPort) -> Json<Value> {
    let text = OPENAPI.replace("$VERSION", env!("CARGO_PKG_VERSION"));
    Json(serde_saphyr::from_str(&text).unwrap_or_default())
}

pub(super) fn page() -> Response {
    file("text/html; charset=utf-8", PAGE)
}

fn file(content_type: &'static str, text: &'static str) -> Response {
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    (headers, text).into_response()
}
