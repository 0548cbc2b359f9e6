//! The pages of plain text: the reference's two, and `/metrics`.

use axum::response::{IntoResponse, Response};
use http::header;

use super::DebugPort;
use crate::{model::text::on_one_line, rules::Action, telemetry::Sample};

pub(super) fn metrics(port: &DebugPort) -> Response {
    port.service.sample_gauges();
    let content_type = "text/plain; version=0.0.4; charset=utf-8";
    let page = port.exposition.render(&port.service.limiter.stats);
    ([(header::CONTENT_TYPE, content_type)], page).into_response()
}

pub(super) fn stats(port: &DebugPort) -> String {
    let mut lines = Vec::new();
    port.service.limiter.stats.visit(&mut |name, sample| {
        let value = match sample {
            Sample::Counter(count) => count.get(),
            Sample::Gauge(value) => value,
            Sample::Timer(_) => return,
        };
        lines.push(format!("{}: {value}\n", on_one_line(name)));
    });
    lines.sort_unstable();
    lines.concat()
}

pub(super) fn rlconfig(port: &DebugPort) -> String {
    let mut page = String::new();
    let Some(active) = port.service.limiter.active.load_full() else {
        return page;
    };
    for (id, node) in active.rules.limited() {
        let path = on_one_line(&active.rules.dotted_path(id));
        let modes = format!(
            "shadow_mode: {}, quota_mode: {}",
            node.flags.shadow_mode, node.flags.quota_mode
        );
        // The reference's page has only the limits in force.
        if matches!(node.action, Action::Nothing) {
            continue;
        }
        let Some(policy) = node.policy() else {
            page += &format!("{path}: unit=UNKNOWN requests_per_unit=0, {modes}\n");
            continue;
        };
        for limit in &policy.limits {
            let unit = limit.unit.wire_name();
            let requests = limit.requests;
            page += &format!("{path}: unit={unit} requests_per_unit={requests}, {modes}");
            if !policy.is_plain() {
                page += &format!(" ({limit})");
            }
            page.push('\n');
        }
    }
    page
}
