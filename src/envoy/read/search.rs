//! Finds Envoy's resources by their shape, whatever is wrapped around them: a bootstrap, a dump, a
//! discovery response, or a tool's output.

use super::node::{Node, spells};
use crate::yaml::Value;

/// The resources of one Envoy, as far as one document has them.
#[derive(Default)]
pub(super) struct Resources<'y> {
    pub bootstrap: Option<Node<'y>>,
    pub listeners: Vec<Node<'y>>,
    pub tables: Vec<Node<'y>>,
    pub clusters: Vec<Node<'y>>,
    /// Filters' configurations that come by discovery.
    pub extensions: Vec<Node<'y>>,
    /// A dump repeats the route configurations that stand within its listeners.
    inline_tables: Vec<Node<'y>>,
    /// A dump has all the listeners, the bootstrap's too.
    pub is_dump: bool,
}

impl<'y> Resources<'y> {
    pub fn is_empty(&self) -> bool {
        let lists = [
            &self.listeners,
            &self.tables,
            &self.clusters,
            &self.extensions,
        ];
        self.bootstrap.is_none() && lists.iter().all(|list| list.is_empty())
    }

    /// Whether it is an Envoy by itself, and not a part of one.
    pub fn is_whole(&self) -> bool {
        let has_both = !self.listeners.is_empty() && !self.tables.is_empty();
        self.bootstrap.is_some() || (self.is_dump && has_both)
    }

    pub fn extend(&mut self, other: Self) {
        self.listeners.extend(other.listeners);
        self.tables.extend(other.tables);
        self.clusters.extend(other.clusters);
        self.extensions.extend(other.extensions);
    }

    fn complete(mut self) -> Self {
        if let Some(fixed) = self.bootstrap.and_then(|it| it.get("static_resources")) {
            self.clusters.extend(fixed.list("clusters"));
            if !self.is_dump {
                self.listeners.extend(fixed.list("listeners"));
            }
        }
        if self.listeners.is_empty() {
            self.tables.append(&mut self.inline_tables);
        }
        self
    }
}

/// One set for each dump in the document, and one for all else.
pub(super) fn search(document: Node) -> Vec<Resources> {
    let (mut own, mut all) = (Resources::default(), Vec::new());
    visit(document, &mut own, &mut all);
    all.push(own.complete());
    all.retain(|resources| !resources.is_empty());
    all
}

fn visit<'y>(node: Node<'y>, found: &mut Resources<'y>, dumps: &mut Vec<Resources<'y>>) {
    let has_any = |names: &[&str]| names.iter().any(|name| node.has(name));
    if matches!(node.yaml.value, Value::List(_)) {
        node.items().for_each(|item| visit(item, found, dumps));
    } else if !node.is_mapping() {
    } else if has_any(&["filter_chains", "default_filter_chain"]) {
        found.listeners.push(node);
    } else if node.has("virtual_hosts") || node.has_type("route.v3.RouteConfiguration") {
        found.tables.push(node);
    } else if node.has_type("cluster.v3.Cluster") {
        found.clusters.push(node);
    } else if node.has_type("core.v3.TypedExtensionConfig") {
        found.extensions.push(node);
    } else if has_any(&["static_resources", "dynamic_resources", "layered_runtime"])
        || node.at(&["node", "user_agent_name"]).is_some()
    {
        found.bootstrap = Some(node);
    } else if let Some(sections) = node.get("configs") {
        let mut dump = Resources::default();
        visit(sections, &mut dump, dumps);
        dumps.push(dump.complete());
    } else {
        found.is_dump |= node.has_type("ListenersConfigDump");
        for (name, field) in node.fields() {
            let is_past = spells(name, "draining_state") || spells(name, "error_state");
            let is_future = spells(name, "warming_state") && node.has("active_state");
            if spells(name, "static_route_configs") {
                let tables = field.items().filter_map(|it| it.get("route_config"));
                found.inline_tables.extend(tables);
            } else if !is_past && !is_future {
                visit(field, found, dumps);
            }
        }
    }
}
