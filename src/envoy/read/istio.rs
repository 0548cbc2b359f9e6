//! Reads Istio's `EnvoyFilter`: patches on listeners and routes that the files do not show.
//!
//! Each workload that gets a rate-limit filter becomes a proxy, whose routes stand for the patched.

use std::collections::BTreeMap;

use super::{
    filter::configuration,
    node::Node,
    proxy::link_filters,
    reader::Reader,
    route_patches::{RoutePatch, patched_table},
};
use crate::{
    envoy::config::{Arrival, Chain, Filter, FilterKind, Manager, Proxy},
    yaml::{Diagnostic, Place},
};

/// Its `EnvoyFilter`s apply in every namespace.
const ROOT_NAMESPACE: &str = "istio-system";

const NEEDS_A_DUMP: &str = "an EnvoyFilter patches routes that the files do not show, so only its \
    items and domains are judged; the rest needs a dump: give the answer of Envoy's /config_dump";

/// Which proxies and listeners a patch is for: a value for each thing that it selects by.
#[derive(Clone, Default, PartialEq, Eq)]
struct Scope(BTreeMap<String, String>);

impl Scope {
    fn of(resource: Node, patch: Node) -> Self {
        let mut values = BTreeMap::new();
        let labels = resource.at(&["spec", "workload_selector", "labels"]);
        for (name, value) in labels.into_iter().flat_map(Node::fields) {
            values.insert(
                format!("label {name}"),
                value.scalar().unwrap_or_default().into(),
            );
        }
        let selectors = [
            (
                "namespace",
                resource.at(&["metadata", "namespace"]),
                ROOT_NAMESPACE,
            ),
            ("context", patch.at(&["match", "context"]), "ANY"),
            ("port", patch.at(&["match", "listener", "port_number"]), "0"),
        ];
        for (name, value, for_all) in selectors {
            let value = value.and_then(Node::scalar).filter(|it| *it != for_all);
            values.extend(value.map(|value| (name.into(), value.into())));
        }
        Self(values)
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    fn overlaps(&self, other: &Self) -> bool {
        let mut own = self.0.iter();
        own.all(|(name, value)| other.get(name).is_none_or(|it| it == value))
    }

    fn covers(&self, other: &Self) -> bool {
        let mut own = self.0.iter();
        own.all(|(name, value)| other.get(name) == Some(value))
    }
}

#[derive(Default)]
struct Patches<'y> {
    /// In the order of the chain.
    filters: Vec<(Scope, Filter)>,
    arrivals: Vec<(Scope, Arrival)>,
    routes: Vec<(Scope, RoutePatch)>,
    extensions: Vec<Node<'y>>,
}

impl Reader {
    pub fn envoy_filters(&mut self, resources: &[Node]) {
        let Some(first) = resources.first() else {
            return;
        };
        let mut patches = Patches::default();
        for resource in resources {
            for patch in resource
                .at(&["spec", "config_patches"])
                .into_iter()
                .flat_map(Node::items)
            {
                self.patch(patch, Scope::of(*resource, patch), &mut patches);
            }
        }
        let extensions = self.extensions(&patches.extensions);
        // This one keeps the whole listeners that patches add, and what holds for all workloads.
        let mut common = std::mem::take(&mut self.proxy);
        common
            .gaps
            .push(Diagnostic::new(&first.place(), NEEDS_A_DUMP));
        self.config.proxies.push(common);

        let mut limited: Vec<&Scope> = Vec::new();
        for (scope, filter) in &patches.filters {
            let kind = extensions.get(&filter.name).unwrap_or(&filter.kind);
            if matches!(kind, FilterKind::Limiter(_)) && !limited.contains(&scope) {
                limited.push(scope);
            }
        }
        let mut workloads = limited.clone();
        for (scope, _) in &patches.routes {
            if !limited.iter().any(|it| it.overlaps(scope)) && !workloads.contains(&scope) {
                workloads.push(scope);
            }
        }
        for scope in workloads {
            let mut proxy = patches.proxy_for(scope, first.place());
            link_filters(&mut proxy, &extensions);
            for manager in proxy.chains.iter_mut().flat_map(|it| &mut it.manager) {
                manager.has_unseen_filters |= !limited.contains(&scope);
            }
            self.config.proxies.push(proxy);
        }
    }

    fn patch<'y>(&mut self, patch: Node<'y>, scope: Scope, patches: &mut Patches<'y>) {
        let operation = patch.get("patch").and_then(|it| it.text("operation"));
        let Some(value) = patch.at(&["patch", "value"]) else {
            return;
        };
        let config = configuration(value).map(|(_, config)| config);
        // A merge that names no domain only adjusts a filter that is there.
        let is_whole = operation != Some("MERGE") || config.is_some_and(|it| it.has("domain"));
        match patch.text("apply_to").unwrap_or_default() {
            "HTTP_FILTER" if is_whole => {
                let position = if operation == Some("INSERT_FIRST") {
                    0
                } else {
                    patches.filters.len()
                };
                patches
                    .filters
                    .insert(position, (scope, self.filter(value)));
            }
            "NETWORK_FILTER" => self.network_patch(value, scope, patches),
            "LISTENER" => self.listener(value),
            "FILTER_CHAIN" => {
                for filter in value.list("filters") {
                    self.network_patch(filter, scope.clone(), patches);
                }
            }
            "EXTENSION_CONFIG" => patches.extensions.push(value),
            target => {
                let read = self.route_patch(target, patch, value);
                patches.routes.extend(read.map(|it| (scope, it)));
            }
        }
    }

    fn network_patch(&mut self, filter: Node, scope: Scope, patches: &mut Patches) {
        let mut chain = Chain {
            listener: "patched by an EnvoyFilter".into(),
            port: scope.get("port").and_then(|it| it.parse().ok()),
            ..Chain::default()
        };
        self.network_filter(filter, &mut chain);
        let has_routes = configuration(filter).is_some_and(|(_, it)| it.has("route_config"));
        match chain.manager.take_if(|it| !it.is_thrift && !has_routes) {
            Some(Manager {
                arrival, filters, ..
            }) => {
                patches
                    .filters
                    .extend(filters.into_iter().map(|it| (scope.clone(), it)));
                patches.arrivals.push((scope, arrival));
            }
            None => self.proxy.chains.push(chain),
        }
    }
}

impl Patches<'_> {
    fn proxy_for(&self, scope: &Scope, place: Place) -> Proxy {
        let filters = self.filters.iter().filter(|(own, _)| own.covers(scope));
        let routes = self.routes.iter().filter(|(own, _)| own.overlaps(scope));
        let patched = self.arrivals.iter().rfind(|(own, _)| own.covers(scope));
        let mut arrival = patched.map(|(_, it)| it.clone()).unwrap_or_default();
        // As Istio sets them.
        arrival.use_remote_address |= scope.get("context") == Some("GATEWAY");
        (arrival.normalize_path, arrival.generates_request_id) = (true, true);

        let labels = scope
            .0
            .iter()
            .filter_map(|(name, value)| Some(format!("{}={value}", name.strip_prefix("label ")?)));
        let listener = match Vec::from_iter(labels).join(",") {
            labels if labels.is_empty() => "of every workload".into(),
            labels => format!("of {labels}"),
        };
        Proxy {
            tables: vec![patched_table(
                &Vec::from_iter(routes.map(|(_, it)| it)),
                &place,
            )],
            chains: vec![Chain {
                listener,
                port: scope.get("port").and_then(|it| it.parse().ok()),
                manager: Some(Manager {
                    arrival,
                    filters: filters.map(|(_, it)| it.clone()).collect(),
                    ..Manager::default()
                }),
                ..Chain::default()
            }],
            ..Proxy::default()
        }
    }
}
