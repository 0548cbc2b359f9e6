//! Envoy's messages, and their conversion to and from ours.

use prost::Message;

pub(crate) use self::generated::envoy::{
    config::core::v3::HeaderValue,
    extensions::common::ratelimit::v3::{RateLimitDescriptor, rate_limit_descriptor},
    service::ratelimit::v3::{
        RateLimitRequest, RateLimitResponse,
        rate_limit_response::{Code, DescriptorStatus, RateLimit},
    },
};
use super::service::Failure;
use crate::{
    limiter::{Decision, Status},
    model::{Descriptor, Entry, Override, Request, Unit, request::SizeCheck},
    server::protobuf,
};

mod generated {
    include!(concat!(env!("OUT_DIR"), "/protocol.rs"));
}

pub(super) const DESCRIPTOR_SET: &[u8] =
    include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// Two bytes can stand for a descriptor of eighty, so a longer request is counted before it is decoded.
const LONGEST_UNCOUNTED: usize = 16 << 10;

pub(crate) struct HeaderOptions {
    /// For the limit, the remainder and the reset.
    pub names: [String; 3],
    pub in_response: bool,
    pub in_request: bool,
}

/// A request's shape. Its entries take no memory.
#[derive(Message)]
struct Outline {
    #[prost(message, repeated, tag = "2")]
    descriptors: Vec<DescriptorOutline>,
}

#[derive(Message)]
struct DescriptorOutline {
    #[prost(message, repeated, tag = "1")]
    entries: Vec<()>,
}

/// The number of a request's descriptors, which take no memory.
#[derive(Message)]
struct DescriptorCount {
    #[prost(message, repeated, tag = "2")]
    descriptors: Vec<()>,
}

pub(super) fn decode_request(message: &[u8]) -> Result<Request, Failure> {
    if message.len() > LONGEST_UNCOUNTED {
        let mut size_check = SizeCheck::default();
        DescriptorCount::decode(message)
            .map_err(Failure::malformed)?
            .descriptors
            .iter()
            .try_for_each(|()| size_check.count_descriptor(0))?;
        let mut size_check = SizeCheck::default();
        let outline = Outline::decode(message).map_err(Failure::malformed)?;
        outline
            .descriptors
            .iter()
            .try_for_each(|descriptor| size_check.count_descriptor(descriptor.entries.len()))?;
    }
    let request = RateLimitRequest::decode(message).map_err(Failure::malformed)?;
    Ok(Request {
        domain: request.domain,
        descriptors: request.descriptors.into_iter().map(descriptor).collect(),
        hits: request.hits_addend,
    })
}

/// What is not UTF-8 is read as Latin-1. To fail the call would let any client past a fail-open Envoy.
fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes)
        .unwrap_or_else(|error| error.as_bytes().iter().copied().map(char::from).collect())
}

fn descriptor(descriptor: RateLimitDescriptor) -> Descriptor {
    Descriptor {
        entries: descriptor
            .entries
            .into_iter()
            .map(|entry| Entry {
                key: text(entry.key),
                value: text(entry.value),
            })
            .collect(),
        limit: descriptor.limit.map(|limit| Override {
            requests: limit.requests_per_unit,
            unit: Unit::from_wire(limit.unit),
            multiplier: limit.unit_multiplier,
        }),
        hits: descriptor.hits_addend,
        refund: descriptor.is_negative_hits,
        ..Descriptor::default()
    }
}

fn code(over_limit: bool) -> i32 {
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
    let headline = decision
        .headline
        .and_then(|index| decision.statuses.get(index));
    let headers = |is_wanted: fn(&HeaderOptions) -> bool| {
        options
            .filter(|options| is_wanted(options))
            .zip(headline)
            .map_or_else(Vec::new, |(options, status)| headers(options, status))
    };
    RateLimitResponse {
        overall_code: code(decision.over_limit),
        statuses: decision.statuses.iter().map(status).collect(),
        response_headers_to_add: headers(|options| options.in_response),
        request_headers_to_add: headers(|options| options.in_request),
        raw_body: Vec::new(),
        dynamic_metadata: decision.metadata.map(protobuf::to_struct),
    }
}

fn headers(options: &HeaderOptions, status: &Status) -> Vec<HeaderValue> {
    let limit = status.limit.as_ref().map_or(0, |limit| limit.requests);
    // A burst can leave more than the limit, which clients that read these headers do not expect.
    let values = [limit, status.remaining.min(limit), status.reset_seconds];
    options
        .names
        .iter()
        .zip(values)
        .map(|(name, value)| HeaderValue {
            key: name.clone(),
            value: value.to_string(),
        })
        .collect()
}

fn status(status: &Status) -> DescriptorStatus {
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{mutated, seeded};

    fn encoded(descriptors: usize, entries: usize) -> Vec<u8> {
        let entry = rate_limit_descriptor::Entry {
            key: "k".into(),
            value: "v".into(),
        };
        let descriptor = RateLimitDescriptor {
            entries: vec![entry; entries],
            hits_addend: Some(2),
            ..Default::default()
        };
        RateLimitRequest {
            domain: "d".into(),
            descriptors: vec![descriptor; descriptors],
            hits_addend: 1,
        }
        .encode_to_vec()
    }

    #[test]
    fn a_request_past_a_limit_is_refused_before_it_is_decoded() {
        assert_eq!(
            decode_request(&encoded(10_000, 1))
                .unwrap()
                .descriptors
                .len(),
            10_000
        );
        for (descriptors, entries, limit) in [
            (10_001, 0, "10000 descriptors"),
            (3, 1_025, "1024 entries"),
            (201, 1_000, "200000 entries"),
        ] {
            assert!(
                decode_request(&encoded(descriptors, entries))
                    .unwrap_err()
                    .to_string()
                    .contains(limit)
            );
        }
    }

    #[test]
    fn fuzz_any_bytes_decode_or_are_called_malformed() {
        proptest!(seeded(2_000), |(bytes in mutated(&[&encoded(2, 2)]))| {
            prop_assert!(decode_request(&bytes).err().is_none_or(|failure| failure.to_string().contains("malformed")));
        });
    }
}
