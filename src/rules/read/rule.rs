//! Reads the fields of a rule and of a limit.
//!
//! Rule files and the overlay share these readers. So each field sets only its own part of a spec,
//! and a field that is null puts its default back.

use super::{
    SHAPES,
    fields::{Field, Fields, Reader, Shape},
    metadata,
    syntax::Problem,
    times,
    yaml::Yaml,
};
use crate::{
    algorithm::{Algorithm, Charging},
    model::Unit,
    rules::{
        MAX_DEPTH, Place,
        diagnostic::hint,
        spec::{self, Matching, Stated},
    },
};

pub(in crate::rules) const RULE: Shape = Shape {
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
        "resizable",
        "detailed_metric",
        "value_to_metric",
        "metadata",
        "lease_key",
        "lease_time",
    ],
};
pub(in crate::rules) const LIMIT: Shape = Shape {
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
        "in_flight",
        "time_zone",
        "starts_on",
        "block_for",
        "resizable",
    ],
};
const REPLACED: Shape = Shape {
    name: "an entry of `replaces`",
    fields: &["name"],
};

const MATCHINGS: &[(&str, Matching)] = &[
    ("path", Matching::Path),
    ("cidr", Matching::Cidr),
    ("regex", Matching::Regex),
    ("exact", Matching::Exact),
];
const CHARGINGS: &[(&str, Charging)] = &[
    ("always", Charging::Always),
    ("admitted", Charging::Admitted),
];
const ALGORITHMS: &[(&str, Algorithm)] = &[
    ("fixed_window", Algorithm::FixedWindow),
    ("sliding_log", Algorithm::SlidingLog),
    ("sliding_window", Algorithm::SlidingWindow { slices: 0 }),
    ("gcra", Algorithm::Gcra { burst: 0 }),
    ("token_bucket", Algorithm::Gcra { burst: 0 }),
];

/// The rules in a mapping's `descriptors`. `depth` is their level, from 1.
pub(super) fn children(reader: &mut Reader, parent: &Fields, depth: usize) -> Vec<spec::Rule> {
    let items = reader.list(parent.get("descriptors"));
    if depth > MAX_DEPTH
        && let Some(first) = items.first()
    {
        reader.error(first, Problem::TooDeep);
        return Vec::new();
    }
    let mut rules = Vec::with_capacity(items.len());
    for item in items {
        let Some(fields) = reader.mapping(item, &RULE, SHAPES) else {
            continue;
        };
        let key = reader.required(item, &fields, "key").unwrap_or_default();
        let value = fields.get("value").and_then(|field| reader.text(field));
        let value = value.unwrap_or_default();
        let mut rule = spec::Rule::new(reader.place(item), key.into(), value.into());
        set_rule_fields(reader, &fields, &mut rule);
        rule.children = children(reader, &fields, depth + 1);
        rules.push(rule);
    }
    rules
}

/// Sets all that a mapping says about a rule, but for its key, its value and the rules below.
pub(in crate::rules) fn set_rule_fields(
    reader: &mut Reader,
    fields: &Fields,
    rule: &mut spec::Rule,
) {
    for field in fields.iter() {
        let flags = &mut rule.flags;
        match field.name {
            "match" => rule.matching = reader.choice(field, MATCHINGS).unwrap_or_default(),
            "lease_key" if field.value.is_null() => rule.lease_key = None,
            "lease_key" => {
                rule.lease_key = reader
                    .required(field.value, fields, "lease_key")
                    .map(String::from)
            }
            "lease_time" => rule.lease_time = reader.duration(field),
            "metadata" => rule.metadata = metadata::read(reader, field),
            "share_threshold" => flags.share_threshold = reader.flag(field).unwrap_or(false),
            "value_to_metric" => flags.value_to_metric = reader.flag(field).unwrap_or(false),
            "shadow_mode" => flags.shadow_mode = reader.flag(field).unwrap_or(false),
            "quota_mode" => flags.quota_mode = reader.flag(field).unwrap_or(false),
            "resizable" => flags.resizable = reader.flag(field).unwrap_or(false),
            "detailed_metric" => flags.detailed_metric = reader.flag(field).unwrap_or(false),
            _ => {}
        }
    }

    let several = fields.get("rate_limits");
    if let Some(one) = fields.get("rate_limit") {
        if let Some(several) = several {
            reader.error(
                several.value,
                "a descriptor takes `rate_limit` or `rate_limits`, not both; \
                 move the one into the list",
            );
        }
        change_limits(reader, one.value, &mut rule.limits);
    } else if several.is_some() {
        rule.limits.clear();
        for item in reader.list(several) {
            let mut limit = Vec::new();
            change_limits(reader, item, &mut limit);
            rule.limits.append(&mut limit);
        }
    }
    for limit in &mut rule.limits {
        if let Some(resizable) = limit.resizable.take() {
            rule.flags.resizable = resizable;
        }
    }
}

/// Sets a mapping's fields on each of the limits, or on a new one if there is none.
fn change_limits<'y>(reader: &mut Reader, node: &'y Yaml<'y>, limits: &mut Vec<spec::Limit>) {
    let Some(fields) = reader.mapping(node, &LIMIT, SHAPES) else {
        return;
    };
    let place = reader.place(node);
    let lifts_limits = fields.get("unlimited").and_then(|field| reader.flag(field)) == Some(true);
    if limits.is_empty() || lifts_limits {
        let mut blank = spec::Limit::blank(place.clone());
        if let Some(first) = limits.drain(..).next() {
            blank.name = first.name;
            blank.replaces = first.replaces;
        }
        limits.push(blank);
    }
    for limit in limits {
        limit.place = place.clone();
        set_limit_fields(reader, &fields, limit);
    }
}

fn set_limit_fields(reader: &mut Reader, fields: &Fields, limit: &mut spec::Limit) {
    // The algorithm and `unlimited` come first, as other fields depend on them.
    if let Some(field) = fields.get_or_null("algorithm") {
        let algorithm = reader.choice(field, ALGORITHMS);
        let algorithm = algorithm.unwrap_or(Algorithm::FixedWindow);
        if algorithm.name() != limit.algorithm.name() {
            // A fixed window has no parameters, so these were meant for the one that is to come.
            if limit.algorithm != Algorithm::FixedWindow {
                limit.burst = None;
                limit.slices = None;
            }
            limit.algorithm = algorithm;
        }
    }
    if let Some(field) = fields.get_or_null("unlimited") {
        limit.unlimited = reader.flag(field).unwrap_or(false);
    }
    for field in fields.iter() {
        match field.name {
            "unit" => limit.unit = unit(reader, field, limit.unlimited),
            // Its default refuses every hit, which is too much to get from an empty field.
            "requests_per_unit" if field.value.is_null() => {}
            "requests_per_unit" => {
                limit.requests = reader.count(field).map_or(Stated::Invalid, Stated::Valid);
            }
            "unit_multiplier" => limit.multiplier = reader.count(field),
            "name" => limit.name = reader.text(field).unwrap_or_default().into(),
            "replaces" => limit.replaces = replaces(reader, field),
            "burst" => limit.burst = reader.count(field),
            "slices" => limit.slices = reader.count(field),
            "charge" => limit.charging = reader.choice(field, CHARGINGS),
            "in_flight" => limit.in_flight = reader.count(field),
            "time_zone" => limit.time_zone = times::time_zone(reader, field),
            "starts_on" => limit.starts_on = times::starts_on(reader, field),
            "block_for" => limit.blocks = times::block_lengths(reader, field),
            "resizable" => limit.resizable = reader.flag(field),
            "sync_interval" => limit.sync_interval = reader.duration(field),
            _ => {}
        }
    }
    // A misspelt field has been reported, and its absence is the same mistake.
    let misspells_unit = ["unit", "unlimited", "in_flight"]
        .iter()
        .any(|name| fields.is_misspelt(name));
    let has_bad_places = fields.get("in_flight").is_some() && limit.in_flight.is_none();
    if (misspells_unit || has_bad_places) && limit.unit == Stated::Absent {
        limit.unit = Stated::Invalid;
    }
    if fields.is_misspelt("requests_per_unit") && limit.requests == Stated::Absent {
        limit.requests = Stated::Invalid;
    }
}

fn replaces(reader: &mut Reader, field: Field) -> Vec<(Place, String)> {
    let mut names = Vec::new();
    for item in reader.list(Some(field)) {
        if let Some(fields) = reader.mapping(item, &REPLACED, SHAPES)
            && let Some(name) = reader.required(item, &fields, "name")
        {
            names.push((reader.place(item), name.to_owned()));
        }
    }
    names
}

fn unit(reader: &mut Reader, field: Field, unlimited: bool) -> Stated<Unit> {
    if field.value.is_null() {
        return Stated::Absent;
    }
    let Some(name) = reader.text(field) else {
        return Stated::Invalid;
    };
    match Unit::from_name(name.trim()) {
        Some(unit) => Stated::Valid(unit),
        // Generators write `unit: UNKNOWN` beside `unlimited`, and the reference lets that pass.
        None if unlimited || name.is_empty() => Stated::Absent,
        None => {
            let hint = hint(name, &Unit::ALL.map(Unit::name));
            reader.error(field.value, format!("unknown unit `{name}`{hint}"));
            Stated::Invalid
        }
    }
}
