//! Reads a listener's filter chains, and their network filters.

use super::{arrival::arrival, filter::configuration, node::Node, reader::Reader};
use crate::envoy::{
    config::{
        Action, Chain, Filter, FilterKind, Item, List, Manager, Route, RouteTable, Shown, Source,
        Upgrade,
    },
    expression::Format,
};

const NETWORK_FIELDS: [&str; 6] = [
    "stat_prefix",
    "domain",
    "descriptors",
    "timeout",
    "failure_mode_deny",
    "rate_limit_service",
];
/// Each may copy its manager, with all the others.
const MOST_UPGRADES: usize = 16;
const UNSENT_FIELDS: [&str; 3] = ["limit", "hits_addend", "is_negative_hits"];

impl Reader {
    pub fn listener(&mut self, node: Node) {
        let address = node.at(&["address", "socket_address"]);
        let port: Option<u16> = address.and_then(|it| it.number("port_value"));
        let name = match (node.text("name"), port) {
            (Some(name), _) => name.into(),
            (None, Some(port)) => format!("on port {port}"),
            (None, None) => "with no name".into(),
        };
        for chain in node
            .list("filter_chains")
            .chain(node.get("default_filter_chain"))
        {
            let matcher = chain.get("filter_chain_match");
            let transport = chain.get("transport_socket").and_then(|it| it.text("name"));
            let mut read = Chain {
                listener: String::clone(&name),
                port: matcher
                    .and_then(|it| it.number("destination_port"))
                    .or(port),
                server_names: matcher
                    .map(|it| it.texts("server_names"))
                    .unwrap_or_default(),
                has_tls: transport.is_some_and(|it| it.contains("tls") || it.contains("quic")),
                ..Chain::default()
            };
            for filter in chain.list("filters") {
                self.network_filter(filter, &mut read);
            }
            let copies = read.for_upgrades();
            self.proxy.chains.push(read);
            self.proxy.chains.extend(copies);
        }
    }

    pub fn network_filter(&mut self, filter: Node, chain: &mut Chain) {
        let Some((kind, config)) = configuration(filter) else {
            return;
        };
        let is_limiter = kind.contains("network.ratelimit") || kind.contains("network.rate_limit");
        if kind.contains("http_connection_manager") {
            chain.manager = Some(self.http_manager(config));
        } else if kind.contains("thrift_proxy") {
            chain.manager = Some(self.thrift_manager(config));
        } else if is_limiter && self.message(config, "the network filter", &NETWORK_FIELDS) {
            let list = self.fixed_descriptors(config);
            let limiter = self.limiter(config, list, "tcp");
            let name = filter.text("name").unwrap_or(kind);
            chain
                .connection_limiters
                .extend(limiter.map(|it| (name.into(), it)));
        }
    }

    fn http_manager(&mut self, node: Node) -> Manager {
        let filters = self.http_filters(node, "http_filters");
        let table = match node.get("route_config") {
            Some(table) => self.table(table),
            None => unseen_table(node.get("rds").unwrap_or(node)),
        };
        Manager {
            arrival: arrival(node),
            filters,
            upgrades: self.upgrades(node),
            table: self.add_table(table),
            ..Manager::default()
        }
    }

    fn http_filters(&mut self, owner: Node, field: &str) -> Vec<Filter> {
        let (mut filters, mut is_past_router) = (Vec::new(), false);
        for node in owner.list(field) {
            let filter = self.filter(node);
            if is_past_router && matches!(filter.kind, FilterKind::Limiter(_)) {
                self.error(node, "the rate-limit filter must come before the router");
            }
            is_past_router |= filter.name == "envoy.filters.http.router";
            filters.push(filter);
        }
        filters
    }

    /// Those of a connection manager, or of a route's action.
    pub fn upgrades(&mut self, owner: Node) -> Vec<Upgrade> {
        let mut upgrades = Vec::new();
        for node in owner.list("upgrade_configs") {
            if upgrades.len() == MOST_UPGRADES {
                self.gap(
                    node,
                    format!("only the first {MOST_UPGRADES} upgrades are read here"),
                );
                break;
            }
            let protocol = node.text("upgrade_type").unwrap_or_default();
            upgrades.push(Upgrade {
                place: node.place(),
                protocol: protocol.to_ascii_lowercase(),
                is_enabled: node.flag("enabled").unwrap_or(true),
                filters: self.http_filters(node, "filters"),
            });
        }
        upgrades
    }

    pub fn add_table(&mut self, table: RouteTable) -> usize {
        self.proxy.tables.push(table);
        self.proxy.tables.len() - 1
    }

    /// The network filter's descriptors, as items.
    fn fixed_descriptors(&mut self, node: Node) -> List {
        let mut items = Vec::new();
        for descriptor in self
            .present(node, "descriptors")
            .into_iter()
            .flat_map(Node::items)
        {
            self.message(
                descriptor,
                "a descriptor",
                &[&["entries"][..], &UNSENT_FIELDS].concat(),
            );
            for name in UNSENT_FIELDS {
                let Some(field) = descriptor.get(name) else {
                    continue;
                };
                let message = format!("the network filter ignores `{name}`; remove it");
                match name {
                    "limit" => self.warn(field, message + ", and write a rule"),
                    _ => self.error(field, message),
                }
            }
            let entries = descriptor.list("entries").map(|it| self.fixed_entry(it));
            if let Some(actions) = entries.collect() {
                items.push(Item {
                    id: self.new_id(),
                    place: descriptor.place(),
                    actions,
                    ..Item::default()
                });
            }
        }
        List {
            id: self.new_id(),
            place: node.place(),
            items,
        }
    }

    fn fixed_entry(&mut self, node: Node) -> Option<Action> {
        self.message(node, "an entry", &["key", "value"]);
        let key = self.required(node, "key")?;
        let value = self.text(node, "value").unwrap_or_default();
        let format = Format::parse_or_literal(value);
        Some(Action::new(
            node.place(),
            "entry",
            key,
            Source::ConnectionFormat(format),
        ))
    }
}

/// Stands for routes that come by discovery, until a resource of that name is found.
pub(super) fn unseen_table(discovery: Node) -> RouteTable {
    let name = discovery.text("route_config_name").unwrap_or_default();
    let route = Route::unseen(&discovery.place(), "any, as the files do not show them");
    RouteTable::new(name, discovery.place(), Shown::Nothing).with_routes(vec![route])
}
