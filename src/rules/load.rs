//! The steps from a source's text to compiled rules.

use super::{
    File, LoadOptions, RuleError, Rules, compile, keys::DomainKeys, lint,
    matcher::regexes::Regexes, numbering, overlay, read, spec::Draft,
};

impl Draft {
    pub(crate) fn from_files(files: &[File], options: &LoadOptions) -> Self {
        let mut draft = Self::default();
        for file in files {
            read::file(file, options, &mut draft);
        }
        draft
    }
}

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
        Self::from_draft(Draft::from_files(files, &options), &options)
    }

    pub(crate) fn from_draft(mut draft: Draft, options: &LoadOptions) -> Result<Self, RuleError> {
        lint::unused_keys(&mut draft);
        for domain in &mut draft.domains {
            numbering::note(&mut domain.rules);
        }
        let mut keys = compile::keys(&draft.keys, &mut draft.diagnostics);
        let mut regexes = Regexes::default();
        if let Some(overlay) = &options.overlay {
            overlay::apply(overlay, &mut draft, &mut keys, options, &mut regexes);
        }

        let mut diagnostics = draft.diagnostics;
        if options.had_secrets || keys.values().flat_map(DomainKeys::secrets).next().is_some() {
            diagnostics.hide_stray_text();
        }
        let mut rules = compile::domains(draft.domains, keys, options, regexes, &mut diagnostics);
        lint::check(&rules, options, &mut diagnostics);
        rules.warnings = RuleError::unless_valid(diagnostics)?;
        rules.per_second_store = options.per_second_store;
        rules.calendar_months = options.calendar_months;
        Ok(rules)
    }

    pub(crate) fn has_secrets(&self) -> bool {
        self.secret_keys.secrets().next().is_some()
    }
}
