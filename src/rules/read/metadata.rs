//! Reads a rule's `metadata` as JSON.

use serde_json::{Map, Number, Value as Json};

use super::{
    fields::{Field, Reader},
    scalar,
    yaml::{Value, Yaml},
};

/// Envoy refuses replies that nest past 100 messages, and a level of metadata takes three.
const MAX_DEPTH: usize = 24;

pub(super) fn read(reader: &mut Reader, field: Field) -> Option<Map<String, Json>> {
    if let Json::Object(fields) = json(reader, field.value, 0) {
        return Some(fields);
    }
    reader.expected(field, "a mapping");
    None
}

fn json(reader: &mut Reader, node: &Yaml, depth: usize) -> Json {
    if depth > MAX_DEPTH {
        let message =
            format!("`metadata` is nested too deep: the depth limit is {MAX_DEPTH} levels");
        reader.error(node, message);
        return Json::Null;
    }
    match &node.value {
        Value::Null => Json::Null,
        Value::Quoted(text) => text.as_ref().into(),
        Value::Plain(text) => typed(text),
        Value::List(items) => {
            let items = items.iter().map(|item| json(reader, item, depth + 1));
            items.collect()
        }
        Value::Map(_) => Json::Object(object(reader, node, depth)),
    }
}

/// An unquoted scalar. Every number is a double, as in protobuf's `Struct`.
fn typed(text: &str) -> Json {
    if let Some(flag) = scalar::boolean(text) {
        return flag.into();
    }
    let number = match scalar::integer(text) {
        Some(whole) => Some(whole as f64),
        None => text.parse().ok(),
    };
    match number.and_then(Number::from_f64) {
        Some(number) => number.into(),
        None => text.into(),
    }
}

fn object(reader: &mut Reader, node: &Yaml, depth: usize) -> Map<String, Json> {
    let mut fields = Map::new();
    for entry in node.entries().unwrap_or_default() {
        let Some(name) = entry.name.text() else {
            let found = entry.name.describe();
            let message = format!("a name in `metadata` must be text, but this is {found}");
            reader.error(entry.name, message);
            continue;
        };
        fields.insert(name.into(), json(reader, entry.value, depth + 1));
    }
    fields
}
