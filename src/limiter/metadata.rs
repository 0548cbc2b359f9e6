//! The dynamic metadata of a reply.

use serde_json::{Map, Value, json};

use crate::model::{Descriptor, Request};

/// The request as the reference echoes it, with the metadata of the rules that passed.
pub(super) fn echo<'a>(
    request: &Request,
    passed: impl Iterator<Item = &'a Map<String, Value>>,
) -> Map<String, Value> {
    let mut fields = Map::new();
    fields.insert("domain".into(), request.domain.as_str().into());
    fields.insert(
        "descriptors".into(),
        request.descriptors.iter().map(descriptor).collect(),
    );
    if request.hits != 0 {
        fields.insert("hitsAddend".into(), request.hits.into());
    }
    let mut merged = Map::new();
    passed.for_each(|metadata| merge(&mut merged, metadata));
    if !merged.is_empty() {
        fields.insert("metadata".into(), merged.into());
    }
    fields
}

fn descriptor(descriptor: &Descriptor) -> Value {
    let mut fields =
        json!({ "entries": descriptor.entries.iter().map(ToString::to_string).collect::<Value>() });
    if let Some(limit) = descriptor.limit {
        // Protobuf's text format, which leaves zeros out.
        let parts = [
            (limit.requests != 0).then(|| format!("requests_per_unit:{}", limit.requests)),
            limit.unit.map(|unit| format!("unit:{}", unit.wire_name())),
            limit
                .multiplier
                .map(|multiplier| format!("unit_multiplier:{{value:{multiplier}}}")),
        ];
        fields["limit"] = parts
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(" ")
            .into();
    }
    if let Some(hits) = descriptor.hits {
        fields["hitsAddend"] = hits.into();
    }
    fields
}

/// A deep merge in which the first value wins.
fn merge(into: &mut Map<String, Value>, from: &Map<String, Value>) {
    for (name, value) in from {
        match (into.get_mut(name), value) {
            (None, _) => _ = into.insert(name.clone(), value.clone()),
            (Some(Value::Object(into)), Value::Object(from)) => merge(into, from),
            (Some(_), _) => {}
        }
    }
}
