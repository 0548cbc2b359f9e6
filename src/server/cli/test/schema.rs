//! The fields of a test file, for its reader and for its JSON Schema.

use serde_json::{Map, Value, json};

use super::suite::MOST_TIMES;
use crate::{model::Unit, rules::duration_schema, yaml::MappingFields};

pub(super) const FILE: MappingFields = MappingFields {
    name: "a test file",
    fields: &["rules", "overlay", "envoy", "envoy_version", "env", "tests"],
};
pub(super) const TEST: MappingFields = MappingFields {
    name: "a test",
    fields: &["name", "start", "steps"],
};
pub(super) const STEP: MappingFields = MappingFields {
    name: "a step",
    fields: &[
        "request",
        "domain",
        "descriptors",
        "wait",
        "times",
        "every",
        "addend",
        "refund",
        "limit",
        "metadata",
        "response",
        "expect",
    ],
};
pub(super) const DESCRIPTOR: MappingFields = MappingFields {
    name: "a descriptor",
    fields: &["descriptor", "addend", "refund", "limit"],
};
pub(super) const LIMIT: MappingFields = MappingFields {
    name: "`limit`",
    fields: &["requests_per_unit", "unit"],
};
pub(super) const REQUEST: MappingFields = MappingFields {
    name: "`request`",
    fields: &["method", "host", "path", "headers", "address", "via"],
};
pub(super) const RESPONSE: MappingFields = MappingFields {
    name: "`response`",
    fields: &["status", "headers", "metadata", "after"],
};
pub(super) const EXPECT: MappingFields = MappingFields {
    name: "`expect`",
    fields: &[
        "allowed",
        "refused",
        "trial_refused",
        "retry_after",
        "refused_by",
        "remaining",
        "sends",
        "sends_after",
    ],
};

pub(crate) fn schema() -> Value {
    let mut schema = object(&FILE, &["rules", "tests"]);
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "Headgate tests".into();
    schema
}

fn object(layout: &MappingFields, required: &[&str]) -> Value {
    let described = layout.fields.iter().map(|name| {
        let (mut schema, help) = field(name);
        schema["description"] = help.into();
        (name.to_string(), schema)
    });
    json!({
        "type": "object",
        "required": required,
        "minProperties": 1,
        "additionalProperties": false,
        "properties": Map::from_iter(described),
    })
}

fn list(items: Value) -> Value {
    json!({"type": "array", "minItems": 1, "items": items})
}

fn step() -> Value {
    let mut step = object(&STEP, &[]);
    step["oneOf"] = json!([
        {"required": ["wait"], "maxProperties": 1},
        {"required": ["request"]},
        {"required": ["domain", "descriptors"]},
    ]);
    step
}

/// A name means the same wherever it stands.
fn field(name: &str) -> (Value, &'static str) {
    let text = || json!({"type": "string", "minLength": 1});
    let scalar = || json!({"type": ["string", "number", "boolean"]});
    let one_or_more = |one: Value| json!({"anyOf": [one, list(one.clone())]});
    let count = || json!({"type": "integer", "minimum": 0});
    let duration = || json!({"anyOf": [duration_schema(), {"const": 0}]});
    let sent = || json!({"type": "array", "items": {"type": "string"}});
    let may_be_empty = |mut schema: Value| {
        schema["minProperties"] = 0.into();
        schema
    };
    match name {
        "rules" => (
            one_or_more(text()),
            "Rule files, or folders of them. Paths are relative to this file.",
        ),
        "overlay" => (text(), "An overlay to apply to the rules."),
        "envoy" => (
            one_or_more(text()),
            "Envoy's configuration, for steps with a request.",
        ),
        "envoy_version" => (scalar(), "The version of that Envoy, such as 1.39."),
        "env" => (
            json!({"type": "object", "additionalProperties": scalar()}),
            "The server's variables.",
        ),
        "tests" => (
            list(object(&TEST, &["name", "steps"])),
            "Each starts with empty counters.",
        ),
        "name" => (scalar(), "What the test shows."),
        "start" => (
            text(),
            "The time at which it starts, as in 2027-01-31T23:00:00Z.",
        ),
        "steps" => (
            list(step()),
            "They run in order, up to the first that fails.",
        ),
        "wait" => (duration(), "Moves the clock on."),
        "domain" => (scalar(), "The domain of the descriptors."),
        "descriptors" => (
            list(json!({"anyOf": [text(), object(&DESCRIPTOR, &["descriptor"])]})),
            "The descriptors of one call, each as key=value,key=value.",
        ),
        "descriptor" => (text(), "As key=value,key=value."),
        "times" => (
            json!({"type": "integer", "minimum": 1, "maximum": MOST_TIMES}),
            "How often it is sent.",
        ),
        "every" => (duration(), "The time between one and the next."),
        "addend" => (count(), "How many hits it counts as."),
        "refund" => (count(), "How many hits it gives back."),
        "limit" => (
            object(&LIMIT, LIMIT.fields),
            "An override, as Envoy sends it.",
        ),
        "requests_per_unit" => (count(), "Hits allowed in a window."),
        "unit" => (
            json!({"anyOf": [{"enum": Unit::ALL.map(Unit::name)}, text()]}),
            "The window.",
        ),
        "request" => (
            may_be_empty(object(&REQUEST, &[])),
            "An HTTP request, which goes through Envoy's configuration.",
        ),
        "method" => (text(), "The default is GET."),
        "host" => (text(), "The default is localhost."),
        "path" => (
            json!({"type": "string", "pattern": "^/"}),
            "With its query. The default is /.",
        ),
        "headers" => (
            json!({"type": "object", "additionalProperties": one_or_more(scalar())}),
            "A list repeats a header.",
        ),
        "address" => (
            text(),
            "The address that connects to Envoy. The default is 127.0.0.1.",
        ),
        "via" => (
            one_or_more(scalar()),
            "A listener's name or port, or a route's or a cluster's name.",
        ),
        "metadata" => (
            json!({"type": "object", "additionalProperties": {"type": "object"}}),
            "What filters such as Lua would write, by namespace.",
        ),
        "response" => (
            may_be_empty(object(&RESPONSE, &[])),
            "What the application answers, if the request is allowed.",
        ),
        "status" => (
            json!({"type": "integer", "minimum": 100, "maximum": 599}),
            "The default is 200.",
        ),
        "after" => (
            duration(),
            "How long the response takes. Later steps go on meanwhile.",
        ),
        "expect" => (object(&EXPECT, &[]), "What must come of the step."),
        "allowed" => (count(), "How many of its requests are allowed."),
        "refused" => (count(), "How many are refused."),
        "trial_refused" => (
            count(),
            "How many are allowed, and would be refused by trial limits.",
        ),
        "retry_after" => (duration(), "The wait of the last one."),
        "refused_by" => (
            scalar(),
            "What refuses the last one: a rule's path, a limit's name, or a limit as in `3 per hour`.",
        ),
        "remaining" => (count(), "What the last one leaves of its tightest limit."),
        "sends" => (
            sent(),
            "Every descriptor of the last one before the response, in order.",
        ),
        "sends_after" => (
            sent(),
            "Every descriptor of the last one after the response, in order.",
        ),
        _ => (json!({"not": {}}), ""),
    }
}
