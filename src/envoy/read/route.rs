//! Reads route configurations, virtual hosts and routes.

use serde_json::Value;

use super::{
    edit::{header_edits, rewrites},
    filter::share,
    item::Position,
    matcher,
    node::{Node, spells},
    reader::{Reader, means_rate_limits},
};
use crate::{
    envoy::{
        config::{Cluster, Level, Route, RouteTable, Shown, Target, TlsRedirect, VirtualHost},
        expression::Condition,
        request::Metadata,
        seen::header_name,
    },
    yaml::{Value as YamlValue, nearest},
};

const TLS_REDIRECTS: [(&str, TlsRedirect); 3] = [
    ("NONE", TlsRedirect::None),
    ("EXTERNAL_ONLY", TlsRedirect::External),
    ("ALL", TlsRedirect::All),
];

const PER_FILTER: &str = "typed_per_filter_config";
/// The fields about limits that these messages have among them, each with where it belongs.
const HOMES: [(&str, &str); 4] = [
    (
        "rate_limits",
        "within a route's `route`, or on a virtual host",
    ),
    ("include_vh_rate_limits", "within a route's `route`"),
    (
        "vh_rate_limits",
        "in a `RateLimitPerRoute`, under `typed_per_filter_config`",
    ),
    (PER_FILTER, "beside a route's `match`, or on a virtual host"),
];

pub(super) fn metadata(node: Node) -> Metadata {
    match node.at(&["metadata", "filter_metadata"]).map(Node::json) {
        Some(Value::Object(namespaces)) => namespaces,
        _ => Metadata::new(),
    }
}

impl Reader {
    pub fn table(&mut self, node: Node) -> RouteTable {
        self.stray_fields(node, "a route configuration", &[PER_FILTER]);
        let name = node.text("name").unwrap_or_default();
        let mut table = RouteTable::new(name, node.place(), Shown::Whole);
        table.level = self.level(node);
        table.ignores_port = node.is_on("ignore_port_in_host_matching");
        table.ignores_path_parameters = node.is_on("ignore_path_parameters_in_path_matching");
        table.most_specific_edit_wins = node.is_on("most_specific_header_mutations_wins");
        table.host_header = node.text("vhost_header").map(header_name);
        table.internal_only_headers = node.texts("internal_only_headers");
        for host in node.list("virtual_hosts") {
            table.add_host(self.virtual_host(host));
        }
        if let Some(discovery) = node.get("vhds") {
            self.gap(
                discovery,
                "further virtual hosts may come on demand, and are not shown",
            );
        }
        table
    }

    pub fn virtual_host(&mut self, node: Node) -> VirtualHost {
        self.stray_fields(node, "a virtual host", &["rate_limits", PER_FILTER]);
        if let Some(action) = node.get("route").filter(|it| it.has("rate_limits")) {
            self.unknown_field(
                action,
                "route",
                "a virtual host",
                "; put `rate_limits` on the virtual host itself",
            );
        }
        let mut routes = Vec::from_iter(node.list("routes").map(|it| self.route(it)));
        if let Some(tree) = node.get("matcher") {
            self.add_routes_of_tree(tree, &mut routes);
        }
        let domains = node.texts("domains");
        VirtualHost {
            name: node
                .text("name")
                .map_or_else(|| domains.join(","), Into::into),
            domains,
            redirects_to_tls: node
                .choice("require_tls", &TLS_REDIRECTS)
                .unwrap_or_default(),
            list: self.list(node, Position::Route),
            level: self.level(node),
            routes,
        }
    }

    fn add_routes_of_tree(&mut self, node: Node, routes: &mut Vec<Route>) {
        let own = match node.typed() {
            Some((kind, route)) if kind.ends_with("route.v3.Route") => vec![route],
            Some((kind, list)) if kind.ends_with(".RouteList") => list.list("routes").collect(),
            _ => Vec::new(),
        };
        for route in &own {
            let mut route = self.route(*route);
            route.conditions.push(Condition::Unknown(
                "the virtual host's `matcher` chooses it".into(),
            ));
            routes.push(route);
        }
        if matches!(node.yaml.value, YamlValue::List(_)) {
            node.items()
                .for_each(|it| self.add_routes_of_tree(it, routes));
        } else if own.is_empty() {
            node.fields()
                .for_each(|(_, it)| self.add_routes_of_tree(it, routes));
        }
    }

    pub fn route(&mut self, node: Node) -> Route {
        self.stray_fields(node, "a route", &[PER_FILTER]);
        let mut route = Route {
            name: node.text("name").unwrap_or_default().into(),
            place: node.place(),
            level: self.level(node),
            metadata: metadata(node),
            ..Route::default()
        };
        let matcher = node.get("match");
        if let Some(matcher) = matcher {
            let (path, words) = matcher::path(matcher);
            route.conditions = vec![path];
            route.conditions.extend(matcher::other_conditions(matcher));
            route.matches = words;
            route.is_grpc = matcher.has("grpc");
            route.share = matcher.get("runtime_fraction").map(share);
        }
        let Some(action) = node.get("route") else {
            return route;
        };
        self.stray_fields(
            action,
            "a route's `route`",
            &["rate_limits", "include_vh_rate_limits"],
        );
        route.targets = self.targets(action);
        route.list = self.list(action, Position::Route);
        route.upgrades = self.upgrades(action);
        let includes = self.flag(action, "include_vh_rate_limits");
        route.includes_host_limits = action
            .get("include_vh_rate_limits")
            .map(Node::place)
            .zip(includes);
        let mut starts = ["prefix", "path_separated_prefix", "path"].into_iter();
        let matched = starts.find_map(|name| matcher?.get(name)?.scalar());
        route.rewrites = rewrites(action, matched);
        route
    }

    pub fn targets(&mut self, action: Node) -> Vec<Target> {
        let cluster = |node: Node, name| match (node.text(name), node.text("cluster_header")) {
            (Some(name), _) => Cluster::Named(name.into()),
            (None, Some(header)) => Cluster::FromHeader(header_name(header)),
            (None, None) => Cluster::Unknown,
        };
        let mut targets = Vec::new();
        for weighted in action.list_at(&["weighted_clusters", "clusters"]) {
            self.stray_fields(weighted, "a weighted cluster", &[PER_FILTER]);
            targets.push(Target {
                cluster: cluster(weighted, "name"),
                has_no_weight: weighted.number("weight").unwrap_or(0_u32) == 0,
                level: self.level(weighted),
            });
        }
        if targets.is_empty() {
            targets.push(Target {
                cluster: cluster(action, "cluster"),
                ..Target::default()
            });
        }
        targets
    }

    fn level(&mut self, node: Node) -> Level {
        Level {
            per_filter: self.per_filter(node),
            edits: header_edits(node),
        }
    }

    /// Reports fields about limits that are misspelt, or belong in another message than this.
    pub fn stray_fields(&mut self, node: Node, owner: &str, own: &[&str]) {
        for (name, field) in node.fields() {
            let is_own = own.iter().any(|it| spells(name, it)) || spells(name, "per_filter_config");
            let Some((meant, home)) = Some(name).filter(|_| !is_own).and_then(meant_by) else {
                continue;
            };
            let limits = |(_, entry): (&str, Node)| entry.has_type(".RateLimitPerRoute");
            if meant == PER_FILTER && !field.fields().any(limits) {
                continue;
            }
            let advice = match own.contains(&meant) {
                true => format!("; did you mean `{meant}`?"),
                false => format!("; `{meant}` belongs {home}"),
            };
            self.unknown_field(field, name, owner, &advice);
            if meant == "rate_limits" {
                self.misplaced_list(field);
            }
        }
    }
}

fn meant_by(name: &str) -> Option<(&'static str, &'static str)> {
    // Most fields are about something else, and measuring a distance is slow.
    let lower = name.to_ascii_lowercase();
    if !["rate", "lim", "filter"]
        .iter()
        .any(|it| lower.contains(it))
    {
        return None;
    }
    let meant = match means_rate_limits(name) {
        true => "rate_limits",
        false => nearest(name, HOMES[1..].iter().map(|it| it.0))?,
    };
    HOMES.into_iter().find(|it| it.0 == meant)
}
