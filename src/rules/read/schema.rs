//! The JSON Schemas of a rule file and of an overlay, for editors.

use serde_json::{Value, json};

use super::fields::{FieldDef, KEY_FIELDS, LIMIT_FIELDS, RULE_FIELDS, TOP_FIELDS};
use crate::algorithm::Limit;

pub(crate) fn schema() -> Value {
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Headgate rules",
        "description": "One domain of rate-limit rules.",
        "type": "object",
        "required": ["domain"],
        "additionalProperties": false,
        "properties": properties(TOP_FIELDS),
        "definitions": definitions(),
    })
}

/// An item sets only the fields that it states, so none is required, and null puts a default back.
pub(crate) fn overlay_schema() -> Value {
    let mut fields = properties(RULE_FIELDS.iter().filter(|def| !def.is_identity));
    let wildcard = |help| json!({"type": "string", "minLength": 1, "description": help});
    fields = or_null(fields);
    fields["domain"] = wildcard("A wildcard on the domain's name. The default is *.");
    fields["rule"] = wildcard("A wildcard on a rule's path, as `headgate check` prints it.");
    fields["keys"] = properties(TOP_FIELDS)["keys"].take();
    let mut definitions = definitions();
    definitions["key"]["properties"] = or_null(properties(KEY_FIELDS));
    definitions["limit"] = json!({
        "type": "object",
        "additionalProperties": false,
        "properties": or_null(properties(LIMIT_FIELDS)),
    });
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Headgate overlay",
        "description": "Items that set fields on the rules of any source.",
        "type": "array",
        "items": {
            "type": "object",
            "anyOf": [{"required": ["rule"]}, {"propertyNames": {"enum": ["domain", "keys"]}}],
            "additionalProperties": false,
            "properties": fields,
        },
        "definitions": definitions,
    })
}

fn or_null(mut properties: Value) -> Value {
    for schema in properties
        .as_object_mut()
        .into_iter()
        .flat_map(|it| it.values_mut())
    {
        let help = schema.get("description").cloned().unwrap_or("".into());
        *schema = json!({"anyOf": [schema.take(), {"type": "null"}], "description": help});
    }
    properties
}

pub(crate) fn duration_schema() -> Value {
    json!({"type": "string", "pattern": r"^([0-9]*\.?[0-9]+(ns|us|µs|ms|s|m|h|d))+$"})
}

fn definitions() -> Value {
    let unlimited =
        json!({"required": ["unlimited"], "properties": {"unlimited": {"const": true}}});
    json!({
        "name": {"type": ["string", "number", "boolean"], "minLength": 1},
        "duration": duration_schema(),
        "flag": {"type": ["boolean", "null"]},
        "count": {
            "type": ["integer", "string"],
            "minimum": 0,
            "maximum": Limit::MAX_REQUESTS,
            "pattern": "^[0-9][0-9_]*$",
        },
        "key": {
            "type": "object",
            "additionalProperties": false,
            "properties": properties(KEY_FIELDS),
        },
        "descriptors": {
            "description": "The rules for the next entry of a descriptor.",
            "type": ["array", "null"],
            "items": {"$ref": "#/definitions/descriptor"},
        },
        "descriptor": {
            "type": "object",
            "required": ["key"],
            "additionalProperties": false,
            "not": {
                "required": ["rate_limit", "rate_limits"],
                "properties": {"rate_limit": {"type": "object"}, "rate_limits": {"type": "array"}},
            },
            "dependencies": {"match": ["value"]},
            "properties": properties(RULE_FIELDS),
        },
        "limit": {
            "type": "object",
            "additionalProperties": false,
            "if": {"anyOf": [unlimited, {"required": ["in_flight"]}]},
            "then": {"not": {"required": ["unit"]}},
            "else": {"required": ["unit"]},
            "properties": properties(LIMIT_FIELDS),
        },
    })
}

fn properties<'t, T: 't>(table: impl IntoIterator<Item = &'t FieldDef<T>>) -> Value {
    let mut properties = json!({});
    for def in table {
        properties[def.name] = (def.schema)();
        if let Some(help) = def.help {
            properties[def.name]["description"] = help.into();
        }
    }
    properties
}
