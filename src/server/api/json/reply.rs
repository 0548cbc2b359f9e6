//! A reply in the proto3 JSON mapping, which leaves out what is zero or empty.

use serde::Serialize;
use serde_json::{Map, Value};

use crate::server::{
    api::wire::{DescriptorStatus, HeaderValue, RateLimit, RateLimitResponse},
    protobuf,
};

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct JsonReply {
    overall_code: &'static str,
    statuses: Vec<JsonStatus>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    response_headers_to_add: Vec<HeaderValue>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    request_headers_to_add: Vec<HeaderValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dynamic_metadata: Option<Map<String, Value>>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct JsonStatus {
    code: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    current_limit: Option<JsonLimit>,
    #[serde(skip_serializing_if = "is_default")]
    limit_remaining: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    duration_until_reset: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct JsonLimit {
    #[serde(skip_serializing_if = "is_default")]
    name: String,
    #[serde(skip_serializing_if = "is_default")]
    requests_per_unit: u32,
    unit: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    unit_multiplier: Option<u32>,
}

impl From<RateLimitResponse> for JsonReply {
    fn from(response: RateLimitResponse) -> Self {
        Self {
            overall_code: response.overall_code().as_str_name(),
            statuses: response
                .statuses
                .into_iter()
                .map(JsonStatus::from)
                .collect(),
            response_headers_to_add: response.response_headers_to_add,
            request_headers_to_add: response.request_headers_to_add,
            dynamic_metadata: response.dynamic_metadata.map(protobuf::from_struct),
        }
    }
}

impl From<DescriptorStatus> for JsonStatus {
    fn from(status: DescriptorStatus) -> Self {
        Self {
            code: status.code().as_str_name(),
            current_limit: status.current_limit.map(JsonLimit::from),
            limit_remaining: status.limit_remaining,
            duration_until_reset: status
                .duration_until_reset
                .map(|reset| format!("{}s", reset.seconds)),
        }
    }
}

impl From<RateLimit> for JsonLimit {
    fn from(limit: RateLimit) -> Self {
        Self {
            unit: limit.unit().as_str_name(),
            name: limit.name,
            requests_per_unit: limit.requests_per_unit,
            unit_multiplier: limit.unit_multiplier,
        }
    }
}
