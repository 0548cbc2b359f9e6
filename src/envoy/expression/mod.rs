//! The small languages within Envoy's configuration. What is not worked out here is `Unknown`.

mod cel;
mod cel_syntax;
mod format;
mod matcher;

pub(super) use cel::Cel;
pub(super) use format::Format;
pub(super) use matcher::{Condition, HeaderTest, Pattern, TextMatcher, TextTest};

use super::seen::MetadataKey;

/// What an expression reads, as far as a check needs to know.
#[derive(Debug, Default)]
pub(super) struct Inputs<'e> {
    pub request_headers: Vec<&'e str>,
    pub response_headers: Vec<&'e str>,
    pub metadata: Option<&'e MetadataKey>,
}

/// Whether an expression is given the response's headers, once they have come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ResponseHeaders {
    Shown,
    Hidden,
}
