//! Parses, validates and compiles rules, and matches descriptors against them.
//!
//! Text becomes a `yaml` tree, which `read` or `catalog` turns into a `spec`. xDS yields specs
//! too. `compile` checks them and builds the `tree` that requests walk.

mod catalog;
mod compile;
mod diagnostic;
mod encoding;
mod fields;
mod limits;
mod lint;
mod matcher;
mod miss;
mod read;
pub(crate) mod spec;
#[cfg(test)]
mod tests;
mod tree;
mod yaml;

pub use diagnostic::RuleError;
pub(crate) use diagnostic::{Diagnostic, Diagnostics, Place, nearest};
pub(crate) use matcher::Matcher;
pub use tree::Rules;
pub(crate) use tree::{Action, Node, NodeId, Trail};

/// The largest rule file, polled body or xDS snapshot.
pub(crate) const MAX_FILE_BYTES: usize = 64 << 20;
/// How many levels of `descriptors` may nest.
pub(crate) const MAX_DEPTH: usize = 256;

/// Loading recurses, and this leaves room for `MAX_DEPTH` levels in a debug build.
pub(crate) const LOADER_STACK_BYTES: usize = 8 << 20;

/// The JSON Schema of a rule file, for editors.
pub(crate) const SCHEMA: &str = include_str!("schema.json");

/// The bytes of one rule file, and the name that messages call it by.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct File {
    pub name: String,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LoadOptions {
    pub merge_domains: bool,
    /// The store is memcached, which keeps nothing but integers.
    pub simple_counts_only: bool,
}

impl Rules {
    /// Loads rules from the text of a rule file, which may hold several documents.
    ///
    /// # Errors
    /// Lists every mistake, each with its line and column.
    pub fn from_yaml(text: &str) -> Result<Self, RuleError> {
        Self::from_files(
            &[File {
                name: "rules".into(),
                bytes: text.into(),
            }],
            LoadOptions::default(),
        )
    }

    pub(crate) fn from_files(files: &[File], options: LoadOptions) -> Result<Self, RuleError> {
        let mut diagnostics = Diagnostics::default();
        let domains = files
            .iter()
            .flat_map(|file| read::file(file, &mut diagnostics))
            .collect();
        Self::from_specs(domains, options, diagnostics)
    }

    pub(crate) fn from_specs(
        domains: Vec<spec::Domain>,
        options: LoadOptions,
        mut diagnostics: Diagnostics,
    ) -> Result<Self, RuleError> {
        let mut rules = compile::domains(domains, options, &mut diagnostics);
        lint::check(&rules, &mut diagnostics);
        rules.warnings = diagnostics.finish()?;
        Ok(rules)
    }
}
