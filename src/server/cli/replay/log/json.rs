//! The values of a line of JSON, read without copying them.

use std::{borrow::Cow, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{IgnoredAny, MapAccess, SeqAccess, Visitor},
};

use super::cause::Cause;
use crate::{
    model::{Micros, SECOND},
    server::cli::offline::LATEST_TIME,
};

/// A value as text. `None` for null, a list and an object.
#[derive(Default)]
pub(super) struct Scalar<'l>(pub Option<Cow<'l, str>>);

impl<'l: 'a, 'a> Deserialize<'l> for Scalar<'a> {
    fn deserialize<D: Deserializer<'l>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ScalarVisitor).map(Scalar)
    }
}

struct ScalarVisitor;

impl<'l> Visitor<'l> for ScalarVisitor {
    type Value = Option<Cow<'l, str>>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("any value")
    }

    fn visit_borrowed_str<E>(self, text: &'l str) -> Result<Self::Value, E> {
        Ok(Some(text.into()))
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(Some(text.to_owned().into()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Self::Value, E> {
        Ok(Some(itoa::Buffer::new().format(number).to_owned().into()))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Self::Value, E> {
        Ok(Some(number.to_string().into()))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Self::Value, E> {
        Ok(Some(number.to_string().into()))
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Self::Value, E> {
        Ok(Some(flag.to_string().into()))
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_seq<A: SeqAccess<'l>>(self, items: A) -> Result<Self::Value, A::Error> {
        IgnoredAny.visit_seq(items).map(|_| None)
    }

    fn visit_map<A: MapAccess<'l>>(self, fields: A) -> Result<Self::Value, A::Error> {
        IgnoredAny.visit_map(fields).map(|_| None)
    }
}

/// The error's own text may quote the line.
pub(super) fn syntax_cause(error: &serde_json::Error) -> Cause {
    match error.is_eof() {
        true => "the JSON is cut short".into(),
        false => format!(
            "this is not one JSON object, from column {}",
            error.column()
        )
        .into(),
    }
}

/// Unix seconds, or RFC 3339.
pub(super) fn time(text: &str) -> Result<Micros, Cause> {
    let micros = match text.parse::<f64>() {
        Ok(seconds) => (seconds * SECOND as f64).round(),
        Err(_) => {
            let time = text.parse::<jiff::Timestamp>();
            let unknown =
                "the time is neither Unix seconds nor RFC 3339 with an offset, from 1970 to 2199";
            time.map_err(|_| unknown)?.as_microsecond() as f64
        }
    };
    match (0.0..LATEST_TIME as f64).contains(&micros) {
        true => Ok(micros as Micros),
        false => Err("the time is not from 1970 to 2199; a number must be in seconds".into()),
    }
}
