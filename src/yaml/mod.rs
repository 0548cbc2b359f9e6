//! Reads the YAML and JSON that people write, and reports each mistake with its place.

mod diagnostic;
mod encoding;
mod origin;
mod reader;
mod suggest;
mod syntax;
mod tree;

pub(crate) use diagnostic::{Diagnostic, Diagnostics, Findings, Place};
pub(crate) use encoding::{Text, decode};
pub(crate) use origin::{Origin, is_resource, origin_of, resources};
pub(crate) use reader::{Field, Fields, MappingFields, Reader};
pub(crate) use suggest::{hint, nearest, suggestion};
pub(crate) use syntax::{Depth, Position, Problem, SyntaxError};
pub(crate) use tree::{Bounds, Pair, Value, Yaml, boolean, integer, parse};
