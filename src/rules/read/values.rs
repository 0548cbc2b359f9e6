//! Reads the values that have a syntax of their own.

use std::time::Duration;

use jiff::tz::{self, TimeZone};
use serde_json::{Map, Number, Value as Json};

use crate::{
    algorithm::StartsOn,
    model::Unit,
    rules::spec::Stated,
    yaml::{self, Field, Reader, Value, Yaml, nearest},
};

/// Envoy refuses replies that nest past 100 messages, and a level of metadata takes three.
const METADATA_DEPTH: usize = 24;

/// Those that are no zone's name, and that nearly always mean one zone.
const ABBREVIATIONS: [(&str, &str); 10] = [
    ("PST PDT PT", "America/Los_Angeles"),
    ("MDT MT", "America/Denver"),
    ("CST CDT CT", "America/Chicago"),
    ("EDT ET", "America/New_York"),
    ("BST", "Europe/London"),
    ("CEST", "Europe/Berlin"),
    ("IST", "Asia/Kolkata"),
    ("JST", "Asia/Tokyo"),
    ("KST", "Asia/Seoul"),
    ("AEST AEDT", "Australia/Sydney"),
];

pub(super) fn unit(reader: &mut Reader, field: Field, unlimited: bool) -> Stated<Unit> {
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
            reader.unknown_choice(field, name, &Unit::ALL.map(Unit::name));
            Stated::Invalid
        }
    }
}

pub(super) fn prefix(reader: &mut Reader, field: Field, longest: u8, usual: u8) -> Option<u8> {
    let length = field.value.text().and_then(|text| text.trim().parse().ok());
    let length = length.filter(|length| *length <= longest);
    if length.is_none() {
        let wanted = format!("a number of bits from 0 to {longest}, with no `/`, such as {usual}");
        reader.expected(field, &wanted);
    }
    length
}

pub(super) fn lease_key(reader: &mut Reader, field: Field) -> Option<String> {
    let key = reader.text(field)?;
    if key.is_empty() {
        reader.error(field.value, "`lease_key` is missing or empty");
        return None;
    }
    Some(key.into())
}

pub(super) fn time_zone(reader: &mut Reader, field: Field) -> Option<TimeZone> {
    let name = reader.text(field)?;
    if let Some(zone) = TimeZone::get(name).ok().filter(|zone| !zone.is_unknown()) {
        return Some(zone);
    }
    let zones: Vec<_> = tz::db().available().map(|zone| zone.to_string()).collect();
    let zones = || zones.iter().map(String::as_str);
    let city = format!("/{}", name.replace(' ', "_").to_lowercase());
    let by_city = zones().find(|zone| zone.to_lowercase().ends_with(&city));
    let is_abbreviation =
        |(short, _): &&(&str, _)| short.split(' ').any(|it| it.eq_ignore_ascii_case(name));
    let abbreviated = ABBREVIATIONS.iter().find(is_abbreviation).map(|it| it.1);
    // An abbreviation or an offset that differs by a letter is hours away.
    let is_a_place = name.len() > 4 && !name.contains(|c: char| c.is_ascii_digit());
    let misspelt = || nearest(name, zones()).filter(|_| is_a_place);
    let advice = match abbreviated.or(by_city).or_else(misspelt) {
        Some(meant) => format!("did you mean `{meant}`?"),
        None => "use a name such as UTC, Europe/Berlin or America/New_York".into(),
    };
    reader.error(field.value, format!("unknown time_zone `{name}`; {advice}"));
    None
}

pub(super) fn starts_on(reader: &mut Reader, field: Field) -> Option<StartsOn> {
    let text = reader.text(field)?;
    match text.parse::<i64>() {
        Ok(day @ 1..=31) => Some(StartsOn::DayOfMonth(day as i8)),
        Ok(_) => {
            reader.expected(field, "a weekday, or a day of the month from 1 to 31");
            None
        }
        Err(_) if text.starts_with(|c: char| c.is_ascii_digit()) => {
            reader.expected(
                field,
                "a weekday, or a day of the month as a plain number, such as 15",
            );
            None
        }
        Err(_) => reader.choice(field, &StartsOn::WEEKDAYS),
    }
}

/// One duration, or a list of them.
pub(super) fn durations(reader: &mut Reader, field: Field) -> Vec<Duration> {
    let Value::List(items) = &field.value.value else {
        return Vec::from_iter(reader.duration(field));
    };
    let mut lengths = Vec::new();
    for item in items.iter() {
        let mut item_field = field;
        item_field.value = item;
        lengths.extend(reader.duration(item_field));
    }
    lengths
}

pub(super) fn metadata(reader: &mut Reader, field: Field) -> Option<Map<String, Json>> {
    if let Json::Object(fields) = json(reader, field.value, 0) {
        return Some(fields);
    }
    reader.expected(field, "a mapping");
    None
}

fn json(reader: &mut Reader, node: &Yaml, depth: usize) -> Json {
    if depth > METADATA_DEPTH {
        let message =
            format!("`metadata` is nested too deep: the depth limit is {METADATA_DEPTH} levels");
        reader.error(node, message);
        return Json::Null;
    }
    match &node.value {
        Value::Null => Json::Null,
        Value::Quoted(text) => text.as_ref().into(),
        Value::Plain(text) => typed(text),
        Value::List(items) => {
            let items = items.iter().map(|item| json(reader, item, depth + 1));
            items.collect()
        }
        Value::Map(_) => Json::Object(object(reader, node, depth)),
    }
}

/// An unquoted scalar. Every number is a double, as in protobuf's `Struct`.
fn typed(text: &str) -> Json {
    if let Some(flag) = yaml::boolean(text) {
        return flag.into();
    }
    let number = match yaml::integer(text) {
        Some(whole) => Some(whole as f64),
        None => text.parse().ok(),
    };
    match number.and_then(Number::from_f64) {
        Some(number) => number.into(),
        None => text.into(),
    }
}

fn object(reader: &mut Reader, node: &Yaml, depth: usize) -> Map<String, Json> {
    let mut fields = Map::new();
    for pair in node.pairs().unwrap_or_default() {
        let Some(name) = pair.name.text() else {
            let found = pair.name.describe();
            let message = format!("a name in `metadata` must be text, but this is {found}");
            reader.error(pair.name, message);
            continue;
        };
        fields.insert(name.into(), json(reader, pair.value, depth + 1));
    }
    fields
}
