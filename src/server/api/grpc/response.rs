//! Writes a decision as a `RateLimitResponse`.
//!
//! The generated encoder measures each status three times over, so those are written here.

use bytes::Bytes;
use prost::Message;

use super::framing;
use crate::{
    limiter::Decision,
    server::api::wire::{self, DescriptorStatus, RateLimit, ReplyOptions},
};

/// Enough for a status whose limit has no name.
const BYTES_PER_STATUS: usize = 32;
const LENGTH_DELIMITED: u8 = 2;

pub(super) fn encode(decision: Decision, options: &ReplyOptions) -> Bytes {
    framing::frame(BYTES_PER_STATUS * decision.statuses.len(), |out| {
        put_number(out, 1, wire::code(decision.over_limit) as u64);
        for status in &decision.statuses {
            put_nested(out, 2, |out| put_status(out, wire::status(status)));
        }
        if decision.headline.is_some()
            || decision.advertised.is_some()
            || decision.metadata.is_some()
        {
            // Messages that follow each other are read as one. A vector has room for anything.
            wire::extras(decision, options).encode(out).ok();
        }
    })
}

fn put_status(out: &mut Vec<u8>, status: DescriptorStatus) {
    let DescriptorStatus {
        code,
        current_limit,
        limit_remaining,
        duration_until_reset,
    } = status;
    put_number(out, 1, code as u64);
    if let Some(limit) = current_limit {
        put_nested(out, 2, |out| put_limit(out, limit));
    }
    put_number(out, 3, limit_remaining.into());
    if let Some(reset) = duration_until_reset {
        debug_assert_eq!(reset.nanos, 0);
        put_nested(out, 4, |out| put_number(out, 1, reset.seconds as u64));
    }
}

fn put_limit(out: &mut Vec<u8>, limit: RateLimit) {
    let RateLimit {
        requests_per_unit,
        unit,
        name,
        unit_multiplier,
    } = limit;
    put_number(out, 1, requests_per_unit.into());
    put_number(out, 2, unit as u64);
    if !name.is_empty() {
        put_nested(out, 3, |out| out.extend_from_slice(name.as_bytes()));
    }
    if let Some(multiplier) = unit_multiplier {
        put_nested(out, 4, |out| put_number(out, 1, multiplier.into()));
    }
}

/// Zero is a field's default, and is left out.
fn put_number(out: &mut Vec<u8>, field: u8, mut number: u64) {
    if number == 0 {
        return;
    }
    out.push(field << 3);
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// The length comes first, and nearly always takes one byte.
fn put_nested(out: &mut Vec<u8>, field: u8, put_content: impl FnOnce(&mut Vec<u8>)) {
    out.extend_from_slice(&[field << 3 | LENGTH_DELIMITED, 0]);
    let start = out.len();
    put_content(out);
    match out.len() - start {
        length @ ..0x80 => out[start - 1] = length as u8,
        length => {
            let mut prefix = Vec::new();
            prost::encode_length_delimiter(length, &mut prefix).ok();
            out.splice(start - 1..start, prefix);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{algorithm::Limit, limiter::Status, model::Unit, testing::seeded};

    fn statuses() -> impl Strategy<Value = Status> {
        let count = || prop_oneof![0..300u64, any::<u64>()];
        let limit = (count(), 1..300u32, "\\PC{0,200}", any::<bool>());
        let limit = limit.prop_map(|(requests, multiplier, name, is_in_flight)| Limit {
            multiplier,
            name: Some(name.into()),
            ..match is_in_flight {
                true => Limit::in_flight(requests),
                false => Limit::fixed(requests, Unit::Hour),
            }
        });
        let parts = (any::<bool>(), prop::option::of(limit), count(), count());
        parts.prop_map(|(over_limit, limit, remaining, reset_seconds)| Status {
            over_limit,
            limit,
            remaining,
            reset_seconds,
            ..Status::default()
        })
    }

    #[test]
    fn a_reply_has_the_bytes_that_the_generated_code_would_give_it() {
        let names = ["a", "b", "c"].map(String::from);
        let options = ReplyOptions {
            response_headers: Some(wire::ResponseHeaders::Headline(names)),
            request_headers: Some(["d", "e", "f"].map(String::from)),
            has_problem_body: false,
        };
        let statuses = prop::collection::vec(statuses(), 1..4);
        proptest!(seeded(1_000), |(statuses in statuses, [over_limit, has_headers, has_metadata]: [bool; 3])| {
            let decision = Decision {
                over_limit,
                statuses,
                headline: has_headers.then_some(0),
                metadata: has_metadata.then(|| [("k".into(), 1.into())].into_iter().collect()),
                ..Decision::default()
            };
            let expected = wire::response(decision.clone(), &options).encode_to_vec();
            let framed = encode(decision, &options);
            prop_assert_eq!(framing::unframe(&framed).unwrap(), expected);
        });
    }
}
