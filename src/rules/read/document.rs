//! Reads the documents of a rule file: their domains, keys, rules and limits.

use super::{
    catalog,
    fields::{KEY, KEY_FIELDS, LIMIT, LIMIT_FIELDS, RULE, RULE_FIELDS, TOP, file_layouts, set_all},
};
use crate::{
    rules::{
        File, MAX_DEPTH, MAX_FILE_BYTES, YAML_BOUNDS,
        keys::KeyOptions,
        spec::{self, Draft, Stated},
    },
    yaml::{
        self, Diagnostics, Field, Fields, Origin, Place, Problem, Reader, Text, Yaml, is_resource,
    },
};

pub(in crate::rules) fn decode<'f>(
    file: &'f File,
    diagnostics: &mut Diagnostics,
) -> Option<Text<'f>> {
    file.text(MAX_FILE_BYTES)
        .map_err(|mistake| diagnostics.error(&mistake.place, mistake.message))
        .ok()
}

/// The documents that are not empty.
pub(in crate::rules) fn parse<'t>(
    text: &'t Text<'t>,
    origin: &Origin,
    diagnostics: &mut Diagnostics,
) -> Option<Vec<Yaml<'t>>> {
    match yaml::parse(text, YAML_BOUNDS) {
        Ok(mut documents) => {
            documents.retain(|document| !document.is_null());
            Some(documents)
        }
        Err(error) => {
            diagnostics.error(&origin.place(error.at), error.problem);
            None
        }
    }
}

pub(super) fn domains<'y>(documents: &'y [Yaml<'y>], origin: &Origin, draft: &mut Draft) {
    if documents.is_empty() {
        let place = Place::whole(origin.file.clone());
        draft.diagnostics.warn(&place, "the file holds no domain");
    }
    let reader = &mut Reader::new(origin, &KEY, &mut draft.diagnostics);
    for document in documents {
        if is_resource(document) {
            reader.error(
                document,
                "this is a Kubernetes resource, not a rule file; mount a ConfigMap as a volume",
            );
        } else if catalog::is_catalog(document) {
            let domain = catalog::read(reader, document);
            draft.keys.extend(domain.as_ref().map(catalog::method_key));
            draft.domains.extend(domain);
        } else {
            let domain = domain(reader, document, &mut draft.keys);
            draft.domains.extend(domain);
        }
    }
}

fn domain<'y>(
    reader: &mut Reader,
    node: &'y Yaml<'y>,
    all_keys: &mut Vec<spec::Key>,
) -> Option<spec::Domain> {
    let fields = reader.mapping(node, &TOP, &file_layouts())?;
    let name = reader.required(node, &fields, "domain").unwrap_or_default();
    for key in keys(reader, fields.get("keys")) {
        let mut spec = spec::Key {
            place: key.place.clone(),
            domain: name.into(),
            name: key.name.into(),
            options: Default::default(),
        };
        key.set(reader, &mut spec.options);
        all_keys.push(spec);
    }
    Some(spec::Domain {
        place: reader.place(fields.get("domain").map_or(node, |field| field.value)),
        name: name.into(),
        rules: children(reader, &fields, 1),
    })
}

/// A key, and the options that a domain's `keys` states for it.
pub(in crate::rules) struct StatedKey<'y> {
    pub place: Place,
    pub name: &'y str,
    fields: Fields<'y>,
}

pub(in crate::rules) fn keys<'y>(
    reader: &mut Reader,
    field: Option<Field<'y>>,
) -> Vec<StatedKey<'y>> {
    let Some(field) = field else {
        return Vec::new();
    };
    let Some(pairs) = field.value.pairs() else {
        let example = "a mapping from each key to its options, as in `email: {lowercase: true}`";
        reader.expected(field, example);
        return Vec::new();
    };
    let mut keys: Vec<StatedKey> = Vec::new();
    let mut positions = foldhash::HashMap::default();
    for pair in pairs {
        let Some(name) = pair.name.text().filter(|name| !name.is_empty()) else {
            reader.error(pair.name, "a name in `keys` must be a descriptor's key");
            continue;
        };
        let Some(fields) = reader.mapping(pair.value, &KEY, &[]) else {
            continue;
        };
        let key = StatedKey {
            place: reader.place(pair.name),
            name,
            fields,
        };
        let (position, was_merged) = *positions
            .entry(name)
            .or_insert((keys.len(), pair.is_merged));
        if position == keys.len() {
            keys.push(key);
            continue;
        }
        // Letting the last one win could drop a `secret`.
        if !was_merged {
            let message = format!("`{name}` is repeated in `keys`; give all its options at once");
            reader.error(pair.name, message);
        }
        keys[position] = key;
    }
    keys
}

impl StatedKey<'_> {
    /// Sets the options that are stated, and leaves the others.
    pub fn set(&self, reader: &mut Reader, options: &mut KeyOptions) {
        set_all(reader, KEY_FIELDS, &self.fields, options);
        options.secret |= self.fields.is_misspelt("secret");
    }
}

/// The rules in a mapping's `descriptors`. `depth` is their level, from 1.
fn children(reader: &mut Reader, parent: &Fields, depth: usize) -> Vec<spec::Rule> {
    let items = reader.list(parent.get("descriptors"));
    if depth > MAX_DEPTH
        && let Some(first) = items.first()
    {
        reader.error(first, Problem::TooDeep(YAML_BOUNDS.depth));
        return Vec::new();
    }
    let mut rules = Vec::with_capacity(items.len());
    for item in items {
        let Some(fields) = reader.mapping(item, &RULE, &file_layouts()) else {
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
    set_all(reader, RULE_FIELDS, fields, rule);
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
        rule.limits = limit_list(reader, several);
    }
    if fields.get_or_null("trial_limits").is_some() {
        rule.trial_limits = limit_list(reader, fields.get("trial_limits"));
    }
    for limit in &mut rule.limits {
        if let Some(resizable) = limit.resizable.take() {
            rule.flags.resizable = resizable;
        }
    }
}

fn limit_list(reader: &mut Reader, field: Option<Field>) -> Vec<spec::Limit> {
    let mut limits = Vec::new();
    for item in reader.list(field) {
        let mut limit = Vec::new();
        change_limits(reader, item, &mut limit);
        limits.append(&mut limit);
    }
    limits
}

/// Sets a mapping's fields on each of the limits, or on a new one if there is none.
fn change_limits<'y>(reader: &mut Reader, node: &'y Yaml<'y>, limits: &mut Vec<spec::Limit>) {
    let Some(fields) = reader.mapping(node, &LIMIT, &file_layouts()) else {
        return;
    };
    let place = reader.place(node);
    let lifts_limits = fields
        .get("unlimited")
        .is_some_and(|field| reader.is_on(field));
    if limits.is_empty() || lifts_limits {
        let mut blank = spec::Limit::blank(place.clone());
        // `unit` depends on it, and is set first.
        blank.unlimited = lifts_limits;
        if let Some(first) = limits.drain(..).next() {
            blank.name = first.name;
            blank.replaces = first.replaces;
        }
        *limits = vec![blank];
    }
    for limit in limits {
        limit.place = place.clone();
        set_limit_fields(reader, &fields, limit);
    }
}

fn set_limit_fields(reader: &mut Reader, fields: &Fields, limit: &mut spec::Limit) {
    set_all(reader, LIMIT_FIELDS, fields, limit);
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
