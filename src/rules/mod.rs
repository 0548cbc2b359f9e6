//! Parses, validates and compiles rules, and matches descriptors against them.
//!
//! `read` turns text into a `spec`, and xDS yields specs too. An `overlay` may then change them.
//! `compile` checks them and builds the `tree`, which requests `walk`. `write` turns specs back
//! into text.

mod compile;
mod counted;
mod describe;
mod digest;
mod error;
mod input;
mod keys;
mod level;
mod limits;
mod lint;
mod literal;
mod load;
mod lost_counts;
mod matcher;
mod miss;
mod numbering;
mod overlay;
mod owners;
mod prepare;
#[cfg(feature = "server")]
mod reach;
mod read;
pub(crate) mod secret;
pub(crate) mod spec;
#[cfg(test)]
mod tests;
mod tree;
mod trial;
mod walk;
mod write;

pub(crate) use counted::KeyForm;
pub use error::RuleError;
pub(crate) use input::{
    File, LOADER_STACK_BYTES, LoadOptions, MAX_DEPTH, MAX_FILE_BYTES, Overlay, YAML_BOUNDS,
};
pub(crate) use keys::is_marker;
pub(crate) use level::NodeId;
pub(crate) use matcher::{Matcher, glob::matches as wildcard_matches};
pub(crate) use owners::KeyPart;
#[cfg(feature = "server")]
pub(crate) use reach::{End, EntryShape, Reach, Reached, Shape, Values};
pub(crate) use read::schema::{duration_schema, overlay_schema, schema};
pub(crate) use spec::Numbering;
pub use tree::Rules;
pub(crate) use tree::{Action, RuleNode};
pub(crate) use walk::Trail;
pub(crate) use write::Written;
