//! The overlay: a list of entries that set fields on the rules of any source.

mod apply;
mod entry;

use self::entry::Entry;
use super::{
    Diagnostic, Diagnostics, File, LoadOptions, RuleError,
    keys::KeysByDomain,
    load::Draft,
    read::{
        self,
        fields::{Origin, Reader},
    },
};

/// An overlay that has no mistakes of its own.
///
/// It stays text, and is read again for each load. That way a rule file's own readers set its
/// fields, straight onto the source's specs.
#[derive(Debug)]
pub(crate) struct Overlay {
    files: Vec<File>,
    /// Those that hold whatever the rules are.
    pub warnings: Vec<Diagnostic>,
}

impl Overlay {
    pub fn new(files: Vec<File>) -> Result<Self, RuleError> {
        let mut overlay = Self {
            files,
            warnings: Vec::new(),
        };
        let mut diagnostics = Diagnostics::default();
        overlay.with_entries(&mut diagnostics, |_, _| {});
        overlay.warnings = diagnostics.finish()?;
        Ok(overlay)
    }

    /// Changes a source's rules and keys. What it cannot do is a warning.
    pub(super) fn apply(&self, draft: &mut Draft, keys: &mut KeysByDomain, options: &LoadOptions) {
        self.with_entries(&mut draft.diagnostics, |entries, diagnostics| {
            apply::keys(entries, &draft.domains, keys, diagnostics);
            apply::rules(entries, &mut draft.domains, keys, options, diagnostics);
        });
    }

    /// Entries borrow from the parsed text, so they are lent and not returned.
    fn with_entries(
        &self,
        diagnostics: &mut Diagnostics,
        use_entries: impl FnOnce(&[Entry], &mut Diagnostics),
    ) {
        let mut texts = Vec::new();
        for file in &self.files {
            if let Some(text) = read::decode(file, diagnostics) {
                texts.push((Origin::whole(&file.name), text));
            }
        }
        let mut documents = Vec::new();
        for (origin, text) in &texts {
            let parsed = read::parse(text, origin, diagnostics).unwrap_or_default();
            documents.extend(parsed.into_iter().map(|document| (origin, document)));
        }
        let mut entries = Vec::new();
        for (origin, document) in &documents {
            let reader = &mut Reader::new(origin, diagnostics);
            entries.extend(entry::read_all(reader, origin, document));
        }
        use_entries(&entries, diagnostics);
    }
}
