//! Envoy's messages, and a decision as one of them.

pub(crate) use self::generated::envoy::{
    config::core::v3::HeaderValue,
    extensions::common::ratelimit::v3::{RateLimitDescriptor, rate_limit_descriptor},
    service::ratelimit::v3::{
        RateLimitRequest, RateLimitResponse,
        rate_limit_response::{Code, DescriptorStatus, RateLimit},
    },
};
use crate::{
    limiter::{Decision, Status},
    server::protobuf,
};

mod generated {
    include!(concat!(env!("OUT_DIR"), "/protocol.rs"));
}

pub(super) const DESCRIPTOR_SET: &[u8] =
    include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// For the limit, the remainder and the reset.
type HeaderNames = [String; 3];

pub(crate) struct HeaderOptions {
    pub in_response: Option<HeaderNames>,
    pub in_request: Option<HeaderNames>,
}

pub(super) fn code(over_limit: bool) -> i32 {
    if over_limit {
        Code::OverLimit
    } else {
        Code::Ok
    }
    .into()
}

fn saturated(count: u64) -> u32 {
    count.try_into().unwrap_or(u32::MAX)
}

pub(super) fn response(decision: Decision, options: Option<&HeaderOptions>) -> RateLimitResponse {
    RateLimitResponse {
        overall_code: code(decision.over_limit),
        statuses: decision.statuses.iter().map(status).collect(),
        ..extras(decision, options)
    }
}

/// All of a response but its code and its statuses.
pub(super) fn extras(decision: Decision, options: Option<&HeaderOptions>) -> RateLimitResponse {
    let headline = decision.headline.and_then(|at| decision.statuses.get(at));
    let headers = |names: Option<&HeaderNames>| match (names, headline) {
        (Some(names), Some(status)) => headers(names, status),
        _ => Vec::new(),
    };
    RateLimitResponse {
        response_headers_to_add: headers(options.and_then(|it| it.in_response.as_ref())),
        request_headers_to_add: headers(options.and_then(|it| it.in_request.as_ref())),
        dynamic_metadata: decision.metadata.map(protobuf::to_struct),
        ..RateLimitResponse::default()
    }
}

fn headers(names: &HeaderNames, status: &Status) -> Vec<HeaderValue> {
    let limit = status.limit.as_ref().map_or(0, |limit| limit.requests);
    // A burst can leave more than the limit, which clients that read these headers do not expect.
    let values = [limit, status.remaining.min(limit), status.reset_seconds];
    names
        .iter()
        .zip(values)
        .map(|(name, value)| HeaderValue {
            key: name.clone(),
            value: value.to_string(),
        })
        .collect()
}

pub(super) fn status(status: &Status) -> DescriptorStatus {
    let current_limit = status.limit.as_ref().map(|limit| RateLimit {
        requests_per_unit: saturated(limit.requests),
        // A limit on places in flight has no window, so its unit is UNKNOWN.
        unit: if limit.is_in_flight() {
            0
        } else {
            limit.unit as i32
        },
        name: limit.name.as_deref().unwrap_or_default().into(),
        unit_multiplier: Some(limit.multiplier).filter(|multiplier| *multiplier > 1),
    });
    DescriptorStatus {
        code: code(status.over_limit),
        current_limit,
        limit_remaining: saturated(status.remaining),
        duration_until_reset: status.reset().and_then(|reset| reset.try_into().ok()),
    }
}
