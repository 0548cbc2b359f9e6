//! Parses, validates and compiles rules, and matches descriptors against them.
//!
//! `read` turns text into a `spec`, and xDS yields specs too. An `overlay` may then change them.
//! `compile` checks them and builds the `tree`, which requests `walk`.

mod compile;
mod counted;
mod describe;
mod diagnostic;
mod keys;
mod leases;
mod limit_options;
mod limits;
mod lint;
mod load;
mod lost_counts;
mod matcher;
mod miss;
mod overlay;
mod prepare;
mod read;
pub(crate) mod secret;
pub(crate) mod spec;
#[cfg(test)]
mod tests;
mod tree;
mod walk;

pub(crate) use counted::KeyForm;
pub use diagnostic::RuleError;
pub(crate) use diagnostic::{Diagnostic, Diagnostics, Place, nearest};
pub(crate) use load::{File, LoadOptions};
pub(crate) use matcher::Matcher;
pub(crate) use overlay::Overlay;
pub use tree::Rules;
pub(crate) use tree::{Action, Node, NodeId};
pub(crate) use walk::Trail;

/// The largest rule file, polled body or xDS snapshot.
pub(crate) const MAX_FILE_BYTES: usize = 64 << 20;
/// How many levels of `descriptors` may nest.
pub(crate) const MAX_DEPTH: usize = 256;

/// Loading recurses, and this leaves room for `MAX_DEPTH` levels in a debug build.
pub(crate) const LOADER_STACK_BYTES: usize = 8 << 20;

/// The JSON Schema of a rule file, for editors.
pub(crate) const SCHEMA: &str = include_str!("schema.json");
