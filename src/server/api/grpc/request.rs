//! Reads a `RateLimitRequest` straight into a [`Request`].
//!
//! The generated decoder would copy each key and value twice, and could not stop at the limits on
//! size before it had allocated: two bytes can stand for a descriptor of ninety.

use prost::{
    Message,
    encoding::{DecodeContext, WireType, decode_varint, skip_field},
};

use crate::{
    model::{
        Descriptor, Entry, Override, Request, Unit,
        request::{MAX_ENTRIES_PER_DESCRIPTOR, SizeCheck},
    },
    server::api::{service::Failure, wire::rate_limit_descriptor::RateLimitOverride},
};

/// Room for as many as most requests have, so that the lists need not grow.
const USUAL_DESCRIPTORS: usize = 4;
const USUAL_ENTRIES: usize = 2;

/// What is wrong with a message.
struct Malformed(&'static str);

impl From<Malformed> for Failure {
    fn from(Malformed(cause): Malformed) -> Self {
        Self::malformed(cause)
    }
}

/// The fields of one message. Its steps are so short that a call would cost more than they do.
struct Fields<'a> {
    rest: &'a [u8],
    /// The latest field's number and wire type. Its value is next in `rest`.
    key: u64,
}

impl<'a> Fields<'a> {
    fn of(message: &'a [u8]) -> Self {
        Self {
            rest: message,
            key: 0,
        }
    }

    /// The number of the next field, whose value must then be read or skipped.
    #[inline(always)]
    fn next(&mut self) -> Result<Option<u64>, Malformed> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        self.key = self.varint()?;
        Ok(Some(self.key >> 3))
    }

    #[inline(always)]
    fn varint(&mut self) -> Result<u64, Malformed> {
        if let [byte @ ..0x80, rest @ ..] = self.rest {
            self.rest = rest;
            return Ok((*byte).into());
        }
        self.long_varint()
    }

    #[cold]
    fn long_varint(&mut self) -> Result<u64, Malformed> {
        decode_varint(&mut self.rest).map_err(|_| Malformed("a number is cut short or too long"))
    }

    #[inline(always)]
    fn varint_of(&mut self, wire_type: WireType) -> Result<u64, Malformed> {
        match self.key & 7 == wire_type as u64 {
            true => self.varint(),
            false => Err(Malformed("a field has the wrong wire type")),
        }
    }

    fn number(&mut self) -> Result<u64, Malformed> {
        self.varint_of(WireType::Varint)
    }

    #[inline(always)]
    fn bytes(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.varint_of(WireType::LengthDelimited)?;
        let bytes = self.rest.split_off(..length as usize);
        bytes.ok_or(Malformed("a field is longer than its message"))
    }

    fn merge_into(&mut self, message: &mut impl Message) -> Result<(), Malformed> {
        let merged = message.merge(self.bytes()?);
        merged.map_err(|_| Malformed("`limit` or `hits_addend` cannot be read"))
    }

    fn skip(&mut self) -> Result<(), Malformed> {
        let malformed = || Malformed("a field has no valid number, wire type or length");
        let key = u32::try_from(self.key).ok().filter(|key| key >> 3 > 0);
        let number = key.ok_or_else(malformed)? >> 3;
        let wire_type = WireType::try_from(self.key & 7).map_err(|_| malformed())?;
        skip_field(wire_type, number, &mut self.rest, DecodeContext::default())
            .map_err(|_| malformed())
    }
}

pub(super) fn decode(message: &[u8]) -> Result<Request, Failure> {
    let mut request = Request {
        descriptors: Vec::with_capacity(USUAL_DESCRIPTORS),
        ..Request::default()
    };
    let (mut fields, mut size_check) = (Fields::of(message), SizeCheck::default());
    while let Some(number) = fields.next()? {
        match number {
            1 => {
                let not_text = |_| Malformed("the domain is not UTF-8");
                request.domain = str::from_utf8(fields.bytes()?).map_err(not_text)?.into();
            }
            2 => {
                let index = request.descriptors.len();
                let descriptor = descriptor(fields.bytes()?).map_err(|Malformed(cause)| {
                    Failure::malformed(format!("in descriptors[{index}], {cause}"))
                })?;
                size_check.count_descriptor(descriptor.entries.len())?;
                request.descriptors.push(descriptor);
            }
            3 => request.hits = fields.number()? as u32,
            _ => fields.skip()?,
        }
    }
    Ok(request)
}

/// It stops at the first entry too many.
fn descriptor(message: &[u8]) -> Result<Descriptor, Malformed> {
    let mut descriptor = Descriptor {
        entries: Vec::with_capacity(USUAL_ENTRIES),
        ..Descriptor::default()
    };
    let (mut fields, mut limit) = (Fields::of(message), None::<RateLimitOverride>);
    while descriptor.entries.len() <= MAX_ENTRIES_PER_DESCRIPTOR
        && let Some(number) = fields.next()?
    {
        match number {
            1 => descriptor.entries.push(entry(fields.bytes()?)?),
            2 => fields.merge_into(limit.get_or_insert_default())?,
            3 => fields.merge_into(descriptor.hits.get_or_insert_default())?,
            4 => descriptor.refund = fields.number()? != 0,
            _ => fields.skip()?,
        }
    }
    descriptor.limit = limit.map(|limit| Override {
        requests: limit.requests_per_unit,
        unit: Unit::from_wire(limit.unit),
        multiplier: limit.unit_multiplier,
    });
    Ok(descriptor)
}

fn entry(message: &[u8]) -> Result<Entry, Malformed> {
    let (mut fields, mut key, mut value) = (Fields::of(message), &[][..], &[][..]);
    while let Some(number) = fields.next()? {
        match number {
            1 => key = fields.bytes()?,
            2 => value = fields.bytes()?,
            _ => fields.skip()?,
        }
    }
    Ok(Entry {
        key: text(key),
        value: text(value),
    })
}

/// Envoy sends a header's bytes as they came. What is not UTF-8 is read as Latin-1, since to fail
/// the call would let any client past a fail-open Envoy.
#[inline(always)]
fn text(bytes: &[u8]) -> String {
    match str::from_utf8(bytes) {
        Ok(text) => text.into(),
        Err(_) => bytes.iter().copied().map(char::from).collect(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{
        server::api::wire::{RateLimitDescriptor, RateLimitRequest, rate_limit_descriptor},
        testing::{mutated, seeded},
    };

    fn encoded(descriptors: usize, entries: usize) -> Vec<u8> {
        let entry = rate_limit_descriptor::Entry {
            key: "k".into(),
            value: "v".into(),
        };
        let descriptor = RateLimitDescriptor {
            entries: vec![entry; entries],
            limit: Some(RateLimitOverride {
                requests_per_unit: 300,
                unit: 2,
                unit_multiplier: Some(5),
            }),
            hits_addend: Some(2),
            is_negative_hits: true,
        };
        RateLimitRequest {
            domain: "d".into(),
            descriptors: vec![descriptor; descriptors],
            hits_addend: 1,
        }
        .encode_to_vec()
    }

    fn by_generated_code(message: &[u8]) -> Option<Request> {
        let entry = |entry: rate_limit_descriptor::Entry| Entry {
            key: text(&entry.key),
            value: text(&entry.value),
        };
        let descriptor = |descriptor: RateLimitDescriptor| Descriptor {
            entries: descriptor.entries.into_iter().map(entry).collect(),
            limit: descriptor.limit.map(|limit| Override {
                requests: limit.requests_per_unit,
                unit: Unit::from_wire(limit.unit),
                multiplier: limit.unit_multiplier,
            }),
            hits: descriptor.hits_addend,
            refund: descriptor.is_negative_hits,
            ..Descriptor::default()
        };
        let request = RateLimitRequest::decode(message).ok()?;
        Some(Request {
            domain: request.domain,
            descriptors: request.descriptors.into_iter().map(descriptor).collect(),
            hits: request.hits_addend,
        })
    }

    #[test]
    fn a_request_past_a_limit_is_refused_as_it_is_decoded() {
        let largest = decode(&encoded(10_000, 1)).unwrap();
        assert_eq!(largest.descriptors.len(), 10_000);
        for (descriptors, entries, limit) in [
            (10_001, 0, "10000 descriptors"),
            (3, 1_025, "1024 entries"),
            (201, 1_000, "200000 entries"),
        ] {
            let failure = decode(&encoded(descriptors, entries)).unwrap_err();
            assert!(failure.to_string().contains(limit), "{failure}");
        }
    }

    #[test]
    fn fuzz_any_bytes_are_read_as_the_generated_code_reads_them_or_are_called_malformed() {
        proptest!(seeded(20_000), |(bytes in mutated(&[&encoded(2, 2)]))| {
            match decode(&bytes) {
                Ok(request) => prop_assert_eq!(Some(request), by_generated_code(&bytes)),
                Err(failure) => {
                    prop_assert!(failure.to_string().contains("malformed"));
                    prop_assert_eq!(by_generated_code(&bytes), None);
                }
            }
        });
    }
}
