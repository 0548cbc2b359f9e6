//! The overlay: a list of items that set fields on the rules of any source.

mod apply;
mod item;

use self::item::Item;
use super::{
    Diagnostics, File, LoadOptions, Overlay, RuleError,
    keys::KeysByDomain,
    read::{
        document,
        fields::KEY,
        reader::{Origin, Reader},
    },
    spec::Draft,
};

impl Overlay {
    pub fn new(files: Vec<File>) -> Result<Self, RuleError> {
        let mut diagnostics = Diagnostics::default();
        with_items(&files, &mut diagnostics, |_, _| {});
        let warnings = diagnostics.finish()?;
        Ok(Self { files, warnings })
    }
}

/// Changes a source's rules and keys. What it cannot do is a warning.
pub(super) fn apply(
    overlay: &Overlay,
    draft: &mut Draft,
    keys: &mut KeysByDomain,
    options: &LoadOptions,
) {
    with_items(
        &overlay.files,
        &mut draft.diagnostics,
        |items, diagnostics| {
            apply::keys(items, &draft.domains, keys, diagnostics);
            apply::rules(items, &mut draft.domains, keys, options, diagnostics);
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
    use_items(&items, diagnostics);
}
