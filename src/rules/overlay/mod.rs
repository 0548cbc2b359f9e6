//! The overlay: a list of items that set fields on the rules of any source.

mod fields;
mod index;
mod item;
mod keys;
mod paths;

use self::{fields::Validator, item::Item};
use super::{
    File, LoadOptions, Overlay, RuleError,
    keys::KeysByDomain,
    matcher::regexes::Regexes,
    read::{document, fields::KEY},
    spec::Draft,
};
use crate::yaml::{Diagnostics, Origin, Reader};

impl Overlay {
    /// `has_secrets` is whether the rules that it is for may have a secret key.
    pub fn new(files: Vec<File>, has_secrets: bool) -> Result<Self, RuleError> {
        let mut diagnostics = Diagnostics::default();
        with_items(&files, &mut diagnostics, |items, diagnostics| {
            let makes_a_secret = |item: &Item| item.keys.iter().any(|key| item.makes_secret(key));
            if has_secrets || items.iter().any(makes_a_secret) {
                diagnostics.hide_stray_text();
            }
        });
        let warnings = RuleError::unless_valid(diagnostics)?;
        Ok(Self { files, warnings })
    }

    /// Adds the options of its `keys`, and leaves the rules as they are.
    pub(super) fn add_keys(&self, draft: &Draft, keys: &mut KeysByDomain) {
        let diagnostics = &mut Diagnostics::default();
        with_items(&self.files, diagnostics, |items, diagnostics| {
            keys::apply(items, &draft.domains, keys, diagnostics);
        });
    }
}

/// Changes a source's rules and keys. What it cannot do is a warning.
pub(super) fn apply(
    overlay: &Overlay,
    draft: &mut Draft,
    keys: &mut KeysByDomain,
    options: &LoadOptions,
    regexes: &mut Regexes,
) {
    let domains = &mut draft.domains;
    with_items(
        &overlay.files,
        &mut draft.diagnostics,
        |items, diagnostics| {
            let have_a_domain = keys::apply(items, domains, keys, diagnostics);
            let items = items.iter().zip(have_a_domain);
            let items = items.filter_map(|(item, has_a_domain)| has_a_domain.then_some(item));
            let validator = &mut Validator { options, regexes };
            fields::apply(items, domains, keys, validator, diagnostics);
        },
    );
}

/// Items borrow from the parsed text, so they are lent and not returned.
fn with_items(
    files: &[File],
    diagnostics: &mut Diagnostics,
    use_items: impl FnOnce(&[Item], &mut Diagnostics),
) {
    let mut texts = Vec::new();
    for file in files {
        if let Some(text) = document::decode(file, diagnostics) {
            texts.push((Origin::whole(&file.name), text));
        }
    }
    let mut documents = Vec::new();
    for (origin, text) in &texts {
        let parsed = document::parse(text, origin, diagnostics).unwrap_or_default();
        documents.extend(parsed.into_iter().map(|document| (origin, document)));
    }
    let mut items = Vec::new();
    for (origin, document) in &documents {
        let reader = &mut Reader::new(origin, &KEY, diagnostics);
        items.extend(item::read_all(reader, origin, document));
    }
    for item in &items {
        keys::warn_of_numbered_secrets(item, diagnostics);
    }
    use_items(&items, diagnostics);
}
