//! The ways in which a rule's value is compared with an entry's.

pub(super) mod address;
pub(super) mod glob;
pub(super) mod path;
mod pattern;
pub(super) mod templates;

pub(crate) use pattern::{Matcher, Matching};
pub(super) use pattern::{PatternError, check_endpoint};
