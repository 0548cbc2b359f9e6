//! Reads a rule file into specs, reporting each mistake and carrying on.

mod catalog;
pub(super) mod document;
pub(super) mod fields;
mod manifest;
pub(super) mod schema;
mod values;

use self::document::{decode, domains, parse};
use super::{File, LoadOptions, spec::Draft};
use crate::yaml::{Origin, is_resource};

/// Adds a file's domains to the draft.
pub(super) fn file(file: &File, options: &LoadOptions, draft: &mut Draft) {
    let Some(text) = decode(file, &mut draft.diagnostics) else {
        return;
    };
    let origin = Origin::whole(&file.name);
    let Some(documents) = parse(&text, &origin, &mut draft.diagnostics) else {
        return;
    };
    if options.reads_manifests && documents.iter().any(is_resource) {
        manifest::read(&text, &documents, &origin, options, draft);
    } else {
        domains(&documents, &origin, draft);
    }
}
