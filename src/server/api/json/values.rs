//! The values of the proto3 JSON mapping, where they differ from what serde reads by itself.

use std::{fmt, marker::PhantomData};

use serde::{
    Deserialize, Deserializer,
    de::{self, MapAccess, SeqAccess, Visitor, value::MapAccessDeserializer},
};
use serde_json::Value;

use crate::model::{Unit, request::MAX_DESCRIPTORS};

#[derive(Deserialize)]
#[serde(try_from = "Value", bound = "T: TryFrom<u64>")]
pub(super) struct Number<T>(pub T);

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
pub(super) struct JsonUnit(pub Option<Unit>);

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
pub(super) struct Object<T>(pub T);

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
pub(super) struct List<T, const MOST: usize>(pub Vec<T>);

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
