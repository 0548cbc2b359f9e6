//! Envoy's messages, and a decision as one of them.

pub(crate) use self::generated::envoy::{
    config::core::v3::HeaderValue,
    extensions::common::ratelimit::v3::{RateLimitDescriptor, rate_limit_descriptor},
    service::ratelimit::v3::{
        RateLimitRequest, RateLimitResponse,
        rate_limit_response::{Code, DescriptorStatus, RateLimit},
    },
};
use super::ietf::{self, Draft};
use crate::{
    limiter::{Advertise, Decision, Status},
    server::protobuf,
};

mod generated {
    include!(concat!(env!("OUT_DIR"), "/protocol.rs"));
}

pub(super) const DESCRIPTOR_SET: &[u8] =
    include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// For the limit, the remainder and the reset.
type HeaderNames = [String; 3];

/// What a reply holds beside its verdict.
pub(crate) struct ReplyOptions {
    pub response_headers: Option<ResponseHeaders>,
    pub request_headers: Option<HeaderNames>,
    /// Whether Envoy's 429 gets a problem document.
    pub has_problem_body: bool,
}

pub(crate) enum ResponseHeaders {
    /// The reference's three, which show one limit.
    Headline(HeaderNames),
    EveryLimit(Draft),
}

impl ReplyOptions {
    pub fn needs_headline(&self) -> bool {
        let in_response = matches!(self.response_headers, Some(ResponseHeaders::Headline(_)));
        in_response || self.request_headers.is_some()
    }

    pub fn advertise(&self) -> Advertise {
        match self.response_headers {
            Some(ResponseHeaders::EveryLimit(_)) => Advertise::Always,
            _ if self.has_problem_body => Advertise::OnRefusal,
            _ => Advertise::Never,
        }
    }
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

/// With no body, as `/json` has its own.
pub(super) fn response(decision: Decision, options: &ReplyOptions) -> RateLimitResponse {
    RateLimitResponse {
        overall_code: code(decision.over_limit),
        statuses: decision.statuses.iter().map(status).collect(),
        ..headers_and_metadata(decision, options)
    }
}

/// All of a response to Envoy but its code and its statuses.
pub(super) fn extras(decision: Decision, options: &ReplyOptions) -> RateLimitResponse {
    let has_body = decision.over_limit && options.has_problem_body;
    let limits = decision.advertised.as_deref().filter(|_| has_body);
    let body = limits.map(ietf::problem);
    let mut extras = headers_and_metadata(decision, options);
    if let Some(body) = body {
        let content_type = header("content-type", ietf::PROBLEM_CONTENT_TYPE.into());
        extras.response_headers_to_add.push(content_type);
        extras.raw_body = body;
    }
    extras
}

fn headers_and_metadata(decision: Decision, options: &ReplyOptions) -> RateLimitResponse {
    let headline = decision.headline.and_then(|at| decision.statuses.get(at));
    let of_headline = |names| headline.map_or_else(Vec::new, |status| headers(names, status));
    let response_headers = match &options.response_headers {
        None => Vec::new(),
        Some(ResponseHeaders::Headline(names)) => of_headline(names),
        Some(ResponseHeaders::EveryLimit(draft)) => {
            let fields = ietf::fields(decision.advertised.as_deref().unwrap_or_default(), *draft);
            Vec::from_iter(fields.into_iter().map(|(name, value)| header(name, value)))
        }
    };
    RateLimitResponse {
        response_headers_to_add: response_headers,
        request_headers_to_add: options
            .request_headers
            .as_ref()
            .map_or_else(Vec::new, of_headline),
        dynamic_metadata: decision.metadata.map(protobuf::to_struct),
        ..RateLimitResponse::default()
    }
}

fn header(name: &str, value: String) -> HeaderValue {
    HeaderValue {
        key: name.into(),
        value,
    }
}

fn headers(names: &HeaderNames, status: &Status) -> Vec<HeaderValue> {
    let limit = status.limit.as_ref().map_or(0, |limit| limit.requests);
    // A burst can leave more than the limit, which clients that read these headers do not expect.
    let values = [limit, status.remaining.min(limit), status.reset_seconds];
    names
        .iter()
        .zip(values)
        .map(|(name, value)| header(name, value.to_string()))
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
