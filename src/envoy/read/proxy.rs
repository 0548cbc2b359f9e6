//! Puts one Envoy together from its resources.

use foldhash::{HashMap, HashSet};

use super::{node::Node, reader::Reader, route::metadata, search::Resources};
use crate::{
    envoy::config::{Bootstrap, Chain, FilterKind, Manager, Proxy, Runtime, Shown, Version},
    yaml::Diagnostic,
};

impl Reader {
    pub fn proxy(&mut self, resources: &Resources) {
        for cluster in &resources.clusters {
            let name = cluster.text("name").unwrap_or_default();
            self.proxy.clusters.insert(name.into(), metadata(*cluster));
            if !may_use_http2(*cluster) {
                self.proxy.http1_clusters.insert(name.into());
            }
        }
        self.proxy.bootstrap = resources.bootstrap.map(bootstrap);
        self.proxy.version = resources.bootstrap.and_then(version);
        for table in &resources.tables {
            let table = self.table(*table);
            self.proxy.tables.push(table);
        }
        let discovered_tables = self.proxy.tables.len();
        for listener in &resources.listeners {
            self.listener(*listener);
        }
        let discovery = resources
            .bootstrap
            .and_then(|it| it.at(&["dynamic_resources", "lds_config"]));
        let fixed = resources
            .bootstrap
            .and_then(|it| it.get("static_resources"));
        let fixed_listeners = fixed.map_or(0, |it| it.list("listeners").count());
        if let Some(discovery) = discovery
            && !resources.is_dump
            && resources.listeners.len() == fixed_listeners
        {
            let message = "listeners come from a control plane, so checking them needs a dump: \
                give the answer of Envoy's /config_dump";
            self.gap(discovery, message);
        }
        let extensions = self.extensions(&resources.extensions);

        let mut proxy = std::mem::take(&mut self.proxy);
        link_filters(&mut proxy, &extensions);
        link_tables(&mut proxy, discovered_tables);
        self.config.proxies.push(proxy);
    }

    pub fn extensions(&mut self, nodes: &[Node]) -> HashMap<String, FilterKind> {
        let filters = nodes.iter().map(|node| self.filter(*node));
        filters.map(|filter| (filter.name, filter.kind)).collect()
    }
}

fn may_use_http2(cluster: Node) -> bool {
    let allows_it = |(_, options): (&str, Node)| {
        let options = options.typed().map_or(options, |(_, message)| message);
        let explicit = options.get("explicit_http_config");
        explicit
            .is_some_and(|it| it.has("http2_protocol_options") || it.has("http3_protocol_options"))
            || options.has("auto_config")
            || options.has("use_downstream_protocol_config")
    };
    let extensions = cluster.get("typed_extension_protocol_options");
    cluster.has("http2_protocol_options")
        || cluster.has("protocol_selection")
        || extensions.is_some_and(|it| it.fields().any(allows_it))
}

fn bootstrap(node: Node) -> Bootstrap {
    let mut runtime = Runtime::default();
    for layer in node.list_at(&["layered_runtime", "layers"]) {
        runtime.has_unseen_layer |= layer.has("rtds_layer") || layer.has("disk_layer");
        if let Some(values) = layer.get("static_layer") {
            add_values(&mut runtime, "", values);
        }
    }
    Bootstrap {
        service_cluster: node
            .get("node")
            .and_then(|it| it.text("cluster"))
            .map(Into::into),
        runtime,
        discovers_clusters: node.at(&["dynamic_resources", "cds_config"]).is_some(),
    }
}

/// Nested names are joined by dots.
fn add_values(runtime: &mut Runtime, prefix: &str, values: Node) {
    for (name, value) in values.fields() {
        let key = format!("{prefix}{name}");
        if value.is_mapping() && !value.has("numerator") && !value.has("denominator") {
            add_values(runtime, &format!("{key}."), value);
        } else {
            runtime.values.insert(key, value.json());
        }
    }
}

fn version(bootstrap: Node) -> Option<Version> {
    let version = bootstrap.at(&["node", "user_agent_build_version", "version"])?;
    Some(Version(
        version.number("major_number")?,
        version.number("minor_number")?,
    ))
}

/// Gives each filter that comes by discovery its configuration.
pub(super) fn link_filters(proxy: &mut Proxy, extensions: &HashMap<String, FilterKind>) {
    for manager in proxy.chains.iter_mut().flat_map(|it| &mut it.manager) {
        for filter in &mut manager.filters {
            // So that it is not also reported as missing.
            manager.has_unseen_filters |= matches!(filter.kind, FilterKind::FaultyLimiter);
            let FilterKind::Unseen { place, may_limit } = &filter.kind else {
                continue;
            };
            if let Some(kind) = extensions.get(&filter.name) {
                filter.kind = kind.clone();
            } else if *may_limit {
                manager.has_unseen_filters = true;
                let name = &filter.name;
                let message = format!(
                    "`{name}` may be a rate-limit filter, and its configuration is not read here"
                );
                proxy.gaps.push(Diagnostic::new(place, message));
            }
        }
    }
}

/// Joins managers and route configurations by name. The first `discovered` stand by themselves.
fn link_tables(proxy: &mut Proxy, discovered: usize) {
    let tables = proxy.tables[..discovered].iter().enumerate();
    let by_name: HashMap<_, _> = tables.map(|(index, it)| (&it.name, index)).collect();
    let mut linked = HashSet::default();
    for manager in proxy.chains.iter_mut().flat_map(|it| &mut it.manager) {
        let table = &proxy.tables[manager.table];
        if table.shown == Shown::Whole {
            continue;
        }
        if let Some(index) = by_name.get(&table.name) {
            manager.table = *index;
            linked.insert(*index);
        } else if manager.limiters().next().is_some() {
            let message = "these routes are not in the files, so checking them needs a dump: \
                give the answer of Envoy's /config_dump";
            proxy.gaps.push(Diagnostic::new(&table.place, message));
        }
    }
    for index in (0..discovered).filter(|index| !linked.contains(index)) {
        let table = &proxy.tables[index];
        let message = "no listener in the files names these routes, so their filters are not \
            known; that needs a whole dump";
        proxy.gaps.push(Diagnostic::new(&table.place, message));
        proxy.chains.push(Chain {
            listener: "(not shown)".into(),
            manager: Some(Manager {
                has_unseen_filters: true,
                table: index,
                ..Manager::default()
            }),
            ..Chain::default()
        });
    }
}
