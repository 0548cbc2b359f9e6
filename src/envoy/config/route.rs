//! Route configurations, their virtual hosts and their routes.

use std::iter::once;

use foldhash::HashMap;

use super::{
    edit::{Edit, Sides},
    filter::{PerFilter, PerFilterConfig, PerRoute},
    item::List,
    runtime::Share,
    upgrade::Upgrade,
};
use crate::{
    envoy::{expression::Condition, request::Metadata},
    yaml::Place,
};

/// What a route, a virtual host, a route configuration and a weighted cluster all have.
#[derive(Clone, Debug, Default)]
pub(in crate::envoy) struct Level {
    pub per_filter: Vec<PerFilter>,
    pub edits: Sides<Edit>,
}

#[derive(Clone, Debug, Default)]
pub(in crate::envoy) struct RouteTable {
    pub name: String,
    pub place: Place,
    pub shown: Shown,
    pub level: Level,
    pub ignores_port: bool,
    pub ignores_path_parameters: bool,
    pub most_specific_edit_wins: bool,
    /// In place of the host.
    pub host_header: Option<String>,
    pub internal_only_headers: Vec<String>,
    hosts: Vec<VirtualHost>,
    exact_hosts: HashMap<String, usize>,
    /// What stands before and after the `*`.
    wildcard_hosts: Vec<(String, String, usize)>,
}

/// How much of a route configuration the files show.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::envoy) enum Shown {
    #[default]
    Whole,
    /// Its routes stand for those that Istio's patches apply to.
    Patches,
    /// Its one route stands for all of them.
    Nothing,
}

#[derive(Clone, Debug, Default)]
pub(in crate::envoy) struct VirtualHost {
    pub name: String,
    pub domains: Vec<String>,
    pub redirects_to_tls: TlsRedirect,
    pub list: List,
    pub level: Level,
    pub routes: Vec<Route>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::envoy) enum TlsRedirect {
    #[default]
    None,
    External,
    All,
}

#[derive(Clone, Debug, Default)]
pub(in crate::envoy) struct Route {
    pub name: String,
    pub place: Place,
    /// Its path, as in `prefix /orders`.
    pub matches: String,
    pub conditions: Vec<Condition>,
    /// Its clients send no query.
    pub is_grpc: bool,
    pub share: Option<Share>,
    /// None where Envoy answers by itself.
    pub targets: Vec<Target>,
    pub list: List,
    pub includes_host_limits: Option<(Place, bool)>,
    pub level: Level,
    /// Of the path and the host.
    pub rewrites: Vec<Edit>,
    /// They decide before the connection manager's.
    pub upgrades: Vec<Upgrade>,
    pub metadata: Metadata,
}

#[derive(Clone, Debug, Default)]
pub(in crate::envoy) struct Target {
    pub cluster: Cluster,
    pub has_no_weight: bool,
    pub level: Level,
}

#[derive(Clone, Debug, Default)]
pub(in crate::envoy) enum Cluster {
    Named(String),
    FromHeader(String),
    #[default]
    Unknown,
}

impl Route {
    /// Stands for routes that the files do not show.
    pub fn unseen(place: &Place, matches: &str) -> Self {
        Self {
            place: place.clone(),
            matches: matches.into(),
            targets: vec![Target::default()],
            ..Self::default()
        }
    }

    pub fn has_own_items(&self) -> bool {
        let has_items = |it: &PerFilter| match &it.config {
            PerFilterConfig::Limiter(per_route) => !per_route.list.items.is_empty(),
            _ => false,
        };
        !self.list.items.is_empty() || self.level.per_filter.iter().any(has_items)
    }

    pub fn label(&self) -> String {
        match self.name.as_str() {
            "" => self.matches.clone(),
            name => format!("{name} ({})", self.matches),
        }
    }
}

impl RouteTable {
    pub fn new(name: &str, place: Place, shown: Shown) -> Self {
        Self {
            name: name.into(),
            place,
            shown,
            ..Self::default()
        }
    }

    /// One whose routes serve every host.
    pub fn with_routes(mut self, routes: Vec<Route>) -> Self {
        self.add_host(VirtualHost {
            name: "*".into(),
            domains: vec!["*".into()],
            routes,
            ..VirtualHost::default()
        });
        self
    }

    pub fn hosts(&self) -> &[VirtualHost] {
        &self.hosts
    }

    /// Those of its virtual hosts and its routes.
    pub fn lists(&self) -> impl Iterator<Item = &List> {
        let hosts = self.hosts.iter();
        hosts.flat_map(|host| once(&host.list).chain(host.routes.iter().map(|it| &it.list)))
    }

    /// All its `RateLimitPerRoute`s, each with the name of the filter that it is for.
    pub fn per_routes(&self) -> impl Iterator<Item = (&str, &PerRoute)> {
        let routes = self.hosts.iter().flat_map(|host| &host.routes);
        let targets = routes.clone().flat_map(|route| &route.targets);
        let levels = once(&self.level)
            .chain(self.hosts.iter().map(|it| &it.level))
            .chain(routes.map(|it| &it.level))
            .chain(targets.map(|it| &it.level));
        levels
            .flat_map(|it| &it.per_filter)
            .filter_map(|entry| match &entry.config {
                PerFilterConfig::Limiter(per_route) => Some((entry.name.as_str(), &**per_route)),
                _ => None,
            })
    }

    pub fn add_host(&mut self, host: VirtualHost) {
        let index = self.hosts.len();
        for domain in host.domains.iter().map(|it| it.to_ascii_lowercase()) {
            if let Some(suffix) = domain.strip_prefix('*') {
                self.wildcard_hosts
                    .push((String::new(), suffix.into(), index));
            } else if let Some(prefix) = domain.strip_suffix('*') {
                self.wildcard_hosts
                    .push((prefix.into(), String::new(), index));
            } else {
                self.exact_hosts.entry(domain).or_insert(index);
            }
        }
        self.hosts.push(host);
    }

    /// An exact name comes first, then the longest suffix, then the longest prefix, and then `*`.
    pub fn host_for(&self, authority: &str) -> Option<&VirtualHost> {
        let name = match self.ignores_port {
            true => split_port(authority).0.to_ascii_lowercase(),
            false => authority.to_ascii_lowercase(),
        };
        let by_wildcard = || {
            let fitting = self.wildcard_hosts.iter().filter(|(prefix, suffix, _)| {
                let fixed = prefix.len() + suffix.len();
                fixed == 0
                    || (name.len() > fixed && name.starts_with(prefix) && name.ends_with(suffix))
            });
            // Of equals, `max_by_key` takes the last.
            let longest = fitting.rev().max_by_key(|it| (it.1.len(), it.0.len()));
            longest.map(|(_, _, index)| index)
        };
        self.hosts
            .get(*self.exact_hosts.get(&name).or_else(by_wildcard)?)
    }
}

pub(crate) fn split_port(authority: &str) -> (&str, Option<u16>) {
    match authority
        .rsplit_once(':')
        .map(|(host, port)| (host, port.parse()))
    {
        Some((host, Ok(port))) => (host, Some(port)),
        _ => (authority, None),
    }
}
