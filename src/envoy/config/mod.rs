//! The parts of Envoy's configuration that bear on limits.

mod edit;
mod filter;
mod item;
mod route;
mod runtime;
mod upgrade;
mod version;
mod way;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;

pub(super) use self::{
    edit::*, filter::*, item::*, route::*, runtime::*, upgrade::Upgrade, version::Feature, way::*,
};
pub(crate) use self::{route::split_port, version::Version};
use super::request::Metadata;
use crate::yaml::{Diagnostic, Place};

/// Thrift's method stands among the headers, under a name that no header's matcher can have.
pub(super) const METHOD_NAME: &str = "method name";

#[derive(Debug, Default)]
pub(crate) struct Config {
    pub(super) proxies: Vec<Proxy>,
    /// Lists that Envoy does not read, as their field is misspelt or out of place.
    pub(super) misplaced: Vec<List>,
    /// The keys of each descriptor of Envoy's local limiter, which reads the routes' lists too.
    pub(super) local_descriptors: HashSet<Vec<String>>,
}

impl Config {
    /// What the files do not show, and so needs a dump.
    pub fn gaps(&self) -> impl Iterator<Item = &Diagnostic> {
        self.proxies.iter().flat_map(|proxy| &proxy.gaps)
    }
}

/// One Envoy.
#[derive(Debug, Default)]
pub(super) struct Proxy {
    pub bootstrap: Option<Bootstrap>,
    /// From a flag, or from a dump.
    pub version: Option<Version>,
    /// Each with its metadata.
    pub clusters: HashMap<String, Metadata>,
    /// Those that cannot carry gRPC.
    pub http1_clusters: HashSet<String>,
    pub chains: Vec<Chain>,
    pub tables: Vec<RouteTable>,
    /// Where it uses what not every version has.
    pub features: Vec<(Place, Feature)>,
    pub unknown_fields: Vec<Diagnostic>,
    pub gaps: Vec<Diagnostic>,
}

#[derive(Debug, Default)]
pub(super) struct Bootstrap {
    pub service_cluster: Option<String>,
    pub runtime: Runtime,
    pub discovers_clusters: bool,
}

impl Proxy {
    pub fn assumed_version(&self) -> Version {
        self.version.unwrap_or(Version::NEWEST)
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.assumed_version() >= feature.since
    }

    /// `false` where clusters may come by discovery.
    pub fn lacks_cluster(&self, name: &str) -> bool {
        let shows_all = self
            .bootstrap
            .as_ref()
            .is_some_and(|it| !it.discovers_clusters);
        shows_all && !self.clusters.contains_key(name)
    }

    pub fn runtime(&self) -> Option<&Runtime> {
        self.bootstrap.as_ref().map(|it| &it.runtime)
    }

    /// The share of requests that a runtime key leaves on.
    pub fn share(&self, share: &Share) -> f64 {
        let stated = self
            .runtime()
            .and_then(|it| it.fraction(&share.runtime_key));
        stated.unwrap_or(share.default)
    }

    /// Whether it has a change that came in 1.39, which this runtime flag can take back.
    pub fn has_change(&self, flag: &str) -> bool {
        let stated = self.runtime().and_then(|it| it.flag(flag));
        self.assumed_version() >= Version(1, 39) && stated != Some(false)
    }

    /// Whether `descriptor_value` is a format in every action.
    pub fn formats_values(&self) -> bool {
        self.runtime().is_some_and(|it| it.is_on(FORMATS_VALUES))
    }
}

/// One filter chain of a listener.
#[derive(Clone, Debug, Default)]
pub(super) struct Chain {
    /// Its listener's name, or else its address.
    pub listener: String,
    pub port: Option<u16>,
    pub server_names: Vec<String>,
    pub has_tls: bool,
    /// Network filters, which call once for each connection.
    pub connection_limiters: Vec<(String, Limiter)>,
    pub manager: Option<Manager>,
}

impl Chain {
    /// By its listener's name, or by its port.
    pub fn is_named(&self, name: &str) -> bool {
        self.listener == name || self.port.is_some_and(|port| name.parse() == Ok(port))
    }

    /// A copy for each upgrade that has filters of its own.
    pub fn for_upgrades(&self) -> Vec<Self> {
        let Some(manager) = &self.manager else {
            return Vec::new();
        };
        let upgrades = manager.upgrades.iter().filter(|it| !it.filters.is_empty());
        let copies = upgrades.map(|upgrade| Self {
            manager: Some(Manager {
                filters: upgrade.filters.clone(),
                only_upgrade: Some(upgrade.protocol.clone()),
                ..manager.clone()
            }),
            ..self.clone()
        });
        copies.collect()
    }
}

/// An HTTP connection manager, or a Thrift proxy.
#[derive(Clone, Debug, Default)]
pub(super) struct Manager {
    pub is_thrift: bool,
    pub arrival: Arrival,
    pub filters: Vec<Filter>,
    /// It may have a rate-limit filter that the files do not show.
    pub has_unseen_filters: bool,
    pub upgrades: Vec<Upgrade>,
    /// It is a copy of a manager, with the filters of the upgrade to this protocol.
    pub only_upgrade: Option<String>,
    /// Among its proxy's.
    pub table: usize,
}

impl Manager {
    /// Whether its filters are those for a request that asks for this protocol, or for none.
    pub fn serves(&self, protocol: Option<&str>) -> bool {
        let upgrade = protocol.and_then(|it| Upgrade::find(&self.upgrades, it));
        let with_filters = upgrade.filter(|it| !it.filters.is_empty());
        with_filters.map(|it| &it.protocol) == self.only_upgrade.as_ref()
    }

    pub fn suppresses_envoy_headers(&self) -> bool {
        self.filters.iter().any(|filter| match filter.kind {
            FilterKind::Router {
                suppresses_envoy_headers,
            } => suppresses_envoy_headers,
            _ => false,
        })
    }

    pub fn limiters(&self) -> impl Iterator<Item = (&Filter, &Limiter)> {
        self.filters.iter().filter_map(|filter| match &filter.kind {
            FilterKind::Limiter(limiter) => Some((filter, &**limiter)),
            _ => None,
        })
    }
}

/// What a connection manager does to a request before it finds the route.
#[derive(Clone, Debug, Default)]
pub(super) struct Arrival {
    pub use_remote_address: bool,
    pub trusted_hops: usize,
    pub skip_xff_append: bool,
    pub detectors: Vec<AddressDetector>,
    pub internal_ranges: Vec<IpNet>,
    pub normalize_path: bool,
    pub merge_slashes: bool,
    pub escaped_slashes: EscapedSlashes,
    pub underscores: Underscores,
    pub strip_any_port: bool,
    pub strip_matching_port: bool,
    pub strip_trailing_dot: bool,
    pub appends_port: bool,
    /// Whether `x-forwarded-client-cert` may pass.
    pub forwards_certificates: bool,
    pub generates_request_id: bool,
    pub preserves_request_id: bool,
    pub early_edits: Vec<Edit>,
}

/// An extension that finds the client's address.
#[derive(Clone, Debug)]
pub(super) enum AddressDetector {
    ForwardedFor {
        trusted_hops: usize,
        trusted_ranges: Vec<IpNet>,
        skip_append: bool,
    },
    Header {
        name: String,
        is_trusted: bool,
        rejects: bool,
    },
    Other,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum EscapedSlashes {
    #[default]
    Keep,
    Reject,
    Redirect,
    Unescape,
}

/// What becomes of a header with an underscore in its name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Underscores {
    #[default]
    Allow,
    Reject,
    Drop,
}
