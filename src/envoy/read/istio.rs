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

const ROUTES_PORT: &str = "routes' port";

const NEEDS_A_DUMP: &str = "an EnvoyFilter patches routes that the files do not show, so only its \
    items and domains are judged; the rest needs a dump: give the answer of Envoy's /config_dump";

const NO_FILTER: &str = "no rate-limit filter in the files is for the workload and the context of \
    this patch, so another EnvoyFilter must add one";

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
            (
                ROUTES_PORT,
                patch.at(&["match", "route_configuration", "port_number"]),
                "0",
            ),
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

    fn port(&self) -> Option<u16> {
        self.get("port")?.parse().ok()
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

struct FilterPatch {
    scope: Scope,
    filter: Filter,
    /// Into a filter of the same name.
    is_merged: bool,
}

#[derive(Default)]
struct Patches<'y> {
    /// In the order of the chain.
    filters: Vec<FilterPatch>,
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
            for patch in resource.list_at(&["spec", "config_patches"]) {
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
        for FilterPatch { scope, filter, .. } in &patches.filters {
            let kind = extensions.get(&filter.name).unwrap_or(&filter.kind);
            if matches!(kind, FilterKind::Limiter(_)) && !limited.contains(&scope) {
                limited.push(scope);
            }
        }
        // A gateway's routes may go by its service's port, and its listener by the pod's.
        for (scope, _) in &mut patches.routes {
            if let Some(port) = scope.0.remove(ROUTES_PORT)
                && limited.iter().any(|it| it.get("port") == Some(&port))
            {
                scope.0.insert("port".into(), port);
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
            if !limited.contains(&scope) {
                for manager in proxy.chains.iter_mut().flat_map(|it| &mut it.manager) {
                    manager.has_unseen_filters = true;
                }
                let list = proxy
                    .tables
                    .iter()
                    .flat_map(|it| it.lists())
                    .find(|it| !it.items.is_empty());
                let place = list.map_or(first.place(), |it| it.place.clone());
                proxy.gaps.push(Diagnostic::new(&place, NO_FILTER));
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
                let target =
                    patch.at(&["match", "listener", "filter_chain", "filter", "sub_filter"]);
                let mut filter = self.filter(value);
                if filter.name.is_empty() {
                    filter.name = target
                        .and_then(|it| it.text("name"))
                        .unwrap_or_default()
                        .into();
                }
                let position = if operation == Some("INSERT_FIRST") {
                    0
                } else {
                    patches.filters.len()
                };
                patches.filters.insert(
                    position,
                    FilterPatch {
                        scope,
                        filter,
                        is_merged: operation == Some("MERGE"),
                    },
                );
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
            port: scope.port(),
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
                    .extend(filters.into_iter().map(|filter| FilterPatch {
                        scope: scope.clone(),
                        filter,
                        is_merged: false,
                    }));
                patches.arrivals.push((scope, arrival));
            }
            None => self.proxy.chains.push(chain),
        }
    }
}

impl Patches<'_> {
    fn filters_for(&self, scope: &Scope) -> Vec<Filter> {
        let applying = self.filters.iter().filter(|it| it.scope.covers(scope));
        let (merges, whole): (Vec<_>, Vec<_>) = applying.partition(|it| it.is_merged);
        let mut filters = Vec::from_iter(whole.iter().map(|it| it.filter.clone()));
        for FilterPatch { filter: merged, .. } in merges {
            let target = filters.iter_mut().find(|it| it.name == merged.name);
            match (target.map(|it| &mut it.kind), &merged.kind) {
                (Some(FilterKind::Limiter(own)), FilterKind::Limiter(stated)) => {
                    own.domain = stated.domain.clone();
                    own.stage = if stated.stage == 0 {
                        own.stage
                    } else {
                        stated.stage
                    };
                    own.list.items.extend_from_slice(&stated.list.items);
                }
                (Some(_), _) => {}
                (None, _) => filters.push(merged.clone()),
            }
        }
        filters
    }

    fn proxy_for(&self, scope: &Scope, place: Place) -> Proxy {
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
        let mut listener = match Vec::from_iter(labels).join(",") {
            labels if labels.is_empty() => "of every workload".into(),
            labels => format!("of {labels}"),
        };
        listener.extend(scope.get("port").map(|port| format!(" on port {port}")));
        Proxy {
            tables: vec![patched_table(
                &Vec::from_iter(routes.map(|(_, it)| it)),
                &place,
            )],
            chains: vec![Chain {
                listener,
                port: scope.port(),
                manager: Some(Manager {
                    arrival,
                    filters: self.filters_for(scope),
                    ..Manager::default()
                }),
                ..Chain::default()
            }],
            ..Proxy::default()
        }
    }
}
