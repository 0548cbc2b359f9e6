//! Serves the status page and its files, which are built into the binary.

use axum::{
    Router,
    response::{IntoResponse, Response},
    routing::get,
};
use http::header;

const CONTENT_POLICY: &str = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'";

const PAGE: &str = include_str!("page/index.html");
const STYLE: &str = include_str!("page/status.css");
const SCRIPTS: &[(&str, &str)] = &[
    ("api.js", include_str!("page/api.js")),
    ("charts.js", include_str!("page/charts.js")),
    ("dom.js", include_str!("page/dom.js")),
    ("exceptions.js", include_str!("page/exceptions.js")),
    ("format.js", include_str!("page/format.js")),
    ("health.js", include_str!("page/health.js")),
    ("history.js", include_str!("page/history.js")),
    ("rules.js", include_str!("page/rules.js")),
    ("status.js", include_str!("page/status.js")),
    ("tools.js", include_str!("page/tools.js")),
    ("trials.js", include_str!("page/trials.js")),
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
