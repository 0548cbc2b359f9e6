//! The steps from a source's text to compiled rules.

use super::{File, LoadOptions, RuleError, Rules, compile, lint, overlay, read, spec::Draft};

impl Rules {
    /// Loads rules from the text of a rule file, which may hold several documents.
    ///
    /// # Errors
    /// Lists every mistake, each with its line and column.
    pub fn from_yaml(text: &str) -> Result<Self, RuleError> {
        let file = File {
            name: "rules".into(),
            bytes: text.into(),
        };
        Self::from_files(&[file], LoadOptions::default())
    }

    pub(crate) fn from_files(files: &[File], options: LoadOptions) -> Result<Self, RuleError> {
        let mut draft = Draft::default();
        for file in files {
            read::file(file, &options, &mut draft);
        }
        Self::from_draft(draft, options)
    }

    /// The same source's rules under another overlay. `None` if no overlay was expected.
    pub(crate) fn reloaded(&self, options: LoadOptions) -> Option<Result<Self, RuleError>> {
        let draft = self.draft.clone()?;
        Some(Self::from_draft(draft, options))
    }

    pub(crate) fn from_draft(mut draft: Draft, options: LoadOptions) -> Result<Self, RuleError> {
        let original = options.overlay_path.is_some().then(|| draft.clone());
        lint::unused_keys(&mut draft);
        let mut keys = compile::keys(&draft.keys, &mut draft.diagnostics);
        if let Some(overlay) = &options.overlay {
            overlay::apply(overlay, &mut draft, &mut keys, &options);
        }

        let mut diagnostics = draft.diagnostics;
        let mut rules = compile::domains(draft.domains, keys, &options, &mut diagnostics);
        lint::check(&rules, &options, &mut diagnostics);
        rules.warnings = diagnostics.finish()?;
        rules.per_second_store = options.per_second_store;
        rules.calendar_months = options.calendar_months;
        rules.draft = original;
        Ok(rules)
    }
}
