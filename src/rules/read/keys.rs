//! Reads a domain's `keys`.

use super::fields::{Field, Fields, Reader, Shape};
use crate::rules::{Place, keys::KeyOptions};

pub(in crate::rules) const KEY: Shape = Shape {
    name: "an entry of `keys`",
    fields: &[
        "ipv4_prefix",
        "ipv6_prefix",
        "lowercase",
        "normalize_path",
        "secret",
    ],
};

/// One entry of `keys`.
pub(in crate::rules) struct StatedKey<'y> {
    pub place: Place,
    pub name: &'y str,
    fields: Fields<'y>,
}

pub(in crate::rules) fn read<'y>(
    reader: &mut Reader,
    field: Option<Field<'y>>,
) -> Vec<StatedKey<'y>> {
    let Some(field) = field else {
        return Vec::new();
    };
    let Some(entries) = field.value.entries() else {
        let example = "a mapping from each key to its options, as in `email: {lowercase: true}`";
        reader.expected(field, example);
        return Vec::new();
    };
    let mut keys: Vec<StatedKey> = Vec::new();
    let mut positions = foldhash::HashMap::default();
    for entry in entries {
        let Some(name) = entry.name.text().filter(|name| !name.is_empty()) else {
            reader.error(entry.name, "a name in `keys` must be a descriptor's key");
            continue;
        };
        let Some(fields) = reader.mapping(entry.value, &KEY, &[]) else {
            continue;
        };
        let key = StatedKey {
            place: reader.place(entry.name),
            name,
            fields,
        };
        let (position, was_merged) = *positions
            .entry(name)
            .or_insert((keys.len(), entry.is_merged));
        if position == keys.len() {
            keys.push(key);
            continue;
        }
        // Letting the last one win could drop a `secret`.
        if !was_merged {
            let message = format!("`{name}` is repeated in `keys`; give all its options at once");
            reader.error(entry.name, message);
        }
        keys[position] = key;
    }
    keys
}

impl StatedKey<'_> {
    /// Sets the options that are stated, and leaves the others.
    pub fn set(&self, reader: &mut Reader, options: &mut KeyOptions) {
        for field in self.fields.iter() {
            match field.name {
                "ipv4_prefix" => options.ipv4_prefix = prefix(reader, field, 32, 24),
                "ipv6_prefix" => options.ipv6_prefix = prefix(reader, field, 128, 64),
                "lowercase" => options.lowercase = reader.flag(field).unwrap_or(false),
                "normalize_path" => options.normalize_path = reader.flag(field).unwrap_or(false),
                // After a mistake here, the other messages must still not show the values.
                "secret" => options.secret = reader.flag(field).unwrap_or(!field.value.is_null()),
                _ => {}
            }
        }
        options.secret |= self.fields.is_misspelt("secret");
    }
}

fn prefix(reader: &mut Reader, field: Field, longest: u8, usual: u8) -> Option<u8> {
    let length = field.value.text().and_then(|text| text.trim().parse().ok());
    let length = length.filter(|length| *length <= longest);
    if length.is_none() {
        let wanted = format!("a number of bits from 0 to {longest}, with no `/`, such as {usual}");
        reader.expected(field, &wanted);
    }
    length
}
