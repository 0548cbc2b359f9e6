//! Takes rule files out of Kubernetes ConfigMaps, so that they can be checked before they ship.

use super::document::{domains, parse};
use crate::{
    rules::{LoadOptions, YAML_BOUNDS, spec::Draft},
    yaml::{self, Origin, Pair, Text, Yaml, is_resource, origin_of},
};

/// A text with one of these at its top level is meant as rules.
const RULE_FILE_FIELDS: [&str; 3] = ["domain", "descriptors", "apilimits"];

/// Reads each ConfigMap that holds rules. A manifest's other resources are skipped.
pub(super) fn read<'y>(
    text: &Text,
    documents: &'y [Yaml<'y>],
    origin: &Origin,
    options: &LoadOptions,
    draft: &mut Draft,
) {
    let lines: Vec<_> = text.content.lines().collect();
    for document in documents {
        if is_resource(document) {
            for each in yaml::resources(document) {
                resource(each, &lines, origin, options, draft);
            }
        } else {
            domains(std::slice::from_ref(document), origin, draft);
        }
    }
}

fn resource(
    document: &Yaml,
    lines: &[&str],
    origin: &Origin,
    options: &LoadOptions,
    draft: &mut Draft,
) {
    if document.get("kind").and_then(Yaml::text) != Some("ConfigMap") {
        return;
    }
    let data = document.get("data").and_then(Yaml::pairs);
    let files = data.unwrap_or_default();
    if !files.iter().any(|file| is_meant_as_rules(&text_of(file))) {
        return;
    }
    let binary = document.get("binaryData").and_then(Yaml::pairs);
    for file in &binary.unwrap_or_default() {
        let message = "the server would read this file too, but `binaryData` is not checked; \
            move it to `data`";
        draft.diagnostics.warn(&origin.place(file.name.at), message);
    }
    // The server would read every file of the volume, except its overlay.
    let overlay = options
        .overlay_path
        .as_ref()
        .and_then(|it| it.file_name()?.to_str());
    for file in files
        .iter()
        .filter(|it| overlay.is_none() || it.name.text() != overlay)
    {
        let text = text_of(file);
        let origin = origin_of(file, lines, origin);
        if file.value.text().is_none() && !file.value.is_null() {
            let message = "a ConfigMap's file must be text; put a `|` after its name and colon";
            draft
                .diagnostics
                .error(&origin.place(file.name.at), message);
        } else if let Some(documents) = parse(&text, &origin, &mut draft.diagnostics) {
            domains(&documents, &origin, draft);
        }
    }
}

fn text_of<'y>(file: &Pair<'y, '_>) -> Text<'y> {
    let content = match file.value.text() {
        Some(text) => text,
        // Rules with no `|` before them are still meant as rules.
        None if file.value.get("domain").is_some() => "domain:",
        None => "",
    };
    Text {
        content: content.into(),
        lossy: false,
    }
}

fn is_meant_as_rules(text: &Text) -> bool {
    let Ok(documents) = yaml::parse(text, YAML_BOUNDS) else {
        // With no tree to look at, a field's name at the start of a line will do.
        let starts_field = |line: &str| {
            let line = line.trim_start_matches(['{', ' ', '\t', '"']);
            RULE_FILE_FIELDS.iter().any(|name| line.starts_with(name))
        };
        return text.content.lines().any(starts_field);
    };
    let has_field = |document: &Yaml| RULE_FILE_FIELDS.iter().any(|it| document.get(it).is_some());
    documents.iter().any(has_field)
}
