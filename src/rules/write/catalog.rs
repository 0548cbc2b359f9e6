//! Writes a catalog back as one, since a rule file can state neither its methods nor all its paths.

use foldhash::HashMap;
use serde_json::{Value, json};

use super::{
    merge::Document,
    yaml::{self, Lines},
};
use crate::rules::{matcher::Matching, spec};

/// Whether it is a catalog to which no file has added.
pub(super) fn is_catalog(document: &Document) -> bool {
    let is_path =
        |rule: &spec::Rule| rule.matching == Matching::Endpoint && rule.children.is_empty();
    let is_level = |rule: &spec::Rule, key| rule.key == key && !rule.has_limits();
    let is_method =
        |rule: &spec::Rule| is_level(rule, "method") && rule.children.iter().all(is_path);
    let is_api_key =
        |rule: &spec::Rule| is_level(rule, "api_key") && rule.children.iter().all(is_method);
    matches!(&document.keys[..], [only] if only.options.uppercase)
        && document.domain.rules.iter().all(is_api_key)
}

/// One of the lists that a catalog refers to by index.
#[derive(Default)]
struct List {
    items: Vec<Value>,
    indexes: HashMap<Value, usize>,
}

impl List {
    fn index_of(&mut self, item: Value) -> usize {
        *self.indexes.entry(item).or_insert_with_key(|item| {
            self.items.push(item.clone());
            self.items.len() - 1
        })
    }
}

pub(super) fn write(domain: &spec::Domain) -> String {
    let [mut methods, mut paths, mut endpoints]: [List; 3] = Default::default();
    let mut api_keys = Vec::new();
    for api_key in &domain.rules {
        let mut limits = Vec::new();
        for method in &api_key.children {
            let m = methods.index_of(json!(method.value));
            for path in &method.children {
                let p = paths.index_of(json!(path.value));
                let endpoint = endpoints.index_of(json!({"m": m, "p": p}));
                let written = |limit: &spec::Limit| json!({"ep": endpoint, "rl": limit.requests()});
                limits.extend(path.limits.iter().map(written));
            }
        }
        api_keys.push(json!({"key": api_key.value, "limits": limits}));
    }

    let mut lines = Lines::default();
    for (name, items) in [
        ("methods", methods.items),
        ("paths", paths.items),
        ("endpoints", endpoints.items),
        ("apilimits", api_keys),
    ] {
        lines.heading(0, name);
        for item in items {
            lines.item(1, &yaml::value(&item));
        }
    }
    lines.text
}
