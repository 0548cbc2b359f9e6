//! Logs each descriptor of a call with its verdict, at the debug level.

use super::{Decision, Status, row::Row};
use crate::{model::Request, rules::Rules};

/// The request must have been prepared, so that it holds no secret. A failed call has no decision.
#[inline]
pub(super) fn write(rules: &Rules, request: &Request, rows: &[Row], decision: Option<&Decision>) {
    if tracing::enabled!(tracing::Level::DEBUG) {
        write_lines(rules, request, rows, decision);
    }
}

#[cold]
fn write_lines(rules: &Rules, request: &Request, rows: &[Row], decision: Option<&Decision>) {
    for (index, (descriptor, Row { found, .. })) in request.descriptors.iter().zip(rows).enumerate()
    {
        let status = decision.and_then(|decision| decision.statuses.get(index));
        let verdict = match status {
            None => "ERROR",
            Some(status) if status.over_limit => "OVER_LIMIT",
            Some(_) => "OK",
        };
        let rule = match found.trail.last() {
            _ if found.is_unmatched(rules, descriptor) => "unmatched".to_owned(),
            Some(id) => rules.label(*id),
            None => "override".to_owned(),
        };
        let limit = status.and_then(|status| status.limit.as_ref());
        let remaining = |status: &Status| limit.map(|_| status.remaining);
        tracing::debug!(
            domain = request.domain,
            descriptor = descriptor.to_string(),
            verdict,
            rule,
            limit = limit.map(ToString::to_string),
            remaining = status.and_then(remaining),
            "descriptor"
        );
    }
}
