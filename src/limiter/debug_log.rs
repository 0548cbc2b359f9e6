//! Logs each descriptor of a call with its verdict, at the debug level.

use super::{Decision, Status, matching::Match, unmatched::is_unmatched};
use crate::{model::Request, rules::Rules};

/// The request must have been prepared, so that it holds no secret. A failed call has no decision.
#[inline]
pub(super) fn write(
    rules: &Rules,
    request: &Request,
    matches: &[Match],
    decision: Option<&Decision>,
) {
    if tracing::enabled!(tracing::Level::DEBUG) {
        write_lines(rules, request, matches, decision);
    }
}

#[cold]
fn write_lines(rules: &Rules, request: &Request, matches: &[Match], decision: Option<&Decision>) {
    for (index, (descriptor, found)) in request.descriptors.iter().zip(matches).enumerate() {
        let status = decision.and_then(|decision| decision.statuses.get(index));
        let verdict = match status {
            None => "ERROR",
            Some(status) if status.over_limit => "OVER_LIMIT",
            Some(_) => "OK",
        };
        let rule = match found.trail.last() {
            _ if is_unmatched(rules, descriptor, found) => "unmatched".to_owned(),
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
