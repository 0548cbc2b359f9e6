//! What routes and filters do to headers.

use crate::{
    envoy::expression::{Format, Pattern, TextMatcher},
    yaml::Place,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::envoy) enum Side {
    Request,
    Response,
}

/// Steps for the request, and steps for its response.
#[derive(Clone, Debug)]
pub(in crate::envoy) struct Sides<T> {
    pub of_request: Vec<T>,
    pub of_response: Vec<T>,
}

impl<T> Default for Sides<T> {
    fn default() -> Self {
        Self {
            of_request: Vec::new(),
            of_response: Vec::new(),
        }
    }
}

impl<T> Sides<T> {
    pub fn of(&self, side: Side) -> &[T] {
        match side {
            Side::Request => &self.of_request,
            Side::Response => &self.of_response,
        }
    }
}

/// A change to a header, or to a request's path or host.
#[derive(Clone, Debug)]
pub(in crate::envoy) struct Edit {
    pub place: Place,
    pub header: String,
    pub change: Change,
}

#[derive(Clone, Debug)]
pub(in crate::envoy) enum Change {
    Remove,
    /// Of every header whose name matches.
    RemoveMatching(TextMatcher),
    Add {
        value: Format,
        mode: AddMode,
        keeps_empty: bool,
    },
    /// Replaces the start that the route has matched, or else the whole path.
    ReplacePrefix(Option<String>, String),
    /// Sets it from the path without its query.
    Substitute(Box<Pattern>, String),
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::envoy) enum AddMode {
    Append,
    IfAbsent,
    Overwrite,
    OverwriteIfPresent,
}

impl Edit {
    pub fn touches(&self, header: &str) -> bool {
        match &self.change {
            Change::RemoveMatching(names) => names.matches(header) == Ok(true),
            _ => self.header.eq_ignore_ascii_case(header),
        }
    }
}

/// A rule of a `header_to_metadata` filter.
#[derive(Clone, Debug)]
pub(in crate::envoy) struct HeaderCopy {
    pub header: String,
    /// In place of the header.
    pub cookie: Option<String>,
    pub if_present: Option<CopyTarget>,
    pub if_missing: Option<CopyTarget>,
    pub removes: bool,
}

#[derive(Clone, Debug)]
pub(in crate::envoy) struct CopyTarget {
    pub namespace: String,
    pub key: String,
    /// In place of the header's.
    pub value: Option<String>,
    pub rewrite: Option<(Pattern, String)>,
    pub is_number: bool,
    /// The value is in base 64, or in protobuf.
    pub is_encoded: bool,
}
