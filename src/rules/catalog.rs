//! Reads DynLimits' JSON catalog as rules: `api_key`, then `method`, then `path`.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::{
    fields::{Fields, Reader, Shape},
    matcher::path::{self, Templates},
    spec::{self, Matching, Stated},
    yaml::Yaml,
};
use crate::{algorithm::Algorithm, unit::Unit};

const CATALOG: Shape = Shape {
    name: "a catalog",
    fields: &["apilimits", "methods", "paths", "endpoints", "version"],
};
const ENDPOINT: Shape = Shape {
    name: "an endpoint",
    fields: &["p", "m"],
};
const API_KEY: Shape = Shape {
    name: "an entry of `apilimits`",
    fields: &["key", "limits"],
};
const LIMIT: Shape = Shape {
    name: "an entry of `limits`",
    fields: &["ep", "rl"],
};

/// An endpoint names its path by index, so a short catalog can stand for a great deal of text.
const MAX_EXPANDED_BYTES: usize = 256 << 20;
/// Beside its path. It bounds the number of rules too.
const BYTES_PER_RULE: usize = 256;

pub(super) fn is_catalog(document: &Yaml) -> bool {
    document.entries().is_some_and(|entries| {
        entries
            .iter()
            .any(|(key, ..)| key.text() == Some("apilimits"))
    })
}

pub(super) fn read<'y>(reader: &mut Reader, document: &'y Yaml<'y>) -> Option<spec::Domain> {
    let catalog = reader.mapping(document, &CATALOG, &[])?;
    let (methods, paths) = (
        texts(reader, &catalog, "methods"),
        texts(reader, &catalog, "paths"),
    );
    let endpoints = reader.list(catalog.get("endpoints")).iter().map(|node| {
        let fields = reader.mapping(node, &ENDPOINT, &[])?;
        indexed(reader, node, &fields, ("m", "methods"), &methods).zip(indexed(
            reader,
            node,
            &fields,
            ("p", "paths"),
            &paths,
        ))
    });
    let endpoints: Vec<_> = endpoints.collect();

    let mut rivals = Rivals::among(endpoints.iter().flatten().copied());

    let mut rules = Vec::new();
    let mut expanded = 0;
    for node in reader.list(catalog.get("apilimits")) {
        let Some(fields) = reader.mapping(node, &API_KEY, &[]) else {
            continue;
        };
        let api_key = reader.required(node, &fields, "key");
        let limits = reader.list(fields.get("limits")).iter();
        let listed: Vec<_> = limits
            .filter_map(|limit| endpoint_limit(reader, limit, &endpoints))
            .collect();
        let mut stated: HashSet<_> = listed.iter().map(|(endpoint, _)| *endpoint).collect();
        let mut by_method = BTreeMap::<_, Vec<_>>::new();
        for (endpoint @ (method, path), limit) in listed {
            // `/orders/new` has no limit if the key does not list it, even where it lists `/orders/{id}`.
            let unlisted = rivals
                .of(endpoint)
                .iter()
                .filter(|rival| stated.insert((method, rival)));
            let place = limit.place.clone();
            for (path, limit) in [(path, Some(limit))]
                .into_iter()
                .chain(unlisted.map(|rival| (*rival, None)))
            {
                expanded += BYTES_PER_RULE + path.len();
                let mut rule = spec::Rule::new(place.clone(), "path".into(), path.into());
                (rule.matching, rule.flags.share_threshold, rule.limits) =
                    (Matching::Path, true, Vec::from_iter(limit));
                by_method.entry(method).or_default().push(rule);
            }
            if expanded > MAX_EXPANDED_BYTES {
                let limit = MAX_EXPANDED_BYTES >> 20;
                reader.error(
                    node,
                    format!(
                        "the catalog is too large: its paths expand past the limit of {limit} MiB"
                    ),
                );
                return None;
            }
        }
        let exact = |key: &str, value: &str, children| spec::Rule {
            matching: Matching::Exact,
            children,
            ..spec::Rule::new(reader.place(node), key.into(), value.into())
        };
        let methods = by_method
            .into_iter()
            .map(|(method, paths)| exact("method", method, paths))
            .collect();
        rules.extend(api_key.map(|api_key| exact("api_key", api_key, methods)));
    }
    Some(spec::Domain {
        place: reader.place(document),
        name: "api".into(),
        rules,
    })
}

/// A method and a path template.
type Endpoint<'y> = (&'y str, &'y str);

/// For each endpoint, the other templates of its method that win some of its paths.
#[derive(Default)]
struct Rivals<'y> {
    by_method: HashMap<&'y str, Templates<&'y str>>,
    found: HashMap<Endpoint<'y>, Vec<&'y str>>,
}

impl<'y> Rivals<'y> {
    fn among(endpoints: impl Iterator<Item = Endpoint<'y>>) -> Self {
        let mut rivals = Self::default();
        for (method, path) in endpoints.filter(|(_, path)| path::check(path).is_ok()) {
            rivals
                .by_method
                .entry(method)
                .or_default()
                .insert(path, path);
        }
        rivals
    }

    fn of(&mut self, (method, path): Endpoint<'y>) -> &[&'y str] {
        let search = || {
            self.by_method
                .get(method)
                .map(|templates| templates.ahead_of(path))
                .unwrap_or_default()
        };
        self.found.entry((method, path)).or_insert_with(search)
    }
}

fn endpoint_limit<'y>(
    reader: &mut Reader,
    node: &'y Yaml<'y>,
    endpoints: &[Option<Endpoint<'y>>],
) -> Option<(Endpoint<'y>, spec::Limit)> {
    let fields = reader.mapping(node, &LIMIT, &[])?;
    let endpoint = indexed(reader, node, &fields, ("ep", "endpoints"), endpoints);
    let per_minute = number(reader, node, &fields, "rl")?;
    let limit = spec::Limit::new(reader.place(node), Stated::Valid(Unit::Minute), per_minute);
    Some((
        endpoint?,
        spec::Limit {
            algorithm: Algorithm::SlidingWindow { slices: 0 },
            ..limit
        },
    ))
}

fn texts<'y>(reader: &mut Reader, catalog: &Fields<'y>, name: &str) -> Vec<Option<&'y str>> {
    let items = reader.list(catalog.get(name)).iter();
    let text = |item: &'y Yaml<'y>| {
        let text = item.text().filter(|text| !text.is_empty());
        if text.is_none() {
            reader.error(
                item,
                format!(
                    "an entry of `{name}` must be text that is not empty, but this is {}",
                    item.describe()
                ),
            );
        }
        text
    };
    items.map(text).collect()
}

fn number(reader: &mut Reader, owner: &Yaml, fields: &Fields, name: &str) -> Option<u64> {
    reader.required(owner, fields, name)?;
    reader.count(fields.get(name)?)
}

/// The item of `list` that a field holds the index of.
fn indexed<T: Copy>(
    reader: &mut Reader,
    owner: &Yaml,
    fields: &Fields,
    (name, list): (&str, &str),
    items: &[Option<T>],
) -> Option<T> {
    let index = number(reader, owner, fields, name)?;
    let item = usize::try_from(index)
        .ok()
        .and_then(|index| items.get(index));
    if item.is_none() {
        reader.error(
            owner,
            format!(
                "`{name}` is {index}, but `{list}` has {} entries, counted from 0",
                items.len()
            ),
        );
    }
    *item?
}
