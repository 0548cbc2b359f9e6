//! The JSON Schema of a rule file, for editors.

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

fn definitions() -> Value {
    let unlimited =
        json!({"required": ["unlimited"], "properties": {"unlimited": {"const": true}}});
    json!({
        "name": {"type": ["string", "number", "boolean"], "minLength": 1},
        "duration": {"type": "string", "pattern": r"^([0-9]*\.?[0-9]+(ns|us|µs|ms|s|m|h|d))+$"},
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

fn properties<T>(table: &[FieldDef<T>]) -> Value {
    let mut properties = json!({});
    for def in table {
        properties[def.name] = (def.schema)();
        if let Some(help) = def.help {
            properties[def.name]["description"] = help.into();
        }
    }
    properties
}
