//! Reads the overlay's entries.

use crate::rules::{
    Diagnostics, Place,
    keys::KeyOptions,
    matcher::glob,
    read::{
        fields::{Fields, Origin, Reader, Shape},
        keys::{self, KEY, StatedKey},
        rule::{LIMIT, RULE, set_rule_fields},
        yaml::{Value, Yaml},
    },
    spec,
};

/// What an entry has beside a rule's fields.
const OWN_FIELDS: [&str; 3] = ["domain", "rule", "keys"];
/// These say which rule it is, and that is for the source to say.
const FIXED_FIELDS: [&str; 3] = ["key", "value", "descriptors"];

pub(super) struct Entry<'y> {
    pub place: Place,
    /// A wildcard on the domain's name.
    pub domain: &'y str,
    /// A wildcard on a rule's path. `None` if the entry sets only `keys`.
    pub rule: Option<&'y str>,
    pub keys: Vec<StatedKey<'y>>,
    origin: &'y Origin,
    fields: Fields<'y>,
}

pub(super) fn read_all<'y>(
    reader: &mut Reader,
    origin: &'y Origin,
    document: &'y Yaml<'y>,
) -> Vec<Entry<'y>> {
    let Value::List(items) = &document.value else {
        reader.error(
            document,
            "an overlay must be a list, with `- ` before each entry, \
             as in `- {domain: \"*\", rule: \"*\", rate_limit: {algorithm: gcra}}`",
        );
        return Vec::new();
    };
    let rule_fields = RULE.fields.iter().filter(|it| !FIXED_FIELDS.contains(it));
    let names: Vec<_> = OWN_FIELDS.iter().chain(rule_fields).copied().collect();
    let shape = Shape {
        name: "an entry of the overlay",
        fields: &names,
    };
    let mut entries = Vec::new();
    for item in items.iter() {
        if let Some(fields) = reader.mapping(item, &shape, &[&LIMIT, &KEY]) {
            entries.push(read(reader, origin, item, fields));
        }
    }
    entries
}

fn read<'y>(reader: &mut Reader, origin: &'y Origin, node: &Yaml, fields: Fields<'y>) -> Entry<'y> {
    let mut pattern = |name| {
        fields.get_or_null(name)?;
        reader.required(node, &fields, name)
    };
    let domain = pattern("domain").unwrap_or("*");
    let rule = pattern("rule");
    let keys = keys::read(reader, fields.get("keys"));

    let sets_rule_fields = fields.iter().any(|field| !OWN_FIELDS.contains(&field.name));
    let names_rule = fields.get_or_null("rule").is_some() || fields.is_misspelt("rule");
    if sets_rule_fields && !names_rule {
        reader.error(
            node,
            "`rule` is missing; write `rule: \"*\"` for every rule",
        );
    } else if !sets_rule_fields && keys.is_empty() {
        reader.warn(node, "this item sets nothing");
    } else if !sets_rule_fields && names_rule {
        reader.warn(
            node,
            "`rule` has no effect here: `keys` holds for the whole domain",
        );
    }

    // Reading the fields once, onto nothing, finds their mistakes.
    let place = reader.place(node);
    let mut blank = spec::Rule::new(place.clone(), String::new(), String::new());
    set_rule_fields(reader, &fields, &mut blank);
    for key in &keys {
        key.set(reader, &mut KeyOptions::default());
    }
    Entry {
        place,
        domain,
        rule: rule.filter(|_| sets_rule_fields),
        keys,
        origin,
        fields,
    }
}

impl Entry<'_> {
    pub fn is_for(&self, domain: &spec::Domain) -> bool {
        glob::matches(self.domain, &domain.name)
    }

    pub fn sets_limits(&self) -> bool {
        self.fields.get("rate_limit").is_some() || self.fields.get("rate_limits").is_some()
    }

    pub fn set_fields(&self, rule: &mut spec::Rule) {
        self.quietly(|reader| set_rule_fields(reader, &self.fields, rule));
        rule.overlaid_by.push(self.place.clone());
    }

    pub fn set_options(&self, key: &StatedKey, options: &mut KeyOptions) {
        self.quietly(|reader| key.set(reader, options));
    }

    /// What there is to say about the fields was said when the entry was read.
    fn quietly(&self, read: impl FnOnce(&mut Reader)) {
        read(&mut Reader::new(self.origin, &mut Diagnostics::default()));
    }
}
