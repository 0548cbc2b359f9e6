//! Parses a file, and names the usual reasons why one is not what Envoy would get.

use std::cell::LazyCell;

use super::node::Node;
use crate::{
    rules::File,
    yaml::{
        self, Bounds, Depth, Diagnostic, Origin, Position, Problem, SyntaxError, Text, Value, Yaml,
    },
};

pub(crate) const MAX_FILE_BYTES: usize = 128 << 20;

const MAX_NESTING: usize = 200;
const BOUNDS: Bounds = Bounds {
    // A dump of 50 MB with no white space has about five million.
    nodes: 16_000_000,
    nesting: MAX_NESTING,
    depth: Depth(MAX_NESTING, "levels"),
};

const UNRENDERED: &str = "this is a Helm template that was never rendered; \
    give the output of `helm template`";

/// A text with one of these is meant for Envoy.
const ENVOY_FIELDS: [&str; 10] = [
    "static_resources",
    "staticResources",
    "dynamic_resources",
    "dynamicResources",
    "filter_chains",
    "filterChains",
    "virtual_hosts",
    "virtualHosts",
    "dynamic_listeners",
    "configPatches",
];

pub(super) fn decode(file: &File) -> Result<(Origin, Text<'_>), Diagnostic> {
    Ok((Origin::whole(&file.name), file.text(MAX_FILE_BYTES)?))
}

pub(super) fn parse<'t>(origin: &Origin, text: &'t Text<'t>) -> Result<Vec<Yaml<'t>>, Diagnostic> {
    let mistake = |at, message: &dyn std::fmt::Display| Diagnostic::new(&origin.place(at), message);
    yaml::parse(text, BOUNDS).map_err(|SyntaxError { at, problem }| {
        let source = &*text.content;
        if !matches!(problem, Problem::Other { .. }) {
            mistake(at, &problem)
        } else if let Some(line) = template_line(source) {
            mistake(Position::new(line, 1), &UNRENDERED)
        } else if is_cut_short(source, at) {
            let message = format!("the file is cut short; save it again, whole ({problem})");
            mistake(Position::of(source, source.trim_end().len()), &message)
        } else {
            mistake(at, &problem)
        }
    })
}

fn is_template(text: &str) -> bool {
    let starts = [
        ".",
        "$",
        "if ",
        "range ",
        "with ",
        "include ",
        "template ",
        "end",
    ];
    text.split("{{").skip(1).any(|action| {
        let action = action.trim_start_matches(['-', ' ']);
        action.contains("}}") && starts.iter().any(|start| action.starts_with(start))
    })
}

fn template_line(source: &str) -> Option<usize> {
    let is_live = |line: &str| !line.trim_start().starts_with('#') && is_template(line);
    let lines = (!is_json(source)).then(|| source.lines());
    lines?.position(is_live).map(|index| index + 1)
}

fn is_json(source: &str) -> bool {
    let source = source.trim_start();
    source.starts_with(['{', '[']) && !source.starts_with("{{")
}

/// JSON that leaves something open, or YAML that fails on a last line that has no end.
fn is_cut_short(source: &str, failure: Position) -> bool {
    if !is_json(source) {
        return !source.ends_with('\n') && failure.line as usize >= source.lines().count();
    }
    let (mut depth, mut in_string) = (0_i64, false);
    let mut bytes = source.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => in_string = !in_string,
            b'\\' if in_string => _ = bytes.next(),
            b'{' | b'[' if !in_string => depth += 1,
            b'}' | b']' if !in_string => depth -= 1,
            _ => {}
        }
    }
    depth > 0
}

/// A template can be valid YAML: `{{ .x }}` is a mapping whose key is a mapping.
pub(super) fn ensure_rendered(node: Node) -> Result<(), Diagnostic> {
    let is_action = |yaml: &Yaml| match &yaml.value {
        Value::Map(items) => {
            matches!(items.first(), Some(name) if name.text().is_none() && !name.is_null())
        }
        Value::Plain(text) | Value::Quoted(text) => {
            // Other programs' templates may stand in a body or a script.
            let is_helms = || {
                [".Values", ".Release", ".Chart", "include \""]
                    .iter()
                    .any(|it| text.contains(it))
            };
            text.contains("{{") && !text.contains('\n') && is_helms()
        }
        Value::List(_) | Value::Null => false,
    };
    match node.descendant(&is_action) {
        Some(action) => Err(Diagnostic::new(&action.place(), UNRENDERED)),
        None => Ok(()),
    }
}

/// The files for Envoy that a text's ConfigMaps hold.
pub(super) fn embedded<'y>(
    origin: &Origin,
    text: &Text,
    documents: &'y [Yaml<'y>],
) -> Vec<(Origin, Text<'y>)> {
    let lines = LazyCell::new(|| Vec::from_iter(text.content.lines()));
    let mut files = Vec::new();
    for resource in documents.iter().flat_map(yaml::resources) {
        if resource.get("kind").and_then(Yaml::text) != Some("ConfigMap") {
            continue;
        }
        for file in resource
            .get("data")
            .and_then(Yaml::pairs)
            .unwrap_or_default()
        {
            let content = file.value.text().unwrap_or_default();
            if ENVOY_FIELDS.iter().any(|name| has_field(content, name)) {
                let text = yaml::decode(content.as_bytes());
                files.push((yaml::origin_of(&file, &lines, origin), text));
            }
        }
    }
    files
}

fn has_field(text: &str, name: &str) -> bool {
    let mut followers = text.split(name).skip(1);
    followers.any(|rest| rest.trim_start_matches('"').starts_with(':'))
}
