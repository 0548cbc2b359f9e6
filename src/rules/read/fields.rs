//! Each field of a rule file, defined once. The reader, the writer, the overlay, the hints for a slip,
//! the warnings for an idle field and the JSON Schema all follow from these tables.
//!
//! The overlay sets fields on what a source has stated. So each field sets only its own part of a
//! spec, and a field that is null puts its default back.

use std::{sync::LazyLock, time::Duration};

use serde_json::{Value, json};

use super::values;
use crate::{
    algorithm::{Algorithm, Charging, MOST_LEASES, StartsOn},
    model::{Micros, Unit, duration::Compact},
    rules::{
        keys::KeyOptions,
        matcher::Matching,
        spec::{self, MAX_LIMITS, MOST_BLOCKS, Stated},
    },
    yaml::{Field, Fields, MappingFields, Place, Reader},
};

/// One field of a mapping that is read into a `T`.
pub(in crate::rules) struct FieldDef<T> {
    pub name: &'static str,
    pub schema: fn() -> Value,
    pub help: Option<&'static str>,
    /// `None` for a field that gives the file its structure, which is read by name.
    set: Option<fn(&mut Reader, Field, &mut T)>,
    /// What is written for it. Null stands for its default.
    pub get: fn(&T) -> Value,
    /// For a field that has no effect where nothing is counted: whether it is stated.
    pub needs_counting: Option<fn(&T) -> bool>,
    /// It says which rule this is, so the overlay may not set it.
    pub is_identity: bool,
}

impl<T> FieldDef<T> {
    const fn new(name: &'static str, schema: fn() -> Value) -> Self {
        Self {
            name,
            schema,
            help: None,
            set: None,
            get: |_| Value::Null,
            needs_counting: None,
            is_identity: false,
        }
    }

    const fn help(mut self, help: &'static str) -> Self {
        self.help = Some(help);
        self
    }

    const fn set(mut self, set: fn(&mut Reader, Field, &mut T)) -> Self {
        self.set = Some(set);
        self
    }

    const fn get(mut self, get: fn(&T) -> Value) -> Self {
        self.get = get;
        self
    }

    const fn needs_counting(mut self, is_stated: fn(&T) -> bool) -> Self {
        self.needs_counting = Some(is_stated);
        self
    }

    const fn identity(mut self) -> Self {
        self.is_identity = true;
        self
    }
}

/// Sets the fields that a mapping has, in the order of their table.
pub(super) fn set_all<T>(reader: &mut Reader, table: &[FieldDef<T>], fields: &Fields, on: &mut T) {
    for def in table {
        if let Some((set, field)) = def.set.zip(fields.get_or_null(def.name)) {
            set(reader, field, on);
        }
    }
}

type TopField = FieldDef<()>;
type KeyField = FieldDef<KeyOptions>;
type RuleField = FieldDef<spec::Rule>;
type LimitField = FieldDef<spec::Limit>;

pub(super) const TOP_FIELDS: &[TopField] = &[
    TopField::new("domain", || defined("name"))
        .help("The domain that Envoy sends with each request."),
    TopField::new("keys", keys).help("How the values of each key are read."),
    TopField::new("descriptors", || defined("descriptors")),
    TopField::new("name", || json!({})).help("Ignored. Envoy Gateway writes it."),
];

pub(in crate::rules) const KEY_FIELDS: &[KeyField] = &[
    KeyField::new("ipv4_prefix", || prefix(32))
        .help("One counter for each IPv4 network of this many bits.")
        .get(|key| key.ipv4_prefix.into())
        .set(|reader, field, key| key.ipv4_prefix = values::prefix(reader, field, 32, 24)),
    KeyField::new("ipv6_prefix", || prefix(128))
        .help("One counter for each IPv6 network of this many bits.")
        .get(|key| key.ipv6_prefix.into())
        .set(|reader, field, key| key.ipv6_prefix = values::prefix(reader, field, 128, 64)),
    KeyField::new("lowercase", flag)
        .help("Match and count values in lower case.")
        .get(|key| if_on(key.lowercase))
        .set(|reader, field, key| key.lowercase = reader.is_on(field)),
    KeyField::new("normalize_path", flag)
        .help("Match and count each path in one spelling, without its query.")
        .get(|key| if_on(key.normalize_path))
        .set(|reader, field, key| key.normalize_path = reader.is_on(field)),
    KeyField::new("secret", flag)
        .help("Store and show only the hash of each value.")
        .get(|key| if_on(key.secret))
        // After a mistake here, the other messages must still not show the values.
        .set(|reader, field, key| key.secret = reader.flag(field).unwrap_or(field.has_value())),
];

pub(in crate::rules) const RULE_FIELDS: &[RuleField] = &[
    RuleField::new("key", || defined("name"))
        .help("The entry's key. A * matches any run of characters.")
        .identity(),
    RuleField::new("value", text)
        .help(
            "The entry's value. A * matches any run of characters. \
             Without one, each value is counted apart.",
        )
        .identity(),
    RuleField::new("match", || one_of(MATCHINGS))
        .help("How the value is compared.")
        .get(written_match)
        .set(|reader, field, rule| {
            rule.matching = reader.choice(field, MATCHINGS).unwrap_or_default();
        }),
    RuleField::new("rate_limit", limit),
    RuleField::new("rate_limits", limits).help("Several limits, all of which must admit a hit."),
    RuleField::new("trial_limits", limits)
        .help("Limits that are counted beside those in force, and never refuse."),
    RuleField::new("descriptors", || defined("descriptors")).identity(),
    RuleField::new("share_threshold", flag)
        .help("All the values that the pattern matches use one counter.")
        .get(|rule| if_on(rule.flags.share_threshold))
        .set(|reader, field, rule| rule.flags.share_threshold = reader.is_on(field)),
    RuleField::new("shadow_mode", flag)
        .help("Count, but never refuse.")
        .get(|rule| if_on(rule.flags.shadow_mode))
        .set(|reader, field, rule| rule.flags.shadow_mode = reader.is_on(field))
        .needs_counting(|rule| rule.flags.shadow_mode),
    RuleField::new("quota_mode", flag)
        .help("Refuse only when all the request's quotas are spent.")
        .get(|rule| if_on(rule.flags.quota_mode))
        .set(|reader, field, rule| rule.flags.quota_mode = reader.is_on(field))
        .needs_counting(|rule| rule.flags.quota_mode),
    RuleField::new("resizable", flag)
        .help(RESIZABLE)
        .get(|rule| if_on(rule.flags.resizable))
        .set(|reader, field, rule| rule.flags.resizable = reader.is_on(field))
        .needs_counting(|rule| rule.flags.resizable),
    RuleField::new("detailed_metric", flag)
        .help("Put all the request's values in the stat's name.")
        .get(|rule| if_on(rule.flags.detailed_metric))
        .set(|reader, field, rule| rule.flags.detailed_metric = reader.is_on(field))
        .needs_counting(|rule| rule.flags.detailed_metric),
    RuleField::new("value_to_metric", flag)
        .help("Put this entry's value in the stat's name.")
        .get(|rule| if_on(rule.flags.value_to_metric))
        .set(|reader, field, rule| rule.flags.value_to_metric = reader.is_on(field)),
    RuleField::new("metadata", || json!({"type": ["object", "null"]}))
        .help("Returned as dynamic metadata when the rule admits.")
        .get(|rule| rule.metadata.clone().into())
        .set(|reader, field, rule| rule.metadata = values::metadata(reader, field))
        .needs_counting(|rule| rule.metadata.is_some()),
    RuleField::new("lease_key", || with(text(), "minLength", 1))
        .help("A last entry with this key names a lease, and is no part of the counter's key.")
        .get(|rule| rule.lease_key.clone().into())
        .set(|reader, field, rule| rule.lease_key = values::lease_key(reader, field))
        .needs_counting(|rule| rule.lease_key.is_some()),
    RuleField::new("lease_time", duration)
        .help("How long a lease lasts if it is not released. The default is 5m.")
        .get(|rule| rule.lease_time.map(spelled).into())
        .set(|reader, field, rule| rule.lease_time = reader.duration(field)),
];

pub(in crate::rules) const LIMIT_FIELDS: &[LimitField] = &[
    LimitField::new("unit", unit)
        .help("The window, in any letter case.")
        .get(|limit| limit.unit.valid().map(Unit::name).into())
        .set(|reader, field, limit| limit.unit = values::unit(reader, field, limit.unlimited)),
    LimitField::new("requests_per_unit", count)
        .help("Hits allowed in a window. Absent means 0.")
        .get(|limit| limit.unit.valid().map(|_| limit.requests()).into())
        .set(set_requests)
        .needs_counting(|limit| limit.requests() != 0),
    LimitField::new("unit_multiplier", || count_to(Unit::MAX_WINDOW_SECONDS))
        .help("The window, in units: at most ten years.")
        .get(|limit| limit.multiplier.into())
        .set(|reader, field, limit| limit.multiplier = reader.count(field))
        .needs_counting(|limit| limit.multiplier.is_some()),
    LimitField::new("unlimited", flag)
        .help("Admit everything, and count nothing.")
        .get(|limit| if_on(limit.unlimited))
        .set(|reader, field, limit| limit.unlimited = reader.is_on(field)),
    LimitField::new("name", text)
        .help("Sent in replies, and used by `replaces`.")
        .get(|limit| Some(&*limit.name).filter(|it| !it.is_empty()).into())
        .set(|reader, field, limit| limit.name = reader.text(field).unwrap_or_default().into()),
    LimitField::new("replaces", replaces)
        .help("Limits that are dropped from a request that matches this rule.")
        .get(|limit| unless_empty(limit.replaces.iter().map(|it| json!({"name": it.1}))))
        .set(|reader, field, limit| limit.replaces = replaced_names(reader, field)),
    // It stands before its parameters, which it may clear.
    LimitField::new("algorithm", || {
        with(one_of(ALGORITHMS), "default", "fixed_window")
    })
        .get(|limit| Some(limit.algorithm).filter(|it| *it != Algorithm::FixedWindow).map(Algorithm::name).into())
    .set(set_algorithm)
    .needs_counting(|limit| limit.algorithm != Algorithm::FixedWindow),
    LimitField::new("burst", count)
        .help("For gcra: hits allowed at once. The default is the limit.")
        .get(|limit| limit.burst.into())
        .set(|reader, field, limit| limit.burst = reader.count(field))
        .needs_counting(|limit| limit.burst.is_some()),
    LimitField::new("slices", slices)
        .help("For sliding_window: how finely the window is cut.")
        .get(|limit| limit.slices.into())
        .set(|reader, field, limit| limit.slices = reader.count(field))
        .needs_counting(|limit| limit.slices.is_some()),
    LimitField::new("charge", || one_of(CHARGINGS))
        .help("Which hits are counted: all, those that the rule admits, or those whose whole request is served.")
        .get(|limit| limit.charging.map(Charging::name).into())
        .set(|reader, field, limit| limit.charging = reader.choice(field, CHARGINGS))
        .needs_counting(|limit| limit.charging.is_some()),
    LimitField::new("sync_interval", duration)
        .help("Decide locally, and exchange counts this often, such as 250ms.")
        .get(|limit| limit.sync_interval.map(spelled).into())
        .set(|reader, field, limit| limit.sync_interval = reader.duration(field))
        .needs_counting(|limit| limit.sync_interval.is_some()),
    LimitField::new(
        "in_flight",
        || json!({"allOf": [count(), {"maximum": MOST_LEASES}]}),
    )
    .help("Leases allowed at once. Its rule needs a lease_key.")
        .get(|limit| limit.in_flight.into())
    .set(|reader, field, limit| limit.in_flight = reader.count(field))
    .needs_counting(|limit| limit.in_flight.is_some()),
    LimitField::new("time_zone", || json!({"type": "string", "minLength": 1}))
        .help(
            "A fixed window of days, weeks, months or years follows this zone's calendar, \
             such as Asia/Tokyo.",
        )
        .get(|limit| limit.time_zone.as_ref().map(|it| it.iana_name()).into())
        .set(|reader, field, limit| limit.time_zone = values::time_zone(reader, field))
        .needs_counting(|limit| limit.time_zone.is_some()),
    LimitField::new("starts_on", starts_on)
        .help("The weekday that a week starts on, or the day that a month does.")
        .get(written_starts_on)
        .set(|reader, field, limit| limit.starts_on = values::starts_on(reader, field))
        .needs_counting(|limit| limit.starts_on.is_some()),
    LimitField::new("block_for", block_for)
        .help(
            "Once the limit refuses, the client is refused for this long. \
             With a list, each further block takes the next length.",
        )
        .get(|limit| unless_empty(limit.blocks.iter().copied().map(spelled)))
        .set(|reader, field, limit| limit.blocks = values::durations(reader, field))
        .needs_counting(|limit| !limit.blocks.is_empty()),
    LimitField::new("resizable", flag)
        .help(RESIZABLE)
        .set(|reader, field, limit| limit.resizable = reader.flag(field)),
];

const RESIZABLE: &str = "An override with the same window sets only the size.";

const MATCHINGS: &[(&str, Matching)] = &[
    ("path", Matching::Path),
    ("cidr", Matching::Cidr),
    ("regex", Matching::Regex),
    ("exact", Matching::Exact),
];
const CHARGINGS: &[(&str, Charging)] = &[
    ("always", Charging::Always),
    ("admitted", Charging::Admitted),
    ("served", Charging::Served),
];
const ALGORITHMS: &[(&str, Algorithm)] = &[
    ("fixed_window", Algorithm::FixedWindow),
    ("sliding_log", Algorithm::SlidingLog),
    ("sliding_window", Algorithm::SlidingWindow { slices: 0 }),
    ("gcra", Algorithm::Gcra { burst: 0 }),
    ("token_bucket", Algorithm::Gcra { burst: 0 }),
];

pub(super) static TOP: LazyLock<MappingFields> =
    LazyLock::new(|| layout("the top level", TOP_FIELDS));
pub(super) static RULE: LazyLock<MappingFields> =
    LazyLock::new(|| layout("a descriptor", RULE_FIELDS));
pub(in crate::rules) static LIMIT: LazyLock<MappingFields> =
    LazyLock::new(|| layout("`rate_limit`", LIMIT_FIELDS));
pub(in crate::rules) static KEY: LazyLock<MappingFields> =
    LazyLock::new(|| layout("an entry of `keys`", KEY_FIELDS));
const REPLACED: MappingFields = MappingFields {
    name: "an entry of `replaces`",
    fields: &["name"],
};

fn layout<T>(name: &'static str, table: &[FieldDef<T>]) -> MappingFields {
    let fields = Vec::from_iter(table.iter().map(|def| def.name)).leak();
    MappingFields { name, fields }
}

/// A field that belongs to another of these is only a warning, as the reference ignores it.
pub(super) fn file_layouts() -> [&'static MappingFields; 3] {
    [&RULE, &LIMIT, &TOP]
}

fn set_requests(reader: &mut Reader, field: Field, limit: &mut spec::Limit) {
    // Its default refuses every hit, which is too much to get from an empty field.
    if field.has_value() {
        limit.requests = reader.count(field).map_or(Stated::Invalid, Stated::Valid);
    }
}

fn set_algorithm(reader: &mut Reader, field: Field, limit: &mut spec::Limit) {
    let algorithm = reader.choice(field, ALGORITHMS);
    let algorithm = algorithm.unwrap_or(Algorithm::FixedWindow);
    // A fixed window has no parameters, so any that it has were meant for the one that is to come.
    if algorithm.name() != limit.algorithm.name() && limit.algorithm != Algorithm::FixedWindow {
        limit.burst = None;
        limit.slices = None;
    }
    limit.algorithm = algorithm;
}

fn replaced_names(reader: &mut Reader, field: Field) -> Vec<(Place, String)> {
    let mut names = Vec::new();
    for item in reader.list(Some(field)) {
        if let Some(fields) = reader.mapping(item, &REPLACED, &file_layouts())
            && let Some(name) = reader.required(item, &fields, "name")
        {
            names.push((reader.place(item), name.to_owned()));
        }
    }
    names
}

// The values as they are written.

fn if_on(flag: bool) -> Value {
    flag.then_some(true).into()
}

fn name_of<T: PartialEq>(choices: &[(&str, T)], chosen: &T) -> Value {
    let choice = choices.iter().find(|(_, choice)| choice == chosen);
    choice.map(|(name, _)| *name).into()
}

fn spelled(length: Duration) -> String {
    Compact(length.as_micros() as Micros).to_string()
}

fn unless_empty<T: Into<Value>>(items: impl Iterator<Item = T>) -> Value {
    Some(Vec::from_iter(items))
        .filter(|it| !it.is_empty())
        .into()
}

fn written_match(rule: &spec::Rule) -> Value {
    match rule.matching {
        Matching::Endpoint => name_of(MATCHINGS, &Matching::Path),
        matching => name_of(MATCHINGS, &matching),
    }
}

fn written_starts_on(limit: &spec::Limit) -> Value {
    match limit.starts_on {
        Some(StartsOn::DayOfMonth(day)) => day.into(),
        Some(weekday) => name_of(&StartsOn::WEEKDAYS, &weekday),
        None => Value::Null,
    }
}

// The schemas of the values. `schema.rs` has the definitions that they refer to.

fn defined(name: &str) -> Value {
    json!({"$ref": format!("#/definitions/{name}")})
}

fn with(mut schema: Value, keyword: &str, value: impl Into<Value>) -> Value {
    schema[keyword] = value.into();
    schema
}

fn one_of<T>(choices: &[(&str, T)]) -> Value {
    json!({"enum": Vec::from_iter(choices.iter().map(|(name, _)| name))})
}

fn flag() -> Value {
    defined("flag")
}

fn duration() -> Value {
    defined("duration")
}

fn count() -> Value {
    defined("count")
}

fn count_to(most: u64) -> Value {
    json!({"allOf": [count(), {"minimum": 1, "maximum": most}]})
}

fn text() -> Value {
    json!({"type": ["string", "number", "boolean", "null"]})
}

fn prefix(longest: u8) -> Value {
    json!({"type": ["integer", "null"], "minimum": 0, "maximum": longest})
}

fn keys() -> Value {
    json!({
        "type": ["object", "null"],
        "propertyNames": {"minLength": 1},
        "additionalProperties": defined("key"),
    })
}

fn limit() -> Value {
    json!({"anyOf": [defined("limit"), {"type": "null"}]})
}

fn limits() -> Value {
    json!({"type": ["array", "null"], "maxItems": MAX_LIMITS, "items": defined("limit")})
}

/// Editors offer the `enum`. A schema's pattern has no flag for letter case.
fn unit() -> Value {
    let in_any_case = |letter: char| format!("[{}{letter}]", letter.to_ascii_uppercase());
    let names = Unit::ALL.map(Unit::name);
    let spellings = names.map(|name| String::from_iter(name.chars().map(in_any_case)));
    let pattern = format!("^({})[Ss]?$", spellings.join("|"));
    json!({"anyOf": [{"enum": names}, {"type": "string", "pattern": pattern}]})
}

fn replaces() -> Value {
    json!({
        "type": ["array", "null"],
        "items": {
            "type": "object",
            "required": ["name"],
            "additionalProperties": false,
            "properties": {"name": defined("name")},
        },
    })
}

fn slices() -> Value {
    let schema = count_to(Algorithm::MAX_SLICES.into());
    with(schema, "default", Algorithm::DEFAULT_SLICES)
}

fn starts_on() -> Value {
    let day = json!({"type": "integer", "minimum": 1, "maximum": 31});
    json!({"anyOf": [one_of(&StartsOn::WEEKDAYS), day]})
}

fn block_for() -> Value {
    json!({"anyOf": [duration(), {"type": "array", "maxItems": MOST_BLOCKS, "items": duration()}]})
}
