//! The filters of a chain, and what routes say to them.

use super::{
    item::{Id, List},
    runtime::Share,
};
use crate::{
    envoy::{
        expression::{Format, Pattern, TextMatcher},
        request::Metadata,
    },
    yaml::Place,
};

#[derive(Clone, Debug)]
pub(in crate::envoy) struct Filter {
    pub name: String,
    /// Until a route turns it on.
    pub is_disabled: bool,
    pub kind: FilterKind,
}

#[derive(Clone, Debug)]
pub(in crate::envoy) enum FilterKind {
    Limiter(Box<Limiter>),
    HeaderMutation {
        edits: Vec<Edit>,
        most_specific_wins: bool,
    },
    HeaderToMetadata(HeaderCopies),
    /// Each namespace's fields, and whether they may be set once it has some.
    SetMetadata(Vec<(Metadata, bool)>),
    /// Its configuration comes by discovery, or lies within a composite filter.
    Unseen {
        place: Place,
        may_limit: bool,
    },
    /// It changes nothing that an action reads.
    Passive,
    /// It may set any header or metadata. Some run the user's own code.
    Opaque {
        runs_code: bool,
    },
}

/// A rate-limit filter.
#[derive(Clone, Debug)]
pub(in crate::envoy) struct Limiter {
    pub place: Place,
    pub domain: Domain,
    pub stage: u32,
    /// Whether it takes only internal requests, or only external ones.
    pub only_internal: Option<bool>,
    pub enabled: Share,
    pub enforced: Share,
    pub list: List,
    /// A matcher may skip it.
    pub is_conditional: bool,
}

#[derive(Clone, Debug)]
pub(in crate::envoy) struct Domain {
    pub place: Place,
    pub name: String,
}

/// An entry of a `typed_per_filter_config`.
#[derive(Clone, Debug)]
pub(in crate::envoy) struct PerFilter {
    pub name: String,
    pub config: PerFilterConfig,
}

#[derive(Clone, Debug)]
pub(in crate::envoy) enum PerFilterConfig {
    Disabled,
    Limiter(Box<PerRoute>),
    HeaderMutation(Vec<Edit>),
    HeaderToMetadata(HeaderCopies),
    /// It only turns the filter on.
    Other,
}

/// A `RateLimitPerRoute`.
#[derive(Clone, Debug)]
pub(in crate::envoy) struct PerRoute {
    pub id: Id,
    pub place: Place,
    pub domain: Option<Domain>,
    pub list: List,
    /// `None` for the default.
    pub host_limits: Option<(Place, HostLimits)>,
}

/// What a route does with its virtual host's `rate_limits`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::envoy) enum HostLimits {
    Override,
    Include,
    Ignore,
}

/// A change to a request's header, path or host.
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
    /// Replaces so many bytes at the start of the path.
    ReplacePrefix(Option<usize>, String),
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

/// The rules of a `header_to_metadata` filter.
#[derive(Clone, Debug, Default)]
pub(in crate::envoy) struct HeaderCopies {
    pub of_request: Vec<HeaderCopy>,
    pub of_response: Vec<HeaderCopy>,
}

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
