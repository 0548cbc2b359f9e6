//! Reads the small values of a test file.

use std::{ops::RangeInclusive, str::FromStr};

use serde_json::Value as Json;

use crate::{
    envoy::Metadata,
    model::Descriptor,
    yaml::{Field, Fields, Reader, Value, Yaml},
};

pub(super) fn parsed<T: FromStr>(reader: &mut Reader, field: Field, wanted: &str) -> Option<T> {
    let value = field.value.text().and_then(|it| it.parse().ok());
    if value.is_none() {
        let (name, found) = (field.name, field.value.describe());
        reader.error(
            field.value,
            format!("`{name}` is {found}, but must be {wanted}"),
        );
    }
    value
}

pub(super) fn count_within(
    reader: &mut Reader,
    field: Field,
    range: RangeInclusive<u64>,
) -> Option<u64> {
    let count = reader.count(field)?;
    if !range.contains(&count) {
        reader.expected(field, &format!("from {} to {}", range.start(), range.end()));
    }
    range.contains(&count).then_some(count)
}

/// One text, or a list of them.
pub(super) fn scalars(reader: &mut Reader, field: Option<Field>) -> Vec<String> {
    let Some(field) = field else {
        return Vec::new();
    };
    let items = match &field.value.value {
        Value::List(items) => items,
        _ => std::slice::from_ref(field.value),
    };
    let texts = items
        .iter()
        .filter_map(|item| reader.text(field.with_value(item)));
    texts.map(Into::into).collect()
}

/// A mapping whose names are free. Each value is a field of the mapping's own name.
pub(super) fn pairs<'y>(reader: &mut Reader, field: Field<'y>) -> Vec<(&'y str, Field<'y>)> {
    let Some(pairs) = field.value.pairs() else {
        reader.expected(field, "a mapping");
        return Vec::new();
    };
    let mut named: Vec<(&str, Field)> = Vec::new();
    for pair in pairs {
        match pair.name.text() {
            Some(name) if !pair.value.is_null() => {
                named.retain(|(earlier, _)| *earlier != name);
                named.push((name, field.with_value(pair.value)));
            }
            _ => reader.error(
                pair.name,
                format!(
                    "each entry of `{}` needs a name, a colon, a space and a value",
                    field.name
                ),
            ),
        }
    }
    named
}

pub(super) fn headers(reader: &mut Reader, field: Option<Field>) -> Vec<(String, String)> {
    let mut headers = Vec::new();
    for (name, values) in field.map(|it| pairs(reader, it)).unwrap_or_default() {
        if http::HeaderName::try_from(name).is_err() {
            reader.error(values.value, format!("`{name}` cannot be a header's name"));
        }
        headers.extend(
            scalars(reader, Some(values))
                .into_iter()
                .map(|value| (name.into(), value)),
        );
    }
    headers
}

pub(super) fn metadata(reader: &mut Reader, field: Option<Field>) -> Metadata {
    let mut metadata = Metadata::new();
    for (namespace, fields) in field.map(|it| pairs(reader, it)).unwrap_or_default() {
        if fields.value.pairs().is_none() {
            reader.expected(
                fields,
                "a mapping from each namespace to its fields, as in `{auth: {user: alice}}`",
            );
        }
        metadata.insert(namespace.into(), json(fields.value));
    }
    metadata
}

fn json(node: &Yaml) -> Json {
    match &node.value {
        Value::Null => Json::Null,
        Value::Quoted(text) => text.as_ref().into(),
        Value::Plain(text) => serde_json::from_str(text).unwrap_or_else(|_| text.as_ref().into()),
        Value::List(items) => items.iter().map(json).collect(),
        Value::Map(_) => {
            let pairs = node.pairs().into_iter().flatten();
            pairs
                .filter_map(|it| Some((it.name.text()?, json(it.value))))
                .collect()
        }
    }
}

/// An empty text is the descriptor with no entries.
pub(super) fn descriptor(reader: &mut Reader, field: Field) -> Option<Descriptor> {
    let text = reader.text(field)?;
    if text.is_empty() {
        return Some(Descriptor::default());
    }
    text.parse()
        .map_err(|cause| reader.error(field.value, cause))
        .ok()
}

/// A list that must have an item.
pub(super) fn items<'y>(
    reader: &mut Reader,
    owner: &Yaml,
    fields: &Fields<'y>,
    name: &str,
) -> &'y [Yaml<'y>] {
    let items = reader.list(fields.get(name));
    let is_reported = fields.is_misspelt(name)
        || fields
            .get(name)
            .is_some_and(|it| !matches!(it.value.value, Value::List(_)));
    if items.is_empty() && !is_reported {
        reader.error(owner, format!("`{name}` is missing or empty"));
    }
    items
}
