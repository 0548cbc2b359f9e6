//! The filters of a chain, and what routes say to them.

use super::{
    edit::{Edit, HeaderCopy, Sides},
    item::{Id, List},
    runtime::Share,
};
use crate::{envoy::request::Metadata, yaml::Place};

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
        edits: Sides<Edit>,
        most_specific_wins: bool,
    },
    HeaderToMetadata(Sides<HeaderCopy>),
    /// Each namespace's fields, and whether they may be set once it has some.
    SetMetadata(Vec<(Metadata, bool)>),
    /// Its configuration comes by discovery, or lies within a composite filter.
    Unseen {
        place: Place,
        may_limit: bool,
    },
    /// A rate-limit filter with a mistake that has been reported.
    FaultyLimiter,
    Router {
        /// Whether it leaves out headers such as `x-envoy-original-path`.
        suppresses_envoy_headers: bool,
    },
    /// It changes nothing that an action reads.
    Passive,
    /// It may set any header or metadata. Some run the user's own code.
    Opaque {
        runs_code: bool,
        names_path: bool,
        /// The only one in which it writes metadata, where that is known.
        namespace: Option<&'static str>,
    },
}

impl Filter {
    pub fn namespace(&self) -> Option<&'static str> {
        match self.kind {
            FilterKind::Opaque { namespace, .. } => namespace,
            _ => None,
        }
    }
}

/// A rate-limit filter.
#[derive(Clone, Debug)]
pub(in crate::envoy) struct Limiter {
    pub place: Place,
    pub domain: Domain,
    pub stage: u32,
    /// That of the rate-limit server.
    pub cluster: Option<String>,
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
    HeaderMutation(Sides<Edit>),
    HeaderToMetadata(Sides<HeaderCopy>),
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
