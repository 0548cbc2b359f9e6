//! Makes routes that stand for those which Istio's patches apply to.

use super::{node::Node, reader::Reader};
use crate::{
    envoy::{
        config::{Level, List, Route, RouteTable, Shown, VirtualHost, split_port},
        expression::Condition,
    },
    yaml::Place,
};

/// An empty name stands for every virtual host, or every route.
pub(super) enum RoutePatch {
    Table(Box<RouteTable>),
    Host {
        name: String,
        host: Box<VirtualHost>,
    },
    Route {
        host: String,
        name: String,
        route: Box<Route>,
    },
}

impl Reader {
    pub fn route_patch(&mut self, target: &str, patch: Node, value: Node) -> Option<RoutePatch> {
        let host = patch.at(&["match", "route_configuration", "vhost"]);
        let name_of = |node: Option<Node>| {
            String::from(node.and_then(|it| it.text("name")).unwrap_or_default())
        };
        let is_merged = patch.get("patch").and_then(|it| it.text("operation")) == Some("MERGE");
        Some(match target {
            "ROUTE_CONFIGURATION" => RoutePatch::Table(self.table(value).into()),
            "VIRTUAL_HOST" => RoutePatch::Host {
                name: name_of(if is_merged { host } else { Some(value) }),
                host: self.virtual_host(value).into(),
            },
            "HTTP_ROUTE" if is_merged => RoutePatch::Route {
                host: name_of(host),
                name: name_of(host.and_then(|it| it.get("route"))),
                route: self.route(value).into(),
            },
            "HTTP_ROUTE" => RoutePatch::Host {
                name: name_of(host),
                host: Box::new(VirtualHost {
                    routes: vec![self.route(value)],
                    ..VirtualHost::default()
                }),
            },
            _ => return None,
        })
    }
}

pub(super) fn patched_table(patches: &[&RoutePatch], place: &Place) -> RouteTable {
    let mut table = RouteTable::new("", place.clone(), Shown::Patches);
    table.ignores_port = true;
    let mut names = Vec::new();
    for patch in patches {
        match patch {
            RoutePatch::Table(own) => {
                merge_level(&mut table.level, &own.level);
                own.hosts()
                    .iter()
                    .for_each(|host| table.add_host(host.clone()));
            }
            RoutePatch::Host { name, .. } | RoutePatch::Route { host: name, .. } => {
                names.push(name.as_str());
            }
        }
    }
    for name in distinct_then_all(names) {
        table.add_host(patched_host(name, patches, place));
    }
    table
}

/// The empty name comes last, as it stands for all the others too.
fn distinct_then_all(mut names: Vec<&str>) -> Vec<&str> {
    names.retain(|name| !name.is_empty());
    names.sort_unstable();
    names.dedup();
    names.push("");
    names
}

fn patched_host(name: &str, patches: &[&RoutePatch], place: &Place) -> VirtualHost {
    // Istio names a virtual host `host:port`, or `inbound|http|port`.
    let domain = if name.is_empty() || name.contains('|') {
        "*"
    } else {
        split_port(name).0
    };
    let mut host = VirtualHost {
        name: if name.is_empty() { domain } else { name }.into(),
        domains: vec![domain.into()],
        ..VirtualHost::default()
    };
    let applies = |own: &str| own.is_empty() || own == name;
    let mut route_patches = Vec::new();
    for patch in patches {
        match patch {
            RoutePatch::Host { name, host: own } if applies(name) => {
                merge_list(&mut host.list, &own.list);
                merge_level(&mut host.level, &own.level);
                host.domains.extend(own.domains.iter().cloned());
                host.routes.extend(own.routes.iter().cloned());
            }
            RoutePatch::Route { host, name, route } if applies(host) => {
                route_patches.push((name.as_str(), &**route));
            }
            _ => {}
        }
    }
    for name in distinct_then_all(route_patches.iter().map(|(name, _)| *name).collect()) {
        let applying = route_patches
            .iter()
            .filter(|(own, _)| own.is_empty() || *own == name);
        host.routes
            .push(patched_route(name, applying.map(|(_, it)| *it), place));
    }
    host
}

fn patched_route<'p>(name: &str, patches: impl Iterator<Item = &'p Route>, place: &Place) -> Route {
    let mut route = if name.is_empty() {
        Route {
            name: "other".into(),
            ..Route::unseen(place, "any that no patch names")
        }
    } else {
        let unknown = Condition::Unknown("the files do not show what it matches".into());
        Route {
            name: name.into(),
            conditions: vec![unknown],
            ..Route::unseen(place, "by its name")
        }
    };
    for patch in patches {
        route.place = patch.place.clone();
        merge_list(&mut route.list, &patch.list);
        merge_level(&mut route.level, &patch.level);
        route.rewrites.extend(patch.rewrites.iter().cloned());
        route.metadata.extend(patch.metadata.clone());
        route.includes_host_limits = patch
            .includes_host_limits
            .clone()
            .or(route.includes_host_limits);
    }
    route
}

fn merge_list(into: &mut List, from: &List) {
    if into.items.is_empty() {
        *into = from.clone();
    } else {
        into.items.extend(from.items.iter().cloned());
    }
}

fn merge_level(into: &mut Level, from: &Level) {
    into.per_filter.extend(from.per_filter.iter().cloned());
    into.edits
        .of_request
        .extend_from_slice(&from.edits.of_request);
    into.edits
        .of_response
        .extend_from_slice(&from.edits.of_response);
}
