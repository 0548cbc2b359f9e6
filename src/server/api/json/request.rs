//! A request in the proto3 JSON mapping: either spelling of a name, numbers as text, and null for
//! absent.

use std::{fmt, marker::PhantomData};

use serde::{
    Deserialize, Deserializer,
    de::{self, MapAccess, SeqAccess, Visitor, value::MapAccessDeserializer},
};
use serde_json::{Value, json};

use crate::{
    model::{
        Descriptor, Entry, Error, Override, Request, Unit,
        request::{MAX_DESCRIPTORS, MAX_ENTRIES_PER_DESCRIPTOR},
    },
    server::api::service::Failure,
};

/// An error quotes the input, which can be of any length.
const LONGEST_CAUSE: usize = 300;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct JsonRequest {
    domain: Option<String>,
    descriptors: Option<List<JsonDescriptor, MAX_DESCRIPTORS>>,
    #[serde(alias = "hits_addend")]
    hits_addend: Option<Number<u32>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct JsonDescriptor {
    entries: Option<List<JsonEntry, MAX_ENTRIES_PER_DESCRIPTOR>>,
    limit: Option<Object<JsonOverride>>,
    #[serde(alias = "hits_addend")]
    hits_addend: Option<Number<u64>>,
    #[serde(alias = "is_negative_hits")]
    is_negative_hits: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct JsonEntry {
    key: Option<String>,
    value: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct JsonOverride {
    #[serde(alias = "requests_per_unit")]
    requests_per_unit: Option<Number<u32>>,
    unit: Option<JsonUnit>,
    #[serde(alias = "unit_multiplier")]
    unit_multiplier: Option<Number<u32>>,
}

impl From<JsonDescriptor> for Descriptor {
    fn from(descriptor: JsonDescriptor) -> Self {
        let entries = descriptor.entries.into_iter().flat_map(|list| list.0);
        Self {
            entries: entries
                .map(|entry| Entry {
                    key: entry.key.unwrap_or_default(),
                    value: entry.value.unwrap_or_default(),
                })
                .collect(),
            limit: descriptor.limit.map(|Object(limit)| Override {
                requests: limit.requests_per_unit.map_or(0, |number| number.0),
                unit: limit.unit.and_then(|unit| unit.0),
                multiplier: limit.unit_multiplier.map(|number| number.0),
            }),
            hits: descriptor.hits_addend.map(|number| number.0),
            refund: descriptor.is_negative_hits.unwrap_or(false),
            ..Self::default()
        }
    }
}

/// An operator's request, whose descriptors are `k=v,k=v`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TextRequest {
    domain: String,
    descriptors: Vec<String>,
    /// The override that each descriptor comes with, as `100/minute`.
    limit: Option<String>,
}

pub(crate) fn request_of(domain: &str, descriptors: &[String]) -> Result<Request, Error> {
    let descriptors = descriptors.iter().map(|text| text.parse());
    let descriptors = descriptors.collect::<Result<Vec<_>, _>>()?;
    Ok(Request::new(domain, descriptors))
}

/// `takes_text` also accepts descriptors as `k=v,k=v`.
pub(crate) fn parse_request(body: &[u8], takes_text: bool) -> Result<Request, Failure> {
    // Windows tools put a byte-order mark first.
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    if body.iter().take(2).any(|byte| matches!(byte, 0 | 0xFF)) {
        return Err(Failure::malformed(
            "it looks like UTF-16, and JSON must be UTF-8",
        ));
    }
    if takes_text && let Ok(request) = serde_json::from_slice::<TextRequest>(body) {
        let limit = request.limit.as_deref().map(str::parse).transpose()?;
        return Ok(request_of(&request.domain, &request.descriptors)?.with_override(limit));
    }
    let Object::<JsonRequest>(request) = serde_json::from_slice(body).map_err(malformed)?;
    Ok(Request {
        domain: request.domain.unwrap_or_default(),
        descriptors: request
            .descriptors
            .into_iter()
            .flat_map(|list| list.0)
            .map(Descriptor::from)
            .collect(),
        hits: request.hits_addend.map_or(0, |number| number.0),
    })
}

fn malformed(error: serde_json::Error) -> Failure {
    let text = error.to_string();
    let place = format!(" at line {} column {}", error.line(), error.column());
    let cause = text.strip_suffix(&place).unwrap_or(&text);
    let cause = &cause[..cause.floor_char_boundary(LONGEST_CAUSE)];
    Failure::malformed(format!("{cause}{place}"))
}

/// A request as the admin API takes it. Addends are left out, as they name no counter.
pub(crate) fn request_json(request: &Request) -> Value {
    let descriptor = |descriptor: &Descriptor| {
        let entries = descriptor.entries.iter();
        let entries: Value = entries
            .map(|it| json!({ "key": it.key, "value": it.value }))
            .collect();
        let limit = descriptor.limit.map(|limit| {
            json!({
                "requestsPerUnit": limit.requests,
                "unit": limit.unit.map(Unit::wire_name),
                "unitMultiplier": limit.multiplier,
            })
        });
        json!({ "entries": entries, "limit": limit })
    };
    let descriptors: Value = request.descriptors.iter().map(descriptor).collect();
    json!({ "domain": request.domain, "descriptors": descriptors })
}

#[derive(Deserialize)]
#[serde(try_from = "Value", bound = "T: TryFrom<u64>")]
struct Number<T>(T);

impl<T: TryFrom<u64>> TryFrom<Value> for Number<T> {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let whole = |number: f64| {
            (number.fract() == 0.0 && (0.0..u64::MAX as f64).contains(&number))
                .then_some(number as u64)
        };
        let number = match &value {
            Value::String(text) => text.parse().ok().or_else(|| whole(text.parse().ok()?)),
            other => other.as_u64().or_else(|| whole(other.as_f64()?)),
        };
        let bits = 8 * size_of::<T>();
        number
            .and_then(|number| T::try_from(number).ok())
            .map(Self)
            .ok_or_else(|| format!("{value} is not a whole number from 0 to 2^{bits}-1"))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "Value")]
struct JsonUnit(Option<Unit>);

impl TryFrom<Value> for JsonUnit {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let unit = match value.as_str() {
            Some("UNKNOWN") => Some(None),
            Some(name) => Unit::ALL
                .into_iter()
                .find(|unit| unit.wire_name() == name)
                .map(Some),
            None => value
                .as_i64()
                .and_then(|number| number.try_into().ok())
                .map(Unit::from_wire),
        };
        unit.map(Self).ok_or_else(|| {
            let names = Unit::ALL.map(Unit::wire_name).join(", ");
            format!("{value} is not a unit; expected one of {names}")
        })
    }
}

/// Serde would also take a list for a struct.
struct Object<T>(T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Object<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct ObjectVisitor<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for ObjectVisitor<T> {
            type Value = T;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<T, A::Error> {
                T::deserialize(MapAccessDeserializer::new(fields))
            }
        }

        deserializer
            .deserialize_map(ObjectVisitor(PhantomData))
            .map(Self)
    }
}

/// Objects, of which no more than `MOST` are read.
struct List<T, const MOST: usize>(Vec<T>);

impl<'de, T: Deserialize<'de>, const MOST: usize> Deserialize<'de> for List<T, MOST> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self(Vec::new()))
    }
}

impl<'de, T: Deserialize<'de>, const MOST: usize> Visitor<'de> for List<T, MOST> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a list of objects")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(Object(item)) = items.next_element()? {
            if self.0.len() == MOST {
                let noun = if MOST == MAX_DESCRIPTORS {
                    "descriptors"
                } else {
                    "entries"
                };
                return Err(de::Error::custom(format!(
                    "the list has more than the limit of {MOST} {noun}"
                )));
            }
            self.0.push(item);
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{mutated, seeded};

    const CAMEL: &str = r#"{"domain":"d","hitsAddend":2,
        "descriptors":[{"entries":[{"key":"k","value":"v"}],
        "limit":{"requestsPerUnit":5,"unit":"HOUR","unitMultiplier":3},
        "hitsAddend":"7","isNegativeHits":true}]}"#;
    const SNAKE: &str = r#"{"domain":"d","hits_addend":"2",
        "descriptors":[{"entries":[{"key":"k","value":"v"}],
        "limit":{"requests_per_unit":5.0,"unit":3,"unit_multiplier":"3"},
        "hits_addend":7,"is_negative_hits":true}]}"#;

    fn parse(body: &str) -> Result<Request, Failure> {
        parse_request(body.as_bytes(), false)
    }

    #[test]
    fn every_spelling_gives_the_same_request() {
        let limit = Some(Override {
            requests: 5,
            unit: Some(Unit::Hour),
            multiplier: Some(3),
        });
        let expected = Request {
            hits: 2,
            ..Request::new(
                "d",
                [Descriptor {
                    limit,
                    ..Descriptor::new([("k", "v")]).refund(7)
                }],
            )
        };
        for body in [CAMEL, SNAKE, &format!("\u{feff}{CAMEL}")] {
            assert_eq!(parse(body).unwrap(), expected);
        }
        let counter = Descriptor {
            limit,
            ..Descriptor::new([("k", "v")])
        };
        assert_eq!(
            parse(&request_json(&Request::new("d", [counter.clone()])).to_string()).unwrap(),
            Request::new("d", [counter])
        );
    }

    #[test]
    fn a_mistake_is_named_with_its_place() {
        for (body, cause) in [
            (r#"{"domian":"d"}"#, "unknown field `domian`"),
            (
                r#"{"hitsAddend":-1}"#,
                "-1 is not a whole number from 0 to 2^32-1",
            ),
            (
                r#"{"descriptors":[{"limit":{"unit":"hour"}}]}"#,
                "expected one of SECOND",
            ),
            (r#"{"descriptors":[["a"]]}"#, "expected an object"),
            (
                &format!(
                    r#"{{"descriptors":[{}{{}}]}}"#,
                    "{},".repeat(MAX_DESCRIPTORS)
                ),
                "limit of 10000 descriptors",
            ),
        ] {
            let message = parse(body).unwrap_err().to_string();
            assert!(
                message.contains(cause) && message.contains("line 1 column"),
                "{message}"
            );
        }
    }

    #[test]
    fn fuzz_any_text_parses_or_gets_a_short_message() {
        proptest!(seeded(2_000), |(body in mutated(&[CAMEL.as_bytes(), SNAKE.as_bytes()]))| {
            let failure = parse_request(&body, true).err();
            prop_assert!(failure.is_none_or(|failure| failure.to_string().len() < 400));
        });
    }
}
