//! Reads DynLimits' JSON catalog as rules: `api_key`, then `method`, then `path`.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use crate::{
    algorithm::{Algorithm, Limit},
    model::Unit,
    rules::{
        keys::KeyOptions,
        matcher::{Matching, check_endpoint, templates::Templates},
        spec::{self, Stated},
    },
    yaml::{Fields, MappingFields, Place, Reader, Yaml},
};

const CATALOG: MappingFields = MappingFields {
    name: "a catalog",
    fields: &["apilimits", "methods", "paths", "endpoints", "version"],
};
const ENDPOINT: MappingFields = MappingFields {
    name: "an endpoint",
    fields: &["p", "m"],
};
const API_KEY: MappingFields = MappingFields {
    name: "an entry of `apilimits`",
    fields: &["key", "limits"],
};
const LIMIT: MappingFields = MappingFields {
    name: "an entry of `limits`",
    fields: &["ep", "rl"],
};

/// An endpoint names its path by index, so a short catalog can stand for a great deal of text.
const MAX_EXPANDED_BYTES: usize = 256 << 20;
/// Beside its path. It bounds the number of rules too.
const BYTES_PER_RULE: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Endpoint<'y> {
    /// In upper case.
    method: &'y str,
    path: &'y str,
}

pub(super) fn is_catalog(document: &Yaml) -> bool {
    document.get("apilimits").is_some()
}

/// DynLimits takes a request's method in any letter case.
pub(super) fn method_key(domain: &spec::Domain) -> spec::Key {
    spec::Key {
        place: domain.place.clone(),
        domain: domain.name.clone(),
        name: "method".into(),
        options: KeyOptions {
            uppercase: true,
            ..KeyOptions::default()
        },
    }
}

pub(super) fn read<'y>(reader: &mut Reader, document: &'y Yaml<'y>) -> Option<spec::Domain> {
    let catalog = reader.mapping(document, &CATALOG, &[])?;
    let methods: Vec<_> = texts(reader, &catalog, "methods")
        .into_iter()
        .map(|method| method.map(str::to_ascii_uppercase))
        .collect();
    let methods: Vec<_> = methods.iter().map(Option::as_deref).collect();
    let paths = texts(reader, &catalog, "paths");
    let mut endpoints = Vec::new();
    for node in reader.list(catalog.get("endpoints")) {
        endpoints.push(endpoint(reader, node, &methods, &paths));
    }

    let mut expander = Expander::new(endpoints.iter().flatten().copied());
    let mut rules = Vec::new();
    for node in reader.list(catalog.get("apilimits")) {
        let Some(fields) = reader.mapping(node, &API_KEY, &[]) else {
            continue;
        };
        let api_key = reader.required(node, &fields, "key");
        let mut limits = Vec::new();
        let mut listed = HashSet::default();
        for item in reader.list(fields.get("limits")) {
            let Some((endpoint, limit)) = endpoint_limit(reader, item, &endpoints) else {
                continue;
            };
            if listed.insert(endpoint) {
                limits.push((endpoint, limit));
            } else {
                reader.warn(
                    item,
                    "this key has a limit for that endpoint already, which holds",
                );
            }
        }
        let place = reader.place(node);
        let Some(methods) = expander.methods(&place, limits) else {
            let limit = MAX_EXPANDED_BYTES >> 20;
            reader.error(
                node,
                format!("the catalog is too large: its paths expand past the limit of {limit} MiB"),
            );
            return None;
        };
        rules.extend(api_key.map(|api_key| exact(&place, "api_key", api_key, methods)));
    }
    Some(spec::Domain {
        place: reader.place(document),
        name: "api".into(),
        rules,
    })
}

fn exact(place: &Place, key: &str, value: &str, children: Vec<spec::Rule>) -> spec::Rule {
    spec::Rule {
        matching: Matching::Exact,
        children,
        ..spec::Rule::new(place.clone(), key.into(), value.into())
    }
}

/// Turns an API key's limits into rules.
#[derive(Default)]
struct Expander<'y> {
    templates: HashMap<&'y str, Templates<&'y str>>,
    /// For each endpoint, the other templates of its method that win some of its paths.
    ahead: HashMap<Endpoint<'y>, Vec<&'y str>>,
    bytes: usize,
}

impl<'y> Expander<'y> {
    fn new(endpoints: impl Iterator<Item = Endpoint<'y>>) -> Self {
        let mut expander = Self::default();
        for Endpoint { method, path } in endpoints {
            if check_endpoint(path).is_ok() {
                let templates = expander.templates.entry(method).or_default();
                templates.insert(path, path);
            }
        }
        expander
    }

    /// A rule for each method, with its paths. `None` once the catalog has grown too large.
    fn methods(
        &mut self,
        place: &Place,
        limits: Vec<(Endpoint<'y>, spec::Limit)>,
    ) -> Option<Vec<spec::Rule>> {
        let mut has_rule: HashSet<_> = limits.iter().map(|(endpoint, _)| *endpoint).collect();
        let mut by_method = BTreeMap::<_, Vec<_>>::new();
        for (endpoint, limit) in limits {
            let rules = by_method.entry(endpoint.method).or_default();
            let place = limit.place.clone();
            rules.push(self.path_rule(&place, endpoint.path, vec![limit])?);
            // If the key lists only `/orders/{id}`, the catalog's `/orders/new` has no limit.
            for path in self.templates_ahead_of(endpoint) {
                if has_rule.insert(Endpoint { path, ..endpoint }) {
                    rules.push(self.path_rule(&place, path, Vec::new())?);
                }
            }
        }
        let rule = |(method, paths)| exact(place, "method", method, paths);
        Some(by_method.into_iter().map(rule).collect())
    }

    fn path_rule(
        &mut self,
        place: &Place,
        path: &str,
        limits: Vec<spec::Limit>,
    ) -> Option<spec::Rule> {
        self.bytes += BYTES_PER_RULE + path.len();
        if self.bytes > MAX_EXPANDED_BYTES {
            return None;
        }
        let mut rule = spec::Rule::new(place.clone(), "path".into(), path.into());
        rule.matching = Matching::Endpoint;
        rule.flags.share_threshold = true;
        rule.limits = limits;
        Some(rule)
    }

    fn templates_ahead_of(&mut self, endpoint: Endpoint<'y>) -> Vec<&'y str> {
        let search = || match self.templates.get(endpoint.method) {
            Some(templates) => templates.ahead_of(endpoint.path),
            None => Vec::new(),
        };
        self.ahead.entry(endpoint).or_insert_with(search).clone()
    }
}

fn endpoint<'y, 'e>(
    reader: &mut Reader,
    node: &'y Yaml<'y>,
    methods: &[Option<&'e str>],
    paths: &[Option<&'e str>],
) -> Option<Endpoint<'e>> {
    let fields = reader.mapping(node, &ENDPOINT, &[])?;
    let method = indexed(reader, node, &fields, "m", "methods", methods);
    let path = indexed(reader, node, &fields, "p", "paths", paths);
    Some(Endpoint {
        method: method?,
        path: path?,
    })
}

fn endpoint_limit<'y, 'e>(
    reader: &mut Reader,
    node: &'y Yaml<'y>,
    endpoints: &[Option<Endpoint<'e>>],
) -> Option<(Endpoint<'e>, spec::Limit)> {
    let fields = reader.mapping(node, &LIMIT, &[])?;
    let endpoint = indexed(reader, node, &fields, "ep", "endpoints", endpoints);
    let per_minute = number(reader, node, &fields, "rl")?;
    let mut limit = spec::Limit::new(reader.place(node), Stated::Valid(Unit::Minute), per_minute);
    limit.algorithm = Algorithm::SlidingWindow { slices: 0 };
    Some((endpoint?, limit))
}

fn texts<'y>(reader: &mut Reader, catalog: &Fields<'y>, name: &str) -> Vec<Option<&'y str>> {
    let mut texts = Vec::new();
    for item in reader.list(catalog.get(name)) {
        let text = item.text().filter(|text| !text.is_empty());
        if text.is_none() {
            let found = item.describe();
            reader.error(
                item,
                format!("an entry of `{name}` must be text that is not empty, but this is {found}"),
            );
        }
        texts.push(text);
    }
    texts
}

/// JSON has one type of number, so a generator may write 60 as `60.0` or `6e1`.
fn number(reader: &mut Reader, owner: &Yaml, fields: &Fields, name: &str) -> Option<u64> {
    let text = reader.required(owner, fields, name)?;
    if text.contains(['.', 'e', 'E'])
        && let Ok(number) = text.parse::<f64>()
        && number.fract() == 0.0
        && (0.0..=Limit::MAX_REQUESTS as f64).contains(&number)
    {
        return Some(number as u64);
    }
    reader.count(fields.get(name)?)
}

/// The item of the list `list_name` that the field `name` holds the index of.
fn indexed<T: Copy>(
    reader: &mut Reader,
    owner: &Yaml,
    fields: &Fields,
    name: &str,
    list_name: &str,
    items: &[Option<T>],
) -> Option<T> {
    let index = number(reader, owner, fields, name)?;
    let position = usize::try_from(index).unwrap_or(usize::MAX);
    let Some(item) = items.get(position) else {
        let count = items.len();
        reader.error(
            owner,
            format!("`{name}` is {index}, but `{list_name}` has {count} entries, counted from 0"),
        );
        return None;
    };
    *item
}
