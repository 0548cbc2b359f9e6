//! Reads a Thrift proxy. Its routes match on the method, as if that were a header.

use super::{
    filter::configuration, item::Position, listener::unseen_table, matcher, node::Node,
    reader::Reader,
};
use crate::envoy::{
    config::{
        Action, Filter, FilterKind, List, METHOD_NAME, Manager, Route, RouteTable, Shown, Source,
    },
    expression::{Condition, Format, TextTest},
};

const FILTER_FIELDS: [&str; 5] = [
    "domain",
    "stage",
    "timeout",
    "failure_mode_deny",
    "rate_limit_service",
];

impl Reader {
    pub fn thrift_manager(&mut self, node: Node) -> Manager {
        let filters = node
            .list("thrift_filters")
            .filter_map(|it| self.thrift_filter(it))
            .collect();
        let table = match node.get("route_config") {
            Some(table) => {
                let routes = table
                    .list("routes")
                    .map(|it| self.thrift_route(it))
                    .collect();
                let name = table.text("name").unwrap_or_default();
                RouteTable::new(name, table.place(), Shown::Whole).with_routes(routes)
            }
            None => unseen_table(node.get("trds").unwrap_or(node)),
        };
        Manager {
            is_thrift: true,
            filters,
            table: self.add_table(table),
            ..Manager::default()
        }
    }

    fn thrift_filter(&mut self, node: Node) -> Option<Filter> {
        let (kind, config) = configuration(node)?;
        if !kind.contains("ratelimit") && !kind.contains("rate_limit") {
            return None;
        }
        self.message(config, "the Thrift rate-limit filter", &FILTER_FIELDS);
        Some(Filter {
            name: node.text("name").unwrap_or(kind).into(),
            is_disabled: false,
            kind: FilterKind::Limiter(self.limiter(config, List::default(), "thrift")?.into()),
        })
    }

    fn thrift_route(&mut self, node: Node) -> Route {
        self.stray_fields(node, "a route", &[]);
        let mut route = Route::unseen(&node.place(), "any method");
        if let Some(matcher) = node.get("match") {
            let invert = matcher.is_on("invert");
            let but = if invert { "all but " } else { "" };
            if let Some(method) = matcher.text("method_name") {
                route.matches = format!("{but}method {method}");
                route.conditions.push(Condition::header(
                    METHOD_NAME,
                    TextTest::Exact(method.into()),
                    invert,
                ));
            } else if let Some(service) = matcher.text("service_name") {
                let prefix = format!("{}:", service.trim_end_matches(':'));
                route.matches = format!("{but}service {service}");
                route.conditions.push(Condition::header(
                    METHOD_NAME,
                    TextTest::Prefix(prefix),
                    invert,
                ));
            }
            route
                .conditions
                .extend(matcher.list("headers").map(matcher::header));
        }
        if let Some(action) = node.get("route") {
            self.stray_fields(action, "a route's `route`", &["rate_limits"]);
            route.targets = self.targets(action);
            route.list = self.list(action, Position::Thrift);
        }
        route
    }

    /// An action as the Thrift filter runs it.
    pub fn as_thrift(&mut self, mut action: Action, config: Node) -> Option<Action> {
        let fixed_key = match action.kind {
            "generic_key" => Some("generic_key"),
            "header_value_match" => Some("header_match"),
            "source_cluster" | "destination_cluster" | "request_headers" | "remote_address" => None,
            other => {
                self.error(
                    config,
                    format!("the Thrift filter refuses the action `{other}`"),
                );
                return None;
            }
        };
        if let Some(key) = fixed_key.filter(|key| *key != action.key) {
            let message = format!(
                "the Thrift filter ignores `descriptor_key` here, and sends the key `{key}`"
            );
            self.warn(config.get("descriptor_key").unwrap_or(config), message);
            action.key = key.into();
        }
        if action.skips {
            let message = "the Thrift filter ignores `skip_if_absent`, and drops the descriptor";
            self.warn(config.get("skip_if_absent").unwrap_or(config), message);
            action.skips = false;
        }
        action.source = match action.source {
            Source::FormatIfEnabled(format) => Source::Format(Format::literal(&format.written)),
            Source::Header(name) if name == ":method-name" => Source::Header(METHOD_NAME.into()),
            other => other,
        };
        Some(action)
    }
}
