//! Reads a rule file into specs, reporting each mistake and carrying on.

mod catalog;
mod encoding;
pub(super) mod fields;
pub(super) mod keys;
mod manifest;
mod metadata;
pub(super) mod rule;
mod scalar;
mod syntax;
mod times;
pub(super) mod yaml;

use self::{
    encoding::Text,
    fields::{Origin, Reader, Shape},
    yaml::Yaml,
};
use super::{Diagnostics, File, LoadOptions, MAX_FILE_BYTES, Place, load::Draft, spec};

pub(super) const DOCUMENT: Shape = Shape {
    name: "the top level",
    // Envoy Gateway writes the `name` of its xDS resource, which means nothing here.
    fields: &["domain", "keys", "descriptors", "name"],
};
/// A field that belongs to another of these is only a warning, as the reference ignores it.
const SHAPES: &[&Shape] = &[&rule::RULE, &rule::LIMIT, &DOCUMENT];

/// Adds a file's domains to the draft.
pub(super) fn file(file: &File, options: &LoadOptions, draft: &mut Draft) {
    let Some(text) = decode(file, &mut draft.diagnostics) else {
        return;
    };
    let origin = Origin::whole(&file.name);
    let Some(documents) = parse(&text, &origin, &mut draft.diagnostics) else {
        return;
    };
    if options.reads_manifests && documents.iter().any(manifest::is_resource) {
        manifest::read(&text, &documents, &origin, options, draft);
    } else {
        domains(&documents, &origin, draft);
    }
}

pub(super) fn decode<'f>(file: &'f File, diagnostics: &mut Diagnostics) -> Option<Text<'f>> {
    if file.bytes.len() > MAX_FILE_BYTES {
        let limit = MAX_FILE_BYTES >> 20;
        diagnostics.error(
            &Place::whole(file.name.as_str()),
            format!("the file is too large: the size limit is {limit} MiB"),
        );
        return None;
    }
    Some(encoding::decode(&file.bytes))
}

/// The documents that are not empty.
pub(super) fn parse<'t>(
    text: &'t Text<'t>,
    origin: &Origin,
    diagnostics: &mut Diagnostics,
) -> Option<Vec<Yaml<'t>>> {
    match yaml::parse(text) {
        Ok(mut documents) => {
            documents.retain(|document| !document.is_null());
            Some(documents)
        }
        Err(error) => {
            diagnostics.error(&origin.place(error.at), error.problem);
            None
        }
    }
}

fn domains<'y>(documents: &'y [Yaml<'y>], origin: &Origin, draft: &mut Draft) {
    if documents.is_empty() {
        let place = Place::whole(origin.file.clone());
        draft.diagnostics.warn(&place, "the file holds no domain");
    }
    let reader = &mut Reader::new(origin, &mut draft.diagnostics);
    for document in documents {
        if manifest::is_resource(document) {
            reader.error(
                document,
                "this is a Kubernetes resource, not a rule file; mount a ConfigMap as a volume",
            );
        } else if catalog::is_catalog(document) {
            let domain = catalog::read(reader, document);
            draft.keys.extend(domain.as_ref().map(catalog::method_key));
            draft.domains.extend(domain);
        } else {
            let domain = domain(reader, document, &mut draft.keys);
            draft.domains.extend(domain);
        }
    }
}

fn domain<'y>(
    reader: &mut Reader,
    node: &'y Yaml<'y>,
    all_keys: &mut Vec<spec::Key>,
) -> Option<spec::Domain> {
    let fields = reader.mapping(node, &DOCUMENT, SHAPES)?;
    let name = reader.required(node, &fields, "domain").unwrap_or_default();
    for key in keys::read(reader, fields.get("keys")) {
        let mut spec = spec::Key {
            place: key.place.clone(),
            domain: name.into(),
            name: key.name.into(),
            options: Default::default(),
        };
        key.set(reader, &mut spec.options);
        all_keys.push(spec);
    }
    Some(spec::Domain {
        place: reader.place(fields.get("domain").map_or(node, |field| field.value)),
        name: name.into(),
        rules: rule::children(reader, &fields, 1),
    })
}
