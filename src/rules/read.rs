//! Reads a rule file into specs.

use super::{
    Diagnostics, File, MAX_DEPTH, MAX_FILE_BYTES, Place, catalog,
    diagnostic::hint,
    encoding,
    fields::{Fields, Reader, Shape},
    spec::{self, Flags, Matching, Stated},
    yaml::{self, Value, Yaml},
};
use crate::{
    algorithm::{Algorithm, Charging},
    unit::Unit,
};

pub(super) const DOCUMENT: Shape = Shape {
    name: "the top level",
    fields: &["domain", "descriptors"],
};
pub(super) const RULE: Shape = Shape {
    name: "a descriptor",
    fields: &[
        "key",
        "value",
        "match",
        "rate_limit",
        "rate_limits",
        "descriptors",
        "share_threshold",
        "shadow_mode",
        "quota_mode",
        "detailed_metric",
        "value_to_metric",
        "metadata",
    ],
};
pub(super) const LIMIT: Shape = Shape {
    name: "`rate_limit`",
    fields: &[
        "unit",
        "requests_per_unit",
        "unit_multiplier",
        "unlimited",
        "name",
        "replaces",
        "algorithm",
        "burst",
        "slices",
        "charge",
        "sync_interval",
    ],
};
const REPLACED: Shape = Shape {
    name: "an entry of `replaces`",
    fields: &["name"],
};
const SHAPES: &[&Shape] = &[&RULE, &LIMIT, &DOCUMENT];

pub(super) const MATCHINGS: &[(&str, Matching)] = &[
    ("path", Matching::Path),
    ("cidr", Matching::Cidr),
    ("regex", Matching::Regex),
    ("exact", Matching::Exact),
];
pub(super) const CHARGINGS: &[(&str, Charging)] = &[
    ("always", Charging::Always),
    ("admitted", Charging::Admitted),
];
pub(super) const ALGORITHMS: &[(&str, Algorithm)] = &[
    ("fixed_window", Algorithm::FixedWindow),
    ("sliding_log", Algorithm::SlidingLog),
    ("sliding_window", Algorithm::SlidingWindow { slices: 0 }),
    ("gcra", Algorithm::Gcra { burst: 0 }),
    ("token_bucket", Algorithm::Gcra { burst: 0 }),
];

pub(super) fn file(file: &File, diagnostics: &mut Diagnostics) -> Vec<spec::Domain> {
    let whole = Place::whole(file.name.as_str());
    if file.bytes.len() > MAX_FILE_BYTES {
        diagnostics.error(
            &whole,
            format!(
                "the file is too large: the size limit is {} MiB",
                MAX_FILE_BYTES >> 20
            ),
        );
        return Vec::new();
    }
    let text = encoding::decode(&file.bytes);
    let mut documents = match yaml::parse(&text) {
        Ok(documents) => documents,
        Err((at, message)) => {
            diagnostics.error(
                &Place {
                    line: at.line,
                    column: at.column,
                    ..whole
                },
                message,
            );
            return Vec::new();
        }
    };
    documents.retain(|document| !matches!(document.value, Value::Null));
    if documents.is_empty() {
        diagnostics.warn(&whole, "the file holds no domain");
    }
    let mut reader = Reader {
        file: whole.file,
        diagnostics,
    };
    let read = |document| {
        if catalog::is_catalog(document) {
            catalog::read(&mut reader, document)
        } else {
            domain(&mut reader, document)
        }
    };
    documents.iter().filter_map(read).collect()
}

fn domain<'y>(reader: &mut Reader, node: &'y Yaml<'y>) -> Option<spec::Domain> {
    let fields = reader.mapping(node, &DOCUMENT, SHAPES)?;
    let name = reader
        .required(node, &fields, "domain")
        .unwrap_or_default()
        .to_owned();
    let place = reader.place(fields.get("domain").map_or(node, |field| field.value));
    Some(spec::Domain {
        place,
        name,
        rules: children(reader, &fields, 1),
    })
}

fn children(reader: &mut Reader, parent: &Fields, depth: usize) -> Vec<spec::Rule> {
    let items = reader.list(parent.get("descriptors"));
    if let Some(first) = items.first().filter(|_| depth > MAX_DEPTH) {
        reader.error(first, yaml::too_deep());
        return Vec::new();
    }
    let mut rules = Vec::with_capacity(items.len());
    for item in items {
        if let Some(fields) = reader.mapping(item, &RULE, SHAPES) {
            let mut rule = rule(reader, item, &fields);
            rule.children = children(reader, &fields, depth + 1);
            rules.push(rule);
        }
    }
    rules
}

fn rule(reader: &mut Reader, node: &Yaml, fields: &Fields) -> spec::Rule {
    let key = reader.required(node, fields, "key").unwrap_or_default();
    let value = fields
        .get("value")
        .and_then(|field| reader.text(field))
        .unwrap_or_default();
    let mut rule = spec::Rule::new(reader.place(node), key.into(), value.into());
    rule.matching = fields
        .get("match")
        .and_then(|field| reader.choice(field, MATCHINGS))
        .unwrap_or_default();
    rule.metadata = fields
        .get("metadata")
        .and_then(|field| reader.metadata(field));
    let mut flag = |name| reader.flag(fields.get(name));
    rule.flags = Flags {
        share_threshold: flag("share_threshold"),
        value_to_metric: flag("value_to_metric"),
        shadow_mode: flag("shadow_mode"),
        quota_mode: flag("quota_mode"),
        detailed_metric: flag("detailed_metric"),
    };
    let (one, several) = (fields.get("rate_limit"), fields.get("rate_limits"));
    if let (Some(_), Some(several)) = (one, several) {
        reader.error(
            several.value,
            "a descriptor takes `rate_limit` or `rate_limits`, not both; move the one into the list",
        );
    }
    let limits = one.map_or_else(
        || reader.list(several),
        |field| std::slice::from_ref(field.value),
    );
    rule.limits = limits
        .iter()
        .filter_map(|node| limit(reader, node))
        .collect();
    rule
}

fn limit<'y>(reader: &mut Reader, node: &'y Yaml<'y>) -> Option<spec::Limit> {
    let fields = reader.mapping(node, &LIMIT, SHAPES)?;
    let unlimited = reader.flag(fields.get("unlimited"));
    let unit = unit(reader, &fields, unlimited);
    let mut count = |name| fields.get(name).and_then(|field| reader.count(field));
    let (requests, multiplier, burst, slices) = (
        count("requests_per_unit"),
        count("unit_multiplier"),
        count("burst"),
        count("slices"),
    );
    let replaces = reader.list(fields.get("replaces"));
    let replaced = |item| {
        let fields = reader.mapping(item, &REPLACED, SHAPES)?;
        Some((
            reader.place(item),
            reader.required(item, &fields, "name")?.to_owned(),
        ))
    };
    let replaces = replaces.iter().filter_map(replaced).collect();
    Some(spec::Limit {
        place: reader.place(node),
        unit,
        multiplier,
        requests: requests.unwrap_or(0),
        unlimited,
        name: fields
            .get("name")
            .and_then(|field| reader.text(field))
            .unwrap_or_default()
            .to_owned(),
        replaces,
        algorithm: fields
            .get("algorithm")
            .and_then(|field| reader.choice(field, ALGORITHMS))
            .unwrap_or(Algorithm::FixedWindow),
        burst,
        slices,
        charging: fields
            .get("charge")
            .and_then(|field| reader.choice(field, CHARGINGS)),
        sync_interval: fields
            .get("sync_interval")
            .and_then(|field| reader.duration(field)),
    })
}

fn unit(reader: &mut Reader, fields: &Fields, unlimited: bool) -> Stated<Unit> {
    let Some(field) = fields.get("unit") else {
        return if fields.is_misspelt("unit") || fields.is_misspelt("unlimited") {
            Stated::Invalid
        } else {
            Stated::Absent
        };
    };
    let Some(name) = reader.text(field) else {
        return Stated::Invalid;
    };
    match Unit::from_name(name.trim()) {
        Some(unit) => Stated::Valid(unit),
        // Generators write `unit: UNKNOWN` beside `unlimited`, and the reference lets that pass.
        None if unlimited || name.is_empty() => Stated::Absent,
        None => {
            reader.error(
                field.value,
                format!(
                    "unknown unit `{name}`{}",
                    hint(name, &Unit::ALL.map(Unit::name))
                ),
            );
            Stated::Invalid
        }
    }
}
