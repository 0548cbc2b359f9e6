//! Reads the overlay's items.

use std::sync::LazyLock;

use crate::{
    rules::{
        keys::KeyOptions,
        matcher::glob,
        read::{
            document::{self, StatedKey, set_rule_fields},
            fields::{KEY, LIMIT, RULE_FIELDS},
        },
        spec,
    },
    yaml::{Diagnostics, Fields, MappingFields, Origin, Place, Reader, Value, Yaml},
};

/// What an item has beside a rule's fields.
const OWN_FIELDS: [&str; 3] = ["domain", "rule", "keys"];

static ITEM: LazyLock<MappingFields> = LazyLock::new(|| {
    let settable = RULE_FIELDS.iter().filter(|def| !def.is_identity);
    let names = OWN_FIELDS.into_iter().chain(settable.map(|def| def.name));
    MappingFields {
        name: "an entry of the overlay",
        fields: Vec::from_iter(names).leak(),
    }
});

pub(super) struct Item<'y> {
    pub place: Place,
    /// A wildcard on the domain's name.
    pub domain: &'y str,
    /// A wildcard on a rule's path. `None` if the item sets only `keys`.
    pub rule: Option<&'y str>,
    pub keys: Vec<StatedKey<'y>>,
    origin: &'y Origin,
    fields: Fields<'y>,
}

pub(super) fn read_all<'y>(
    reader: &mut Reader,
    origin: &'y Origin,
    document: &'y Yaml<'y>,
) -> Vec<Item<'y>> {
    let Value::List(nodes) = &document.value else {
        reader.error(
            document,
            "an overlay must be a list, with `- ` before each entry, \
             as in `- {domain: \"*\", rule: \"*\", rate_limit: {algorithm: gcra}}`",
        );
        return Vec::new();
    };
    let mut items = Vec::new();
    for node in nodes.iter() {
        if let Some(fields) = reader.mapping(node, &ITEM, &[&LIMIT, &KEY]) {
            items.push(read(reader, origin, node, fields));
        }
    }
    items
}

fn read<'y>(reader: &mut Reader, origin: &'y Origin, node: &Yaml, fields: Fields<'y>) -> Item<'y> {
    let mut pattern = |name| {
        fields.get_or_null(name)?;
        reader.required(node, &fields, name)
    };
    let domain = pattern("domain").unwrap_or("*");
    let rule = pattern("rule");
    let keys = document::keys(reader, fields.get("keys"));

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
    set_rule_fields(reader, &fields, &mut spec::Rule::default());
    for key in &keys {
        key.set(reader, &mut KeyOptions::default());
    }
    Item {
        place: reader.place(node),
        domain,
        rule: rule.filter(|_| sets_rule_fields),
        keys,
        origin,
        fields,
    }
}

impl Item<'_> {
    pub fn is_for(&self, domain: &spec::Domain) -> bool {
        glob::matches(self.domain, &domain.name)
    }

    pub fn sets_limits(&self) -> bool {
        self.fields.get("rate_limit").is_some() || self.fields.get("rate_limits").is_some()
    }

    pub fn sets_algorithm(&self) -> bool {
        let limit = self.fields.get("rate_limit");
        self.fields.get("rate_limits").is_some()
            || limit.is_some_and(|limit| limit.value.get("algorithm").is_some())
    }

    pub fn makes_secret(&self, key: &StatedKey) -> bool {
        let mut options = KeyOptions::default();
        self.set_options(key, &mut options);
        options.secret
    }

    pub fn set_fields(&self, rule: &mut spec::Rule) {
        self.quietly(|reader| set_rule_fields(reader, &self.fields, rule));
        rule.overlaid_by.push(self.place.clone());
    }

    pub fn set_options(&self, key: &StatedKey, options: &mut KeyOptions) {
        self.quietly(|reader| key.set(reader, options));
    }

    /// What there is to say about the fields was said when the item was read.
    fn quietly(&self, read: impl FnOnce(&mut Reader)) {
        read(&mut Reader::new(
            self.origin,
            &KEY,
            &mut Diagnostics::default(),
        ));
    }
}
