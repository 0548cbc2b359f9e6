//! Reads DynLimits' JSON catalog as rules: `api_key`, then `method`, then `path`.

use std::collections::BTreeMap;

use super::{
    fields::{Fields, Reader, Shape},
    spec::{self, Matching, Stated},
    yaml::Yaml,
};
use crate::algorithm::{Algorithm, Unit};

const CATALOG: Shape = Shape { name: "a catalog", fields: &["apilimits", "methods", "paths", "endpoints", "version"] };
const ENDPOINT: Shape = Shape { name: "an endpoint", fields: &["p", "m"] };
const API_KEY: Shape = Shape { name: "an entry of `apilimits`", fields: &["key", "limits"] };
const LIMIT: Shape = Shape { name: "an entry of `limits`", fields: &["ep", "rl"] };

/// An endpoint names its path by index, so a short catalog can stand for a great deal of text.
const MAX_EXPANDED_BYTES: usize = 256 << 20;

pub(super) fn is_catalog(document: &Yaml) -> bool {
    document.entries().is_some_and(|entries| entries.iter().any(|(key, ..)| key.text() == Some("apilimits")))
}

pub(super) fn read<'y>(reader: &mut Reader, document: &'y Yaml<'y>) -> Option<spec::Domain> {
    let catalog = reader.mapping(document, &CATALOG, &[])?;
    let (methods, paths) = (texts(reader, &catalog, "methods"), texts(reader, &catalog, "paths"));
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

    let mut rules = Vec::new();
    let mut expanded = 0;
    for node in reader.list(catalog.get("apilimits")) {
        let Some(fields) = reader.mapping(node, &API_KEY, &[]) else { continue };
        let api_key = reader.required(node, &fields, "key");
        let mut by_method = BTreeMap::<_, Vec<_>>::new();
        for limit in reader.list(fields.get("limits")) {
            let Some((method, rule)) = path_rule(reader, limit, &endpoints) else { continue };
            expanded += method.len() + rule.value.len();
            if expanded > MAX_EXPANDED_BYTES {
                reader.error(
                    limit,
                    format!(
                        "the catalog is too large: its paths expand past the limit of {} MiB",
                        MAX_EXPANDED_BYTES >> 20
                    ),
                );
                return None;
            }
            by_method.entry(method).or_default().push(rule);
        }
        let exact = |key: &str, value: &str, children| spec::Rule {
            matching: Matching::Exact,
            children,
            ..spec::Rule::new(reader.place(node), key.into(), value.into())
        };
        let methods = by_method.into_iter().map(|(method, paths)| exact("method", method, paths)).collect();
        rules.extend(api_key.map(|api_key| exact("api_key", api_key, methods)));
    }
    Some(spec::Domain { place: reader.place(document), name: "api".into(), rules })
}

fn path_rule<'y>(
    reader: &mut Reader,
    node: &'y Yaml<'y>,
    endpoints: &[Option<(&'y str, &'y str)>],
) -> Option<(&'y str, spec::Rule)> {
    let fields = reader.mapping(node, &LIMIT, &[])?;
    let (endpoint, per_minute) =
        (indexed(reader, node, &fields, ("ep", "endpoints"), endpoints), number(reader, node, &fields, "rl"));
    let (method, path) = endpoint?;
    let mut limit = spec::Limit::new(reader.place(node), Stated::Valid(Unit::Minute), per_minute?);
    limit.algorithm = Algorithm::SlidingWindow { slices: 0 };
    let mut rule = spec::Rule::new(reader.place(node), "path".into(), path.into());
    rule.matching = Matching::Path;
    rule.flags.share_threshold = true;
    rule.limits.push(limit);
    Some((method, rule))
}

fn texts<'y>(reader: &mut Reader, catalog: &Fields<'y>, name: &str) -> Vec<Option<&'y str>> {
    let items = reader.list(catalog.get(name)).iter();
    let text = |item: &'y Yaml<'y>| {
        let text = item.text().filter(|text| !text.is_empty());
        if text.is_none() {
            reader.error(
                item,
                format!("an entry of `{name}` must be text that is not empty, but this is {}", item.describe()),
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
    let item = usize::try_from(index).ok().and_then(|index| items.get(index));
    if item.is_none() {
        reader.error(owner, format!("`{name}` is {index}, but `{list}` has {} entries, counted from 0", items.len()));
    }
    *item?
}
